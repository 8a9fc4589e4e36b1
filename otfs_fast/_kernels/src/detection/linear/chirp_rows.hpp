// The gain of each row of chirps. A chirp that crosses the band about once a frame, as OCDM's do,
// meets only the time-frequency cells along its line, and so fades on its own. Its shares are the
// cells' shares, weighted by its energy in them. The next row's line is one subcarrier higher, so
// all rows together take one correlation along the subcarriers.
#pragma once

#include "detection/linear/slot_step.hpp"

namespace {

template <class T> class ChirpRows {
    using C = CVec<T>;
    const SlotSystem<T> &system;
    const Index M;
    const Plane<T> line;  // the spectrum, along the subcarriers, of the first row's energies
    C *const cells, *const sums;

  public:
    ChirpRows(Worker &worker, const SlotStep<T> &step, SymbolMap<T> &map, bool is_needed)
        : system(step.system),
          M(is_needed ? step.M : 0),
          line(worker, M, step.N),
          cells(allocate<C>(worker, M)),
          sums(allocate<C>(worker, M)) {
        if (!is_needed) return;
        const Plane<T> symbols(worker, M, step.N);
        symbols.set(0, step.N / 2, {1, 0});
        map.to_slots(symbols, line, 1);
        line.template transform_strips<FORWARD>(system.channel.fft);
        for (Index s = 0; s < line.strips; s++)
            for (Index m = 0; m < M; m++) {
                const Vec<T> energy = norm(line.strip(s)[m]);
                line.strip(s)[m] = {energy * first_lanes<T>(step.N - s * LANES<T>), Vec<T>{}};
            }
        line.template transform_strips<FORWARD>(system.channel.fft);
    }

    explicit operator bool() const { return M; }

    // Gives each row of the estimates, less their means, its own gain and precision for the
    // frame's.
    void apply(const Shares &frame, const Beliefs<T> &belief) const {
        // Each share over its mean, so that the smaller does not drown in the other's rounding.
        const T left = T(1 / larger(frame.unexplained, 1e-20)),
                taken = T(1 / larger(frame.explained, 1e-20));
        memset(sums, 0, M * sizeof(C));
        for (Index s = 0; s < line.strips; s++) {
            system.share_cells(s, cells);
            for (Index m = 0; m < M; m++) cells[m] = {cells[m].re * left, cells[m].im * taken};
            system.channel.fft.template run<FORWARD>(cells);
            for (Index m = 0; m < M; m++) add_product(sums[m], cells[m], conj(line.strip(s)[m]));
        }
        system.channel.fft.template run<INVERSE>(sums);
        for (Index row = 0; row < M; row++) {
            const Cx<double> own = sum_lanes(sums[row]) * (1.0 / (M * M));
            const double gain = larger(own.im, 1e-6);  // the FFTs' rounding
            belief.row_factors[row] = T(gain / larger(own.re, 1e-6));
            for (Index s = 0; s < line.strips; s++)
                belief.estimate.strip(s)[row] = belief.estimate.strip(s)[row] * T(1 / gain);
        }
    }
};

}  // namespace
