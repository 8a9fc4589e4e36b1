// Message passing with Gaussian interference (Raviteja, Phan, Hong and Viterbo, 2018).
// An observation uses only the mean and variance of a symbol's message, and both follow from
// damping the whole distribution, so edges hold those two. Each lane is one symbol.
//
// Weak entries of H get no edge. They carry each symbol's own mean and variance instead of a
// message, which one product with the whole channel takes out of all observations at once.
#include "detection/detection.h"
#include "detection/strong_entries.hpp"
#include "shared/alphabet.hpp"

namespace {

constexpr double CONFIDENT = 0.99;   // the paper's 1 - gamma
constexpr double RELAPSE = 0.2;      // its epsilon
constexpr double NEGLIGIBLE = 1e-3;  // of the noise: weak entries with less are not cancelled

// Each works within groups of four lanes, where shuffles are cheap.
DEFINE_SHUFFLE(zip_fronts, I / 4 * 4 + I % 4 / 2 + I % 2 * W)
DEFINE_SHUFFLE(zip_backs, I / 4 * 4 + 2 + I % 4 / 2 + I % 2 * W)
DEFINE_SHUFFLE(join_fronts, I / 4 * 4 + I % 2 + I % 4 / 2 * W)
DEFINE_SHUFFLE(join_backs, I / 4 * 4 + 2 + I % 2 + I % 4 / 2 * W)

// Between four numbers for each lane, in the order of `seat_of`, and a vector for each number.
template <bool ToVectors, class V> INLINE void transpose_fours(V *out, V a, V b, V c, V d) {
    if constexpr (WIDTH<V> >= 4) {
        const V ab[2] = {zip_fronts(a, b), zip_backs(a, b)},
                cd[2] = {zip_fronts(c, d), zip_backs(c, d)};
        UNROLLED for (int i = 0; i < 2; i++)
            out[2 * i] = join_fronts(ab[i], cd[i]), out[2 * i + 1] = join_backs(ab[i], cd[i]);
    } else if (ToVectors) {
        out[0] = zip_low(a, c), out[1] = zip_high(a, c), out[2] = zip_low(b, d);
    } else {
        out[0] = zip_low(a, b), out[1] = zip_low(c, d);
        out[2] = zip_high(a, b), out[3] = zip_high(c, d);
    }
}
template <int W> constexpr size_t seat_of(size_t lane) {
    return W < 4 ? lane : lane % 4 * (W / 4) + lane / 4;
}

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
    const SparseForm &matrix;
    SlotResidual<T> *slots = nullptr;  // in place of the matrix
    StrongEntries<T, MessagePassing> *entries;
    // Entries are counted first, by column and by the leading bits of their power, then placed.
    static constexpr int BIN_SHIFT = 20, BINS = 1 << (31 - BIN_SHIFT);
    bool is_counting;
    Index *histogram, *depths;
    double weak_power;
    bool cancels;
    Cx<T> *means, *unexplained;
    C *cancelled;  // the means again, or zeros
    V *variances;
    C *line;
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

    // Returns the power that the other entries add to an observation.
    double scan(T threshold, bool counting) {
        is_counting = counting;
        memset(depths, 0, slices * W * sizeof *depths);
        memset(histogram, 0, BINS * sizeof *histogram);
        if (slots) return entries->scan(threshold) / observed;
        for (Index c = 0; c < cells; c++) {
            checkpoint_every(1024, c, worker);
            for (Index at = matrix.starts[c]; at < matrix.starts[c + 1]; at++)
                add(c, matrix.indices[at], ((const Cx<T> *)matrix.values)[at]);
        }
        return matrix.weak_power;
    }

    // Counts the edges, and returns the least power of one.
    T count_edges(Index frame) {
        // On-grid Doppler leaves only rounding in the other bins.
        const T threshold = T(larger(job.prune * job.problem.noise_var[frame],
                                     job.problem.power[frame] * by_precision<T>(1e-12, 1e-27)));
        scan(threshold, true);
        Index bin = BINS - 1;
        for (Index count = 0; slots && bin >= 0; bin--) {
            if ((count += histogram[bin]) <= job.most_edges) continue;
            const int32_t bits = int32_t(bin + 1) << BIN_SHIFT;
            return scan(load<float>(&bits), true), load<float>(&bits);
        }
        return threshold;
    }

