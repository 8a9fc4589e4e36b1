// Expectation propagation: one loop over a denoiser and a linear step.
#include "detection/linear/loop.hpp"

namespace {

// Estimates whose squared error is this many times the least seen give way to those.
constexpr double DRIFT = 1.05;

// While a few weak cells give way, they alone move: about this share of the frame.
constexpr double STRAGGLERS_SHARE = 0.03;

struct Progress {
    double least_error = INFINITY, least_move = INFINITY;
    int stalls = 0;

    // Three iterations that neither settle nor improve are a cycle, and more would gain nothing.
    // A dense constellation hides its progress for longer, since its errors look less than they
    // are.
    bool is_stuck_after(double moved, double error, int bits) {
        stalls = moved > 0.7 * least_move && error > 0.99 * least_error ? stalls + 1 : 0;
        least_error = smaller(least_error, error), least_move = smaller(least_move, moved);
        return stalls >= larger(2 * bits - 1, 3);
    }
};

template <class T>
void iterate(const EpJob &job, Worker &worker, const Symbols<T> &symbols, const AnyStep &step) {
    const Problem &problem = job.problem;
    const StepShape shape = step.shape;
    const Index antennas = shape.antennas, cells = shape.layout.cells();
    const Index groups = job.groups / antennas;
    auto *known = allocate<KnownCells<T>>(worker, antennas);
    for (Index a = 0; a < antennas; a++)
        known[a] = KnownCells<T>(worker, problem, shape.layout, a * cells);
    const Index count = smaller(shape.members, problem.frames) * antennas;
    auto *beliefs = allocate<Beliefs<T>>(worker, count);
    for (Index i = 0; i < count; i++)
        beliefs[i] = Beliefs<T>(worker, job, symbols, known[i % antennas], shape.layout,
                                shape.pooling, shape.is_real, shape.apart);

    // Forms a frame's next priors. Returns false once it is done: its beliefs then hold its last
    // estimates, or the best ones if it has drifted away from those.
    auto update = [&](Beliefs<T> *own, Progress &progress, bool is_last) {
        double moved = 0, error = 0;
        bool has_stragglers = false;
        for (Index a = 0; a < antennas; a++) {
            moved += own[a].denoise() / antennas;
            error += own[a].error(), has_stragglers |= own[a].has_stragglers();
        }
        const double least_error = progress.least_error;
        const double tolerance = job.tolerance * (has_stragglers ? STRAGGLERS_SHARE : 1);
        const bool is_stuck =
            progress.is_stuck_after(moved, error, symbols.bits) && shape.is_averaged;
        const bool goes_on = !is_last && !(moved < tolerance) && !(is_stuck && job.tolerance);
        for (Index a = 0; goes_on && a < antennas; a++) own[a].feed_back(job.damping);
        const bool swaps = goes_on ? error < least_error : error > DRIFT * least_error;
        for (Index a = 0; swaps && a < antennas; a++) own[a].swap_estimates();
        return goes_on;
    };
    Progress *progress = allocate<Progress>(worker, shape.members);
    auto write_precisions = [&](void *target, Index frame, const Beliefs<T> *own) {
        for (Index a = 0; a < antennas; a++)
            own[a].write_precisions((T *)target + (frame * antennas + a) * groups, groups);
    };

    FOR_EACH_TASK(task, worker) {
        const Index frame = task * shape.members;
        const int members = smaller(shape.members, problem.frames - frame);
        step.observe(step.self, frame, members);
        for (Index i = 0; i < members * antennas; i++)
            beliefs[i].begin(frame * problem.cells + i * cells);
        const bool starts_blind = !job.prior && !problem.is_data && !job.earlier_estimates &&
                                  norm(beliefs[0].mean.get(0, 0)) < T(1e-30);
        unsigned active = (1u << members) - 1;
        for (Index iteration = 1; active; iteration++) {
            checkpoint(worker);
            if (!step.equalize(step.self, frame, beliefs, active, iteration == 1 && starts_blind))
                return;
            for (int member = 0; member < members; member++) {
                if (!(active >> member & 1)) continue;
                Beliefs<T> *own = beliefs + member * antennas;
                if (iteration == 1) write_precisions(job.first_precisions, frame + member, own);
                if (iteration == 1) progress[member] = {};
                const bool is_sure = iteration == 1 && !job.earlier_estimates && !shape.is_averaged;
                for (Index a = 0; is_sure && a < antennas; a++) own[a].trust_precisions();
                const bool is_last = iteration == job.iterations;
                if (job.iterations > 1 && update(own, progress[member], is_last)) continue;
                for (Index a = 0; shape.is_averaged && groups > 1 && a < antennas; a++)
                    own[a].mark_weak_rows();
                Cx<T> *estimates = (Cx<T> *)problem.estimates + (frame + member) * problem.cells;
                for (Index a = 0; a < antennas; a++)
                    shape.layout.write(own[a].estimate, estimates + a * cells);
                write_precisions(problem.precisions, frame + member, own);
                active ^= 1u << member;
            }
        }
    }
}

}  // namespace

void EP_LOOP(const EpJob *job, Worker *worker, const void *symbols, const void *any_step) {
    const AnyStep &step = *(const AnyStep *)any_step;
    job->is_double ? iterate(*job, *worker, *(const Symbols<double> *)symbols, step)
                   : iterate(*job, *worker, *(const Symbols<float> *)symbols, step);
}
