// The exact linear step on a matrix, dense or sparse. Each cell has its own variance, or its own
// covariance across the transmit antennas.
//
// A system takes a frame in with `observe`. Then `solve(ridge, added, x, diagonal)` turns x into
// A^-1 (H^H y + x) and writes the diagonal of A^-1, for A = H^H H + diag(ridge) + added. The last
// may be null. `gram_at` and `inverse_at`
// give entry (i, j), for j <= i in one cell.
#include "detection/linear/dense_system.hpp"
#include "detection/linear/joint_messages.hpp"
#include "detection/linear/levels.hpp"
#include "detection/linear/loop.hpp"
#include "detection/linear/sparse_system.hpp"

namespace {

template <class T, class System> class MatrixStep {
    using V = Vec<T>;
    using C = CVec<T>;
    using Matrix = typename JointMessages<T>::Matrix;
    static constexpr int W = LANES<T>, MAX_RAISES = 5;
    const EpJob &job;
    const Index size;
    System system;
    JointMessages<T> joint;
    const Index n, cells, strips;  // antennas that may be taken together, and what each has
    const Blocks<T> blocks;
    T *ridge, *diagonal;
    Cx<T> *unknowns;
    int raises;  // of the least ridge, tenfold each, that this frame has needed

    // Strip s of antenna a's part of a vector.
    template <class Value> Value *at(Value *vector, Index a, Index s) const {
        return vector + a * cells + s * W;
    }

    void solve_apart(const Levels<T> &levels, const Beliefs<T> *beliefs) {
        for (Index a = 0; a < n; a++)
            for (Index s = 0, left = cells; s < strips; s++, left -= W) {
                const V weights = levels.ridge(beliefs[a].variance[s]);
                store_some(at(ridge, a, s), weights, left);
                store_complex(at(unknowns, a, s), *beliefs[a].mean.strip(s) * weights, left);
            }
        system.solve(ridge, nullptr, unknowns, diagonal);
        for (Index a = 0; a < n; a++) {
            beliefs[a].estimate.read(at(unknowns, a, 0), cells);
            for (Index s = 0, left = cells; s < strips; s++, left -= W)
                levels.remove_bias(beliefs[a], s, load_some<V>(at(diagonal, a, s), left), size);
        }
    }

    // Keeps noise V^-1 between the least and the most ridge, by raising the noise and the
    // covariances. Returns that noise.
    double prepare_jointly(const Levels<T> &levels) const {
        T largest = 0;
        for (Index cell = 0; cell < cells; cell++)
            for (Index i = 0; i < n * n; i += n + 1)
                largest = larger(largest, joint.at(joint.covariances, cell / W)[i].re[cell % W]);
        const T noise = larger(levels.noise_var, largest * levels.least_ridge());
        memcpy(blocks.matrices, joint.covariances, strips * n * n * sizeof(C));
        for (Index s = 0; s < strips; s++)
            for (Index i = 0; i < n * n; i += n + 1)
                joint.at(blocks.matrices, s)[i].re += noise / levels.most_ridge();
        joint.prepare(noise, blocks.matrices);
        return noise;
    }

    void pose_jointly(const Beliefs<T> *beliefs, Index s) const {
        const C *ridges = joint.at(joint.ridges, s), *root = joint.at(joint.roots, s);
        C *block = joint.at(blocks.matrices, s);
        // No pivot is below the block's least eigenvalue, nor that below 1 / trace(D D^H).
        V trace = {};
        for (Index a = 0; a < n; a++)
            for (Index b = 0; b <= a; b++) trace += norm(root[a * n + b]);
        memcpy(block, ridges, n * n * sizeof(C));
        for (Index a = 0; a < n; a++) {
            block[a * (n + 1)].re -= T(1) / trace;
            store_some(at(ridge, a, s), T(1) / trace, cells - s * W);
            C sum = {};
            for (Index b = 0; b < n; b++)
                add_product(sum, ridges[a * n + b], *beliefs[b].mean.strip(s));
            store_complex(at(unknowns, a, s), sum, cells - s * W);
        }
    }

    void conclude_jointly(const Beliefs<T> *beliefs, Index s, double noise) {
        const Index count = smaller<Index>(W, cells - s * W);
        Matrix inverse, unexplained, gain;
        V explained[MAX_ANTENNAS], precisions[MAX_ANTENNAS];
        C changes[MAX_ANTENNAS];
        for (Index a = 0; a < n; a++) {
            inverse[a * (n + 1)] = {load_some<V>(at(diagonal, a, s), count), V{}};
            for (Index b = 0; b < a; b++) {
                C entry = {};
                for (Index i = 0, cell = s * W; i < count; i++, cell++)
                    set_lane(entry, i, system.inverse_at(a * cells + cell, b * cells + cell));
                inverse[a * n + b] = entry, inverse[b * n + a] = conj(entry);
            }
            changes[a] = load_complex(at(unknowns, a, s), count) - *beliefs[a].mean.strip(s);
        }
        const C *root = joint.at(joint.inverse_roots, s);
        joint.template enclose<LOWER, UPPER>(unexplained, root, inverse, root);
        for (Index a = 0; a < n; a++) {
            V &own = unexplained[a * (n + 1)].re;
            own = first_lanes<T>(count) > 0 ? own : splat<V>(0.5);
            explained[a] = larger(T(1) - own, splat<V>(by_precision<T>(1e-5, 1e-12)));
        }
        joint.conclude(s, noise, unexplained, explained, gain, precisions);
        for (Index a = 0; a < n; a++) {
            C estimate = *beliefs[a].mean.strip(s);
            for (Index b = 0; b < n; b++) add_product(estimate, gain[a * n + b], changes[b]);
            *beliefs[a].estimate.strip(s) = estimate, beliefs[a].precision[s] = precisions[a];
        }
    }

    void solve_jointly(const Levels<T> &levels, const Beliefs<T> *beliefs) {
        const double noise = prepare_jointly(levels);
        for (Index s = 0; s < strips; s++) pose_jointly(beliefs, s);
        system.solve(ridge, &blocks, unknowns, diagonal);
        for (Index s = 0; s < strips; s++) conclude_jointly(beliefs, s, noise);
    }

    // No variance can exceed its prior's, unless H is singular and rounding outweighs the ridge.
    bool has_kept_digits() const {
        for (Index i = 0; i < size; i++)
            if (!(ridge[i] * diagonal[i] < T(1.001))) return false;
        return true;
    }

    double group_antennas() {
        Cx<double> sums[MAX_ANTENNAS * MAX_ANTENNAS] = {};
        blocks.for_each([&](Index i, Index j, Cx<T>) {
            const Index a = i / cells, b = j / cells;
            sums[a * (a + 1) / 2 + b] += cast<double>(system.gram_at(i, j));
        });
        return joint.form_groups(sums);
    }

  public:
    const StepShape shape;

    MatrixStep(const EpJob &job, Worker &worker, const Symbols<T> &symbols)
        : job(job),
          size(job.problem.cells),
          system(job, worker, symbols.is_real),
          joint(worker, job, ceil_div(size / job.slots.n_tx, W)),
          n(joint.sites || job.streams ? joint.n : 1),
          cells(size / n),
          strips(ceil_div(cells, W)),
          blocks{n, cells, allocate<C>(worker, joint.sites * n * n)},
          ridge(allocate<T>(worker, size)),
          diagonal(allocate<T>(worker, size)),
          unknowns(allocate<Cx<T>>(worker, size)),
          shape{CellLayout::natural(1, cells),
                Pooling::PER_COLUMN,
                symbols.is_real,
                1,
                n,
                &NO_COLUMNS,
                &joint} {}

    void observe(Index frame, int) {
        system.observe(frame);
        joint.is_on = joint.sites && group_antennas() >= least_coupling(job);
        raises = 0;
    }

    bool equalize(Index frame, const Beliefs<T> *beliefs, unsigned, bool) {
        for (;; raises++) {
            Levels<T> levels(job.problem, frame);
            levels.least_share *= T(pow(10.0, raises));
            joint.is_on ? solve_jointly(levels, beliefs) : solve_apart(levels, beliefs);
            if (has_kept_digits() || raises == MAX_RAISES) return true;
        }
    }
};

template <class T> void run_ep_dense(const EpJob &job, Worker &worker) {
    run_loop<T, MatrixStep<T, DenseSystem<T>>>(job, worker);
}

template <class T> void run_ep_sparse(const EpJob &job, Worker &worker) {
    run_loop<T, MatrixStep<T, SparseSystem<T>>>(job, worker);
}

}  // namespace
DEFINE_KERNEL(ep_dense, EpJob)
DEFINE_KERNEL(ep_sparse, EpJob)
