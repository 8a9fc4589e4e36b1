// Message passing with Gaussian interference (Raviteja, Phan, Hong and Viterbo, 2018).
// An observation uses only the mean and variance of a symbol's message, and both follow from
// damping the whole distribution, so edges hold those two. Each lane is one symbol.
#include "detection/detection.h"
#include "detection/sparse_columns.hpp"
#include "shared/alphabet.hpp"

namespace {

constexpr double CONFIDENT = 0.99;  // the paper's 1 - gamma
constexpr double RELAPSE = 0.2;     // its epsilon

template <class T> class MessagePassing {
    using V = Vec<T>;
    using C = CVec<T>;
    static constexpr int W = LANES<T>;
    // Per observation: y less the interference's mean (two parts), its variance, and padding.
    using Totals = typename VectorOf<T, 4>::Type;
    struct Edge {
        C gain, mean;
        V variance;
    };
    struct Evidence {
        C linear;
        V precision;
    };
    const MessagePassingJob &job;
    Worker &worker;
    const Index cells, observed, slices;
    const Symbols<T> symbols;
    SparseColumns<T> H;
    Totals *totals, *next_totals;
    Index *slice_starts, capacity = 0, depth_capacity = 0;
    Edge *edges;
    int32_t *rows;
    V *traffic;  // four vectors an edge, on their way from or to `totals`
    Evidence *messages, *beliefs;
    V *is_data;
    C *known;
    V *priors;

    const V *prior_of(Index s) const { return priors ? priors + s * symbols.bits : nullptr; }

    void read_priors(Index frame) const {
        const T *llr = (const T *)job.prior + frame * cells * symbols.bits;
        for (Index c = 0; c < cells; c++)
            for (int bit = 0; bit < symbols.bits; bit++)
                lane(priors[c / W * symbols.bits + bit], c % W) = *llr++;
    }

    void lay_out_edges() {
        Index deepest = 0;
        for (Index s = 0; s < slices; s++) {
            Index depth = 0;
            for (Index c = s * W; c < smaller(cells, (s + 1) * W); c++)
                depth = larger(depth, H.starts[c + 1] - H.starts[c]);
            slice_starts[s + 1] = slice_starts[s] + depth, deepest = larger(deepest, depth);
        }
        if (slice_starts[slices] >= capacity) {
            capacity = larger(slice_starts[slices] + 1, 2 * capacity);
            edges = allocate<Edge>(worker, capacity),
            rows = allocate<int32_t>(worker, capacity * W);
        }
        if (deepest >= depth_capacity) {
            depth_capacity = 2 * deepest + 1;
            traffic = allocate<V>(worker, 4 * depth_capacity),
            messages = allocate<Evidence>(worker, depth_capacity);
        }
        for (Index s = 0; s < slices; s++) {
            checkpoint_every(16, s, worker);
            const Posterior<T> blind = symbols.posterior(C{}, V{}, prior_of(s));
            for (Index e = slice_starts[s]; e < slice_starts[s + 1]; e++) {
                edges[e] = {C{}, blind.mean * is_data[s] + known[s], blind.variance * is_data[s]};
                for (int i = 0; i < W; i++) {
                    const Index c = s * W + i,
                                at = c < cells ? H.starts[c] + e - slice_starts[s] : 0;
                    const bool exists = c < cells && at < H.starts[c + 1];
                    rows[e * W + i] =
                        exists ? H.rows[at] : int32_t(observed + i);  // else a spare row
                    if (exists) set_lane(edges[e].gain, i, H.values[at]);
                }
            }
        }
    }

    void reset_next_totals(Index frame, T noise_var) const {
        const Cx<T> *y = (const Cx<T> *)job.problem.y + frame * observed;
        for (Index i = 0; i < observed; i++)
            next_totals[i] = Totals{y[i].re, y[i].im, noise_var, 0};
    }

    void send(Index s) const {
        const Index first = slice_starts[s], depth = slice_starts[s + 1] - first;
        for (Index e = 0; e < depth; e++) {
            const Edge &edge = edges[first + e];
            const C mean = edge.gain * edge.mean;
            const V variance = norm(edge.gain) * edge.variance;
            const V halves[2][2] = {{zip_low(-mean.re, variance), zip_low(-mean.im, V{})},
                                    {zip_high(-mean.re, variance), zip_high(-mean.im, V{})}};
            UNROLLED for (int h = 0; h < 2; h++) {
                traffic[4 * e + 2 * h] = zip_low(halves[h][0], halves[h][1]);
                traffic[4 * e + 2 * h + 1] = zip_high(halves[h][0], halves[h][1]);
            }
        }
        Totals *sums = next_totals;
        const int32_t *targets = rows + first * W;
        const Totals *parts = (const Totals *)traffic;
        UNROLLED_BY_4 for (Index i = 0; i < depth * W; i++)
            sums[targets[i]] += parts[i];
    }

    // Updates one slice of symbols, and returns how many of its data symbols are confident.
    int update(Index s, T noise_var) const {
        const Index first = slice_starts[s], depth = slice_starts[s + 1] - first;
        const Totals *sums = totals;
        const int32_t *sources = rows + first * W;
        Totals *parts = (Totals *)traffic;
        UNROLLED_BY_4 for (Index i = 0; i < depth * W; i++)
            parts[i] = sums[sources[i]];
        Evidence belief = {};
        for (Index e = 0; e < depth; e++) {
            const Edge &edge = edges[first + e];
            const V *v = traffic + 4 * e;
            const V low = evens(v[0], v[1]), high = evens(v[2], v[3]);
            C rest = {evens(low, high), evens(odds(v[0], v[1]), odds(v[2], v[3]))};
            add_product(rest, edge.gain, edge.mean);
            const V weight = T(1) / larger(odds(low, high) - norm(edge.gain) * edge.variance,
                                           splat<V>(noise_var));
            messages[e] = {rest * conj(edge.gain) * weight, norm(edge.gain) * weight};
            belief.linear += messages[e].linear, belief.precision += messages[e].precision;
        }
        beliefs[s] = belief;
        const Symbols<T> alphabet = symbols;
        const V *prior = prior_of(s);
        const V step = is_data[s] * T(job.damping), keep = T(1) - step;
        for (Index e = 0; e < depth; e++) {
            Edge &edge = edges[first + e];
            const Posterior<T> fresh =
                alphabet.posterior(belief.linear - messages[e].linear,
                                   belief.precision - messages[e].precision, prior);
            edge.variance = fresh.variance * step + edge.variance * keep +
                            norm(fresh.mean - edge.mean) * step * keep;
            edge.mean = fresh.mean * step + edge.mean * keep;
        }
        const V peak = alphabet.posterior(belief.linear, belief.precision, prior).peak_probability;
        return __builtin_popcount(lanes_above(peak * is_data[s], splat<V>(CONFIDENT)));
    }

    void publish(Index frame) const {
        for (Index s = 0; s < slices; s++) {
            const Index at = frame * cells + s * W;
            const V precision = beliefs[s].precision;
            const C estimate = beliefs[s].linear * (T(1) / larger(precision, splat<V>(1e-25)));
            store_complex((Cx<T> *)job.problem.estimates + at, estimate, cells - s * W);
            store_some((T *)job.problem.precisions + at, precision, cells - s * W);
        }
    }

  public:
    Index data_cells = 0;

    MessagePassing(const MessagePassingJob &job, Worker &worker)
        : job(job),
          worker(worker),
          cells(job.problem.cells),
          observed(job.problem.observed),
          slices(ceil_div(cells, W)),
          symbols(worker, job.problem.alphabet),
          H(worker, job.sparse, cells),
          totals(allocate<Totals>(worker, observed + W)),
          next_totals(allocate<Totals>(worker, observed + W)),
          slice_starts(allocate<Index>(worker, slices + 1)),
          beliefs(allocate<Evidence>(worker, slices)),
          is_data(allocate<V>(worker, slices)),
          known(allocate<C>(worker, slices)),
          priors(job.prior ? allocate<V>(worker, slices * symbols.bits) : nullptr) {
        for (Index c = 0; c < cells; c++) {
            if (!job.problem.is_data || job.problem.is_data[c])
                lane(is_data[c / W], c % W) = 1, data_cells++;
            else
                set_lane(known[c / W], c % W, ((const Cx<T> *)job.problem.known)[c]);
        }
    }

    void run(Index frame) {
        // Below this floor, taking an edge's own variance from a total leaves only rounding.
        const T noise_var = T(larger(job.problem.noise_var[frame],
                                     job.problem.power[frame] * by_precision<T>(1e-6, 1e-14)));
        H.select(frame);
        if (priors) read_priors(frame);
        lay_out_edges();
        reset_next_totals(frame, noise_var);
        for (Index s = 0; s < slices; s++) send(s);
        Index most = -1;
        for (Index iteration = 0, last_gain = 0;
             iteration < job.iterations && iteration - last_gain <= job.patience; iteration++) {
            Totals *spare = totals;
            totals = next_totals, next_totals = spare;
            reset_next_totals(frame, noise_var);
            Index confident = 0;
            for (Index s = 0; s < slices; s++) {
                if (s % 16 == 0) checkpoint(worker);
                confident += update(s, noise_var);
                send(s);
            }
            if (confident > most) last_gain = iteration;
            if (confident >= most) most = confident, publish(frame);
            if (confident == data_cells || confident < most - RELAPSE * data_cells) break;
        }
    }
};

template <class T> void run_message_passing(const MessagePassingJob &job, Worker &worker) {
    MessagePassing<T> detector(job, worker);
    FOR_EACH_TASK(frame, worker) detector.run(frame);
}

}  // namespace
DEFINE_KERNEL(message_passing, MessagePassingJob)