    void lay_out_edges(Index frame) {
        const T threshold = count_edges(frame);
        Index deepest = 0;
        for (Index s = 0; s < slices; s++) {
            Index depth = 0;
            for (Index c = s * W; c < smaller(cells, (s + 1) * W); c++)
                depth = larger(depth, depths[c]);
            slice_starts[s + 1] = slice_starts[s] + depth, deepest = larger(deepest, depth);
        }
        if (slice_starts[slices] >= capacity) {
            // Room that is never touched costs nothing, but what is outgrown is not freed.
            capacity = 1 + larger(slice_starts[slices] * 5 / 4,
                                  smaller(4 * slice_starts[slices], job.most_edges * 5 / 4 / W));
            edges = allocate<Edge>(worker, capacity),
            rows = allocate<int32_t>(worker, capacity * W);
        }
        if (deepest >= depth_capacity) {
            depth_capacity = 2 * deepest + 1;
            traffic = allocate<V>(worker, 4 * depth_capacity),
            messages = allocate<Evidence>(worker, depth_capacity);
        }
        weak_power = scan(threshold, false);
        for (Index c = 0; c < slices * W; c++)
            while (slice_starts[c / W] + depths[c] < slice_starts[c / W + 1])
                add(c, observed + c % W, {});  // to a spare row
    }

    void send_priors(Index s) const {
        const Posterior<T> blind = symbols.posterior(C{}, V{}, prior_of(s));
        const C mean = blind.mean * is_data[s] + known[s];
        variances[s] = blind.variance * is_data[s], cancelled[s] = cancels ? mean : C{};
        for (Index e = slice_starts[s]; e < slice_starts[s + 1]; e++)
            edges[e].mean = mean, edges[e].variance = variances[s];
        send(s);
    }

    // Adds y and the noise to what the edges sent, and begins new sums. It returns the noise with
    // the weak entries' share, or zero on failure.
    T finish_totals(Index frame, T noise_var) {
        const Cx<T> *y = (const Cx<T> *)job.problem.y + frame * observed;
        double variance = 1;
        if (cancels) {
            V sum = {};
            for (Index s = 0; s < slices; s++)
                store_complex(means + s * W, cancelled[s], W), sum += variances[s];
            variance = sum_lanes(sum) / cells;
            if (slots) {
                slots->read(y);
                for (Index row = 0; row < slots->rows; row++)
                    slots->subtract(slots->columns.of(row),
                                    slots->spread(row, means + row * slots->N, line));
                slots->write(unexplained);
            } else if (matrix.residual(matrix.context, frame, means, unexplained)) {
                return 0;
            }
            y = unexplained;
        }
        noise_var += T(weak_power * variance);
        for (Index i = 0; i < observed; i++) {
            totals[i] = next_totals[i] + Totals{y[i].re, y[i].im, noise_var, 0};
            next_totals[i] = Totals{};
        }
        return noise_var;
    }

    void send(Index s) const {
        const Index first = slice_starts[s], depth = slice_starts[s + 1] - first;
        const C taken_out = cancelled[s];
        for (Index e = 0; e < depth; e++) {
            const Edge &edge = edges[first + e];
            const C mean = edge.gain * (taken_out - edge.mean);
            transpose_fours<false>(traffic + 4 * e, mean.re, mean.im,
                                   norm(edge.gain) * edge.variance, V{});
        }
        Totals *sums = next_totals;
        const int32_t *targets = rows + first * W;
        const Totals *parts = (const Totals *)traffic;
        UNROLLED_BY_4 for (Index i = 0; i < depth * W; i++)
            sums[targets[i]] += parts[i];
    }

