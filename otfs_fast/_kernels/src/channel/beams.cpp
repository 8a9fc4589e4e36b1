// Beams for the rows R of each cell, with a cell in each lane. R^H (R R^H + ridge)^-1 is the top of
// the pseudo-inverse of [R, sqrt(ridge) I] = L Q, and Gram-Schmidt finds that without squaring the
// condition number.
#include "channel/channel.h"
#include "shared/elementary.hpp"

namespace {

template <class T> class Beams {
    using V = Vec<T>;
    using C = CVec<T>;
    const Index streams, antennas, width;
    C *rows, *lower;
    V *inverse_powers;

    C *row(Index i) const { return rows + i * width; }

    static V power_of(const C *values, Index count) {
        V sum = {};
        for (Index a = 0; a < count; a++) sum += norm(values[a]);
        return sum;
    }

    // Rows are first scaled to unit power, which changes only the lengths of the beams.
    void orthogonalize(T ridge) const {
        for (Index i = 0; i < streams; i++) {
            C *own = row(i);
            const V power = power_of(own, antennas) + ridge, scale = inverse_root(power);
            for (Index a = 0; a < antennas; a++) own[a] = own[a] * scale;
            for (Index j = 0; j < streams; j++) own[antennas + j] = C{};
            // Rows that depend on each other still get a beam.
            own[antennas + i].re =
                square_root(ridge * scale * scale + by_precision<T>(1e-7, 1e-15));
            for (Index j = 0; j < i; j++) {
                const C *other = row(j);
                C share = {};
                for (Index a = 0; a <= antennas + j; a++)
                    add_product(share, own[a], conj(other[a]));
                lower[i * streams + j] = share = share * inverse_powers[j];
                for (Index a = 0; a <= antennas + j; a++) subtract_product(own[a], share, other[a]);
            }
            inverse_powers[i] = T(1) / power_of(own, width);
        }
    }

    void substitute() const {
        for (Index j = streams - 1; j >= 0; j--) {
            C *own = row(j);
            for (Index a = 0; a < antennas; a++) own[a] = own[a] * inverse_powers[j];
            for (Index i = j + 1; i < streams; i++) {
                const C share = conj(lower[i * streams + j]), *other = row(i);
                for (Index a = 0; a < antennas; a++) subtract_product(own[a], share, other[a]);
            }
        }
    }

    static V inverse_root(V power) {
        return power > by_precision<T>(1e-35, 1e-300) ? T(1) / square_root(power) : V{};
    }

  public:
    Beams(Worker &worker, const BeamJob &job)
        : streams(job.streams),
          antennas(job.antennas),
          width(antennas + streams),
          rows(allocate<C>(worker, streams * width)),
          lower(allocate<C>(worker, streams * streams)),
          inverse_powers(allocate<V>(worker, streams)) {}

    void run(const Cx<T> *in, Cx<T> *out, Index pitch, Index count, const double *ridge) const {
        for (Index i = 0; i < streams; i++)
            for (Index a = 0; a < antennas; a++)
                row(i)[a] = load_complex(in + (i * antennas + a) * pitch, count);
        if (ridge) orthogonalize(T(*ridge)), substitute();
        for (Index i = 0; i < streams; i++) {
            const V scale = inverse_root(power_of(row(i), antennas));
            for (Index a = 0; a < antennas; a++) {
                C weight = conj(row(i)[a]) * scale;
                if (a == i % antennas) weight.re = scale > 0 ? weight.re : splat<V>(1);
                store_complex(out + (a * streams + i) * pitch, weight, count);
            }
        }
    }
};

template <class T> void run_beams(const BeamJob &job, Worker &worker) {
    const Beams<T> beams(worker, job);
    const Index size = job.streams * job.antennas * job.cells;
    FOR_EACH_TASK(frame, worker)
        for (Index cell = 0; cell < job.cells; cell += LANES<T>) {
            checkpoint_every(64, cell / LANES<T>, worker);
            beams.run((const Cx<T> *)job.rows + frame * size + cell,
                      (Cx<T> *)job.weights + frame * size + cell, job.cells, job.cells - cell,
                      job.ridges ? job.ridges + frame : nullptr);
        }
}

}  // namespace
DEFINE_KERNEL(beams, BeamJob)
