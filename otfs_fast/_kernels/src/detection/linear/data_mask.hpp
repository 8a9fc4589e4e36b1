// A frame's data cells, for the steps that solve on slots. A frame's one variance also covers its
// known cells, which costs little unless many of them arrive on top of the data. Then the gradients
// are kept to the data cells, and the filter's gain is measured with a fixed pseudo-random probe.
#pragma once

#include "detection/linear/gradients.hpp"
#include "detection/linear/safeguards.hpp"

namespace {

template <class T> class DataMask {
    using C = CVec<T>;
    SymbolMap<T> &map;
    const Index n_tx, cells;
    const bool is_possible;
    const Plane<T> symbols;
    // One for each stream, and last one for the cells where any stream has data.
    const Plane<T> *masks;
    Index counts[MAX_ANTENNAS + 1] = {};
    bool is_joint = false;

    static bool has_many_known(const EpJob &job) {
        const Problem &problem = job.problem;
        if (!problem.is_data || !(job.safeguards & KNOWN_CELLS || job.are_streams_apart))
            return false;
        Index unknown = 0;
        for (Index i = 0; i < problem.cells; i++) unknown += problem.is_data[i] != 0;
        return unknown && unknown <= (1 - 2 * job.tuning.known_overlap) * problem.cells;
    }

    void to_slots(Index mask, const Plane<T> &slots, T factor) const {
        for (Index i = 0; i < symbols.strips * symbols.height; i++) {
            const auto is_data = masks[mask].data[i].re > 0;
            C &symbol = symbols.data[i];
            symbol = {is_data ? symbol.re : Vec<T>{}, is_data ? symbol.im : Vec<T>{}};
        }
        map.to_slots(symbols, slots, factor);
    }

  public:
    const Plane<T> *probes;  // in slots, one for each mask, and one after the other
    bool is_on = false;      // in this frame

    // The probes are scaled by `factor`.
    DataMask(Worker &worker, const EpJob &job, SymbolMap<T> &map, Index M, Index N, T factor)
        : map(map),
          n_tx(job.slots.n_tx),
          cells(M * N),
          is_possible(has_many_known(job)),
          symbols(worker, is_possible ? map.layout.rows : 0, map.layout.columns),
          masks(new_planes<T>(worker, n_tx + 1, symbols.rows, map.layout.columns)),
          probes(new_planes<T>(worker, n_tx + 1, is_possible ? M : 0, N)) {
        constexpr Cx<T> QUARTERS[] = {{1, 0}, {0, 1}, {-1, 0}, {0, -1}};
        const CellLayout layout = map.layout;
        uint64_t state = 1;
        for (Index t = 0; is_possible && t <= n_tx; t++) {
            Index count = 0;
            for (Index column = 0; column < layout.columns; column++) {
                const Index s = column / LANES<T>, i = column % LANES<T>;
                C *drawn = symbols.strip(s), *own = masks[t].strip(s), *any = masks[n_tx].strip(s);
                for (Index row = 0; row < layout.rows; row++) {
                    state = state * 6364136223846793005u + 1442695040888963407u;
                    set_lane(drawn[row], i, QUARTERS[state >> 62]);
                    if (t < n_tx && job.problem.is_data[t * cells + layout.cell(row, column)])
                        lane(own[row].re, i) = lane(any[row].re, i) = 1;
                    count += lane(own[row].re, i) > 0;
                }
            }
            counts[t] = count;
            to_slots(t, probes[t], factor);
        }
    }

    explicit operator bool() const { return is_possible; }
    Index count(Index t) const { return counts[is_joint ? n_tx : t]; }
    const C *probe(Index t) const { return probes[is_joint ? n_tx : t].data; }

    // Leaves only what stream t's data cells send, times `factor` squared.
    void keep(Index t, const Plane<T> &slots, T factor) const {
        map.to_symbols(slots, symbols, factor), to_slots(is_joint ? n_tx : t, slots, factor);
    }

    // For a new channel. `kept_share()` is how much of the probes' matched filter lies on data
    // cells. Joint messages mix a cell's streams, so they leave out only the cells that all have
    // known.
    template <class Share>
    void select(bool has_joint_messages, double known_overlap, Share kept_share) {
        is_joint = has_joint_messages;
        is_on = is_possible && (!is_joint || count(0) < cells) && kept_share() < 1 - known_overlap;
    }
};

// With F = H D, a step needs the means over the data cells of U = (I + F^H F)^-1 and E = I - U.
// For a probe v on one stream and w = U v, they are sums of squares, which keep their digits:
// v^H U v = |w|^2 + |F w|^2 and v^H E v = |v - w|^2 + |F w|^2.
template <class T> class ProbedShares {
    using C = CVec<T>;
    using Number = Cx<double>;
    const DataMask<T> &mask;
    const Index n_tx, plane, received_size;
    C *const lefts, *const takens, *const images;
    double totals[MAX_ANTENNAS];  // v^H (U + E) v, which is the count but for the solve's error

    static Number product(const C *a, const C *b, Index size) {
        auto crossed = [=](Index i) { return a[i].re * b[i].im - a[i].im * b[i].re; };
        return {sum_over<T>(size, [=](Index i) { return dot(a[i], b[i]); }),
                a == b ? 0 : sum_over<T>(size, crossed)};
    }

  public:
    Number unexplained[MAX_ANTENNAS][MAX_ANTENNAS];  // a lower triangle
    double explained[MAX_ANTENNAS];

    ProbedShares(Worker &worker, const DataMask<T> &mask, Index n_tx, Index plane, Index received)
        : mask(mask),
          n_tx(n_tx),
          plane(plane),
          received_size(received),
          lefts(allocate<C>(worker, mask ? n_tx * n_tx * plane : 0)),
          takens(allocate<C>(worker, mask ? n_tx * n_tx * plane : 0)),
          images(allocate<C>(worker, mask ? n_tx * received : 0)) {}

    // A probe of n cells has the relative error n^-1/2, so its solve may have as much. That is a
    // squared error of U, which is least if all the other symbols are known.
    static double allowed_error(double snr) { return 1 / (1 + snr); }

    // Where stream t's w and F w belong.
    C *left(Index t) const { return lefts + t * n_tx * plane; }
    C *image(Index t) const { return images + t * received_size; }

    void write_probe(Index t, C *out) const {
        memset(out, 0, n_tx * plane * sizeof(C));
        memcpy(out + t * plane, mask.probe(t), plane * sizeof(C));
    }

    // For each stream in turn. `weighted` is its image under the weights of the noise.
    void judge(Index t, const C *weighted, bool has_pairs) {
        const Index size = n_tx * plane;
        C *taken = takens + t * size;
        write_probe(t, taken);
        for (Index i = 0; i < size; i++) taken[i] -= left(t)[i];
        for (Index u = t; u >= (has_pairs ? 0 : t); u--) {
            const Number heard = product(weighted, image(u), received_size);
            Number of_u = product(left(t), left(u), size) + heard;
            Number of_e = product(taken, takens + u * size, size) + heard;
            if (u == t) totals[t] = of_u.re + of_e.re;
            const double scale = 1 / sqrt(totals[t] * totals[u]);
            of_u = of_u * scale, of_e = of_e * scale;
            if (u == t) {
                unexplained[t][t] = {larger(of_u.re, 1e-30), 0}, explained[t] = of_e.re;
                continue;
            }
            const bool is_u_less =
                unexplained[t][t].re * unexplained[u][u].re < explained[t] * explained[u];
            unexplained[t][u] = is_u_less ? of_u : of_e * -1.0;
        }
    }
};

}  // namespace