    // BPSK and QPSK: a mean is two hyperbolic tangents, and the variance follows from it. In two
    // loops, since one would be too long for the processor to overlap its turns.
    INLINE void update_signs(Index s, C linear, V step) const {
        Edge *const own = edges + slice_starts[s];
        Evidence *const incoming = messages;
        const Index depth = slice_starts[s + 1] - slice_starts[s];
        const T amplitude = symbols.amplitude, second = symbols.factors == 2 ? amplitude : 0;
        for (int bit = 0; priors && bit < symbols.bits; bit++)
            for (int i = 0; i < 2 * symbols.factors; i++)
                if (symbols.labels[i] >> (symbols.bits - 1 - bit) & 1)
                    (i < 2 ? linear.re : linear.im) +=
                        prior_of(s)[bit] * ((i % 2 ? 1 : -1) / (4 * amplitude));
        const Ints<V> sign = Ints<V>(-V{});
        for (Index e = 0; e < depth; e++) {
            auto odds = [&](V evidence) {  // against the likelier point, with that point's sign
                const V falling = V(Ints<V>(evidence * (4 * amplitude)) | sign);
                return V(Ints<V>(exp_negative(falling)) | (Ints<V>(evidence) & sign));
            };
            incoming[e].linear = {odds(linear.re - incoming[e].linear.re),
                                  odds(linear.im - incoming[e].linear.im)};
            for (size_t at = 0; at < sizeof(Edge); at += 64)
                prefetch((const char *)(own + depth + e) + at);
        }
        const V keep = T(1) - step, energy = is_data[s] * (amplitude * amplitude + second * second);
        for (Index e = 0; e < depth; e++) {
            const C odds = incoming[e].linear;
            const V a = magnitude(odds.re), b = magnitude(odds.im),
                    scale = step / ((T(1) + a) * (T(1) + b));
            auto with_sign = [&](V size, V of) { return V(Ints<V>(size) | (Ints<V>(of) & sign)); };
            const C fresh = {with_sign((T(1) - a) * (T(1) + b), odds.re) * amplitude,
                             with_sign((T(1) - b) * (T(1) + a), odds.im) * second};
            const C mean = own[e].mean * keep + fresh * scale;
            own[e].mean = mean, own[e].variance = larger(energy - norm(mean), V{});
        }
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
            V parts[4];
            transpose_fours<true>(parts, v[0], v[1], v[2], v[3]);
            C rest = {parts[0], parts[1]};
            add_product(rest, edge.gain, edge.mean);
            const V weight =
                T(1) / larger(parts[2] - norm(edge.gain) * edge.variance, splat<V>(noise_var));
            messages[e] = {rest * conj(edge.gain) * weight, norm(edge.gain) * weight};
            belief.linear += messages[e].linear, belief.precision += messages[e].precision;
        }
        beliefs[s] = belief;
        const Symbols<T> alphabet = symbols;
        const V *prior = prior_of(s);
        const V step = is_data[s] * T(job.damping), keep = T(1) - step;
        auto damp = [&](C &mean, V &variance, const Posterior<T> &fresh) {
            variance =
                fresh.variance * step + variance * keep + norm(fresh.mean - mean) * step * keep;
            mean = fresh.mean * step + mean * keep;
        };
        if (alphabet.is_antipodal) update_signs(s, belief.linear, step);
        for (Index e = 0; !alphabet.is_antipodal && e < depth; e++)
            damp(edges[first + e].mean, edges[first + e].variance,
                 alphabet.posterior(belief.linear - messages[e].linear,
                                    belief.precision - messages[e].precision, prior));
        const Posterior<T> whole = alphabet.posterior(belief.linear, belief.precision, prior);
        if (cancels) damp(cancelled[s], variances[s], whole);
        return __builtin_popcount(
            lanes_above(whole.peak_probability * is_data[s], splat<V>(CONFIDENT)));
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
          matrix(job.form.sparse),
          histogram(allocate<Index>(worker, BINS)),
          depths(allocate<Index>(worker, slices * W)),
          means(allocate<Cx<T>>(worker, slices * W)),
          unexplained(allocate<Cx<T>>(worker, observed)),
          cancelled(allocate<C>(worker, slices)),
          variances(allocate<V>(worker, slices)),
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
        if (!job.form.on_slots.spreading) return;
        slots = new (worker) SlotResidual<T>(worker, job.form.on_slots);
        entries =
            new (worker) StrongEntries<T, MessagePassing>(worker, job.form.on_slots, *slots, *this);
        line = slots->spreading.new_rows(worker);
    }

    INLINE void add(size_t cell, Index observation, Cx<T> value) {
        const Index e = slice_starts[cell / W] + depths[cell]++;
        if (is_counting) {
            const float power = float(norm(value));
            histogram[load<uint32_t>(&power) >> BIN_SHIFT & (BINS - 1)]++;
        } else {
            rows[e * W + seat_of<W>(cell % W)] = int32_t(observation);
            set_lane(edges[e].gain, cell % W, value);
        }
    }

    void run(Index frame) {
        // Below this floor, taking an edge's own variance from a total leaves only rounding.
        const T noise_var = T(larger(job.problem.noise_var[frame],
                                     job.problem.power[frame] * by_precision<T>(1e-6, 1e-14)));
        if (slots) slots->select(frame);
        if (priors) read_priors(frame);
        if (slots || !capacity) lay_out_edges(frame);
        cancels = weak_power > NEGLIGIBLE * noise_var;
        memset(next_totals, 0, (observed + W) * sizeof(Totals));
        for (Index s = 0; s < slices; s++) checkpoint_every(16, s, worker), send_priors(s);
        Index most = -1;
        for (Index iteration = 0, last_gain = 0;
             iteration < job.iterations && iteration - last_gain <= job.patience; iteration++) {
            const T noise = finish_totals(frame, noise_var);
            if (!noise) return;
            Index confident = 0;
            for (Index s = 0; s < slices; s++) {
                if (s % 16 == 0) checkpoint(worker);
                confident += update(s, noise);
                send(s);
            }
            job.taken[frame] = iteration + 1;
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
