// Gibbs sampling on any sparse matrix, keeping the residual y - H x.
#include "detection/gibbs/chance.hpp"
#include "detection/sparse_columns.hpp"

namespace {

template <class T> class Sampler {
    using V = Vec<T>;
    // Two interleaved complex numbers: with scattered rows, wider vectors gain nothing.
    using Pair = typename VectorOf<T, 2>::Type;
    using Quad = typename VectorOf<T, 4>::Type;
    const GibbsJob &job;
    Worker &worker;
    const Index cells, observed;
    const Symbols<T> symbols;
    SparseColumns<T> H;
    Chance<T> chance;
    Cx<T> *x, *residual, *best_x, *best_residual;
    T *energies, *chances[2];

    // h^H r for one column h; only its real part if `Real`.
    template <bool Real> INLINE Cx<T> correlate(Index column, const Cx<T> *r) const {
        const int32_t *rows = H.rows;
        const Cx<T> *values = H.values;
        Quad straight[2] = {}, crossed[2] = {};
        Index at = H.starts[column];
        const Index end = H.starts[column + 1];
        for (; at + 4 <= end; at += 4) {
            UNROLLED for (int i = 0; i < 2; i++) {
                const Pair a = load<Pair>(r + rows[at + 2 * i]),
                           b = load<Pair>(r + rows[at + 2 * i + 1]);
                Quad gathered;
                if constexpr (sizeof(T) == 4) {
                    using Halves = typename VectorOf<double, 2>::Type;
                    gathered = Quad(Halves{load<double>(&a), load<double>(&b)});
                } else {
                    gathered = Quad{a[0], a[1], b[0], b[1]};
                }
                const Quad h = load<Quad>(values + at + 2 * i);
                straight[i] += h * gathered;
                if (!Real)
                    crossed[i] += h * Quad{gathered[1], gathered[0], gathered[3], gathered[2]};
            }
        }
        const Quad s = straight[0] + straight[1], c = crossed[0] + crossed[1];
        Cx<T> sum = {(s[0] + s[2]) + (s[1] + s[3]), Real ? 0 : (c[0] + c[2]) - (c[1] + c[3])};
        for (; at < end; at++) add_product(sum, r[rows[at]], conj(values[at]));
        return {sum.re, Real ? 0 : sum.im};
    }

    // Takes `step` times one column from the residual, and returns the column's energy.
    INLINE T subtract(Index column, Cx<T> step) const {
        const int32_t *rows = H.rows;
        const Cx<T> *values = H.values;
        Cx<T> *r = residual;
        const Pair along = {step.re, step.re}, across = {-step.im, step.im};
        Pair energy = {};
        auto each_entry = [&](auto times_step) {
            UNROLLED_BY_4 for (Index at = H.starts[column], end = H.starts[column + 1]; at < end;
                               at++) {
                const Pair h = load<Pair>(values + at);
                store(r + rows[at], load<Pair>(r + rows[at]) - times_step(h));
                energy += h * h;
            }
        };
        if (step.im == 0)
            each_entry([&](Pair h) { return h * along; });
        else
            each_entry([&](Pair h) { return h * along + Pair{h[1], h[0]} * across; });
        return energy[0] + energy[1];
    }

    double cost() const {
        double total = 0;
        for (Index i = 0; i < observed; i += LANES<T>)
            total += sum_lanes(norm(load_complex(residual + i, observed - i)));
        return total;
    }

    Cx<T> draw(Index cell, Cx<T> u, T inverse_variance) const {
        const T a = symbols.amplitude;
        if (symbols.is_antipodal)
            return {u.re > chances[0][cell] ? a : -a, symbols.is_real           ? 0
                                                      : u.im > chances[1][cell] ? a
                                                                                : -a};
        CVec<T> drawn = {};
        for (int factor = 0; factor < symbols.factors; factor++)
            drawn += symbols.draw(factor, splat<V>(u * inverse_variance),
                                  splat<V>(energies[cell] * inverse_variance),
                                  splat<V>(chances[factor][cell]));
        return get_lane(drawn, 0);
    }

    template <bool Real> void sweep(double variance) {
        for (int factor = 0; factor < symbols.factors; factor++)
            for (Index i = 0; i < cells; i += LANES<T>) {
                auto words = load_words<T>(chance.words(factor) + i);
                store(chances[factor] + i,
                      symbols.is_antipodal
                          ? logistic<T>(words) * T(variance / (4 * symbols.amplitude))
                          : uniform<T>(words));
            }
        const T inverse_variance = T(1 / variance);
        for (Index cell = 0; cell < cells; cell++) {
            checkpoint_every(1024, cell, worker);
            Cx<T> drawn = draw(cell, correlate<Real>(cell, residual) + x[cell] * energies[cell],
                               inverse_variance);
            if (cell == chance.forced_cell) drawn = chance.forced_symbol, chance.advance_forced();
            if (norm(drawn - x[cell]) == 0 || (job.problem.is_data && !job.problem.is_data[cell]))
                continue;
            subtract(cell, drawn - x[cell]);
            x[cell] = drawn;
        }
    }

    void finish(Index frame) const {
        Cx<T> *estimates = (Cx<T> *)job.problem.estimates + frame * cells;
        T *precisions = (T *)job.problem.precisions + frame * cells;
        const T inverse_variance = T(1 / job.problem.noise_var[frame]);
        for (Index cell = 0; cell < cells; cell++) {
            Cx<T> field = symbols.is_real ? correlate<true>(cell, best_residual)
                                          : correlate<false>(cell, best_residual);
            estimates[cell] =
                best_x[cell] + field * (energies[cell] > T(1e-20) ? 1 / energies[cell] : 0);
            precisions[cell] = energies[cell] * inverse_variance;
        }
        for (Index i = 0; i < cells; i += LANES<T>) {
            V label;
            symbols.nearest(load_complex(best_x + i, cells - i), label);
            store_labels<T>(job.labels + frame * cells + i, label, cells - i);
        }
    }

  public:
    Sampler(const GibbsJob &job, Worker &worker)
        : job(job),
          worker(worker),
          cells(job.problem.cells),
          observed(job.problem.observed),
          symbols(worker, job.problem.alphabet),
          H(worker, job.sparse, cells),
          chance(worker, job, symbols),
          x(allocate<Cx<T>>(worker, cells)),
          residual(allocate<Cx<T>>(worker, observed)),
          best_x(allocate<Cx<T>>(worker, cells)),
          best_residual(allocate<Cx<T>>(worker, observed)),
          energies(allocate<T>(worker, cells)) {
        for (T *&values : chances) values = allocate<T>(worker, cells + LANES<T>);
    }

    void run(Index frame) {
        const double variance =
            clamp(job.problem.noise_var[frame] * job.temperature * job.temperature, 1e-20, 1e20);
        H.select(frame);
        chance.start(frame, x);
        memcpy(residual, (const Cx<T> *)job.problem.y + frame * observed,
               observed * sizeof *residual);
        for (Index cell = 0; cell < cells; cell++) energies[cell] = subtract(cell, x[cell]);
        double lowest = INFINITY;
        for (Index number = 0; number <= job.sweeps; number++) {
            if (number) {
                chance.begin_sweep(frame, number);
                symbols.is_real ? sweep<true>(variance) : sweep<false>(variance);
            }
            const double now = cost();
            if (now > lowest && !job.keep_last) continue;
            lowest = now;
            memcpy(best_x, x, cells * sizeof *x);
            memcpy(best_residual, residual, observed * sizeof *residual);
        }
        finish(frame);
        job.costs[frame] = lowest;
    }
};

template <class T> void run_gibbs_sparse(const GibbsJob &job, Worker &worker) {
    Sampler<T> sampler(job, worker);
    FOR_EACH_TASK(frame, worker) sampler.run(frame);
}

}  // namespace
DEFINE_KERNEL(gibbs_sparse, GibbsJob)
