// Expectation propagation: one loop over a denoiser and a linear step.
#include "detection/linear/loop.hpp"

#include "detection/linear/joint_beliefs.hpp"

namespace {

// Forms a frame's next priors. Returns false once it is done: its beliefs then hold its last
// estimates, or the best ones if it has drifted away from those.
template <class Denoiser>
bool update(const EpJob &job, Denoiser *own, Index count, BestIterate &best, bool is_last) {
    double moved = 0, error = 0, surest = INFINITY, fall = 0;
    for (Index a = 0; a < count; a++) {
        moved += own[a].denoise() / count, error += own[a].error();
        surest = smaller(surest, own[a].uncertainty), fall = larger(fall, own[a].fall);
    }
    const bool has_settled = movement(job, moved, surest) < tolerance_of(job);
    const bool goes_on = !is_last && (!has_settled || is_cancelling(job, fall));
    for (Index a = 0; goes_on && a < count; a++) own[a].feed_back(job.damping);
    const bool swaps = best.swaps_with(job, error, goes_on);
    for (Index a = 0; swaps && a < count; a++) own[a].swap_estimates();
    return goes_on;
}

// One for each antenna's beliefs. A stream may have several of those.
template <class T> const Symbols<T> *symbols_of(const EpJob &job, Worker &worker, Index antennas) {
    auto *symbols = allocate<Symbols<T>>(worker, antennas);
    Alphabet own = job.problem.alphabet;
    for (Index a = 0; a < antennas; a++) {
        const Index stream = a * job.streams / antennas;
        if (job.streams) own.points = job.stream_points + 2 * own.factors * own.size * stream;
        symbols[a] = a && !job.streams ? symbols[0] : Symbols<T>(worker, own);
    }
    return symbols;
}

// The least squared distance between two of a stream's points.
template <class T> double least_distance(const Symbols<T> &symbols) {
    double least = INFINITY;
    for (Index i = 0; i < symbols.factors * symbols.size; i++)
        for (Index j = i - i % symbols.size; j < i; j++)
            if (const double distance = norm(symbols.points[i] - symbols.points[j]); distance > 0)
                least = smaller(least, distance);
    return least;
}

// The LLRs are scaled by what feedback has added to the first precisions, since symbols can be
// wrong together. But that takes an error in each, and a stream's errors have the exponent
// precision * distance. If its first exponent is twice another's last, it is as seldom wrong with
// that one as that one is wrong twice. Cancelling it is then no feedback, so the other's first
// precisions are found again with it known. This spoils the beliefs.
template <class T>
bool discount_sure_streams(const EpJob &job, const AnyStep &step, Index frame,
                           const double *distances, Beliefs<T> *beliefs, JointBeliefs<T> *joint) {
    const Index streams = step.shape.antennas, groups = job.groups / streams;
    T *firsts = (T *)job.first_precisions + frame * job.groups;
    const T *lasts = (const T *)job.problem.precisions + frame * job.groups;
    auto exponent = [&](const T *precisions, Index t) {
        double variance = 0;
        for (Index i = t * groups; i < (t + 1) * groups; i++)
            variance += 1 / larger<double>(precisions[i], 1e-30);
        return distances[t] * groups / variance;
    };
    double first[MAX_ANTENNAS], last[MAX_ANTENNAS], weakest = INFINITY, least_sure = INFINITY;
    for (Index t = 0; t < streams; t++)
        first[t] = exponent(firsts, t), weakest = smaller(weakest, last[t] = exponent(lasts, t));
    auto is_sure = [&](Index t) { return first[t] > 2 * weakest; };
    for (Index t = 0; t < streams; t++)
        if (is_sure(t)) least_sure = smaller(least_sure, first[t]);
    if (least_sure == INFINITY) return true;
    for (Index t = 0; t < streams; t++) {
        const Beliefs<T> &own = beliefs[t];
        beliefs[t].begin(frame * job.problem.cells + t * own.layout.cells());
        for (Index i = 0; is_sure(t) && i < own.mean.strips * own.depth; i++)
            own.variance[i] = splat<Vec<T>>(LEAST_VARIANCE);
    }
    if (joint) joint->begin();
    const uint8_t is_unsolved = job.is_unsolved[frame];
    if (!step.equalize(step.self, frame, beliefs, 0, false)) return false;
    job.is_unsolved[frame] = is_unsolved;
    for (Index t = 0; t < streams; t++)
        if (!is_sure(t) && 2 * last[t] < least_sure)
            beliefs[t].write_precisions(firsts + t * groups, groups);
    return true;
}

template <class T> void iterate(const EpJob &job, Worker &worker, const AnyStep &step) {
    const Problem &problem = job.problem;
    const StepShape shape = step.shape;
    const Index antennas = shape.antennas, cells = shape.layout.cells();
    const Index groups = job.groups / antennas;
    const Symbols<T> *symbols = symbols_of<T>(job, worker, antennas);
    auto *known = allocate<KnownCells<T>>(worker, antennas);
    for (Index a = 0; a < antennas; a++)
        known[a] = KnownCells<T>(worker, problem, shape.layout, a * cells);
    const Index count = smaller(shape.members, problem.frames) * antennas;
    auto *beliefs = allocate<Beliefs<T>>(worker, count);
    for (Index i = 0; i < count; i++)
        beliefs[i] = Beliefs<T>(worker, job, symbols[i % antennas], known[i % antennas],
                                shape.layout, shape.pooling, shape.is_real, shape.apart);

    JointMessages<T> none(worker, job, 0), *messages = (JointMessages<T> *)shape.joint;
    JointBeliefs<T> joint(worker, job, symbols, beliefs, messages ? *messages : none);
    BestIterate *best = allocate<BestIterate>(worker, shape.members);
    auto write_precisions = [&](void *target, Index frame, const Beliefs<T> *own) {
        for (Index a = 0; a < antennas; a++)
            own[a].write_precisions((T *)target + (frame * antennas + a) * groups, groups);
    };

    const bool has_rivals = job.iterations > 1 && job.safeguards && !job.are_streams_apart &&
                            !job.earlier_estimates && antennas > 1 && antennas <= MAX_ANTENNAS;
    double distances[MAX_ANTENNAS];
    for (Index a = 0; has_rivals && a < antennas; a++) distances[a] = least_distance(symbols[a]);

    FOR_EACH_TASK(task, worker) {
        const Index frame = task * shape.members;
        const int members = smaller(shape.members, problem.frames - frame);
        step.observe(step.self, frame, members);
        for (Index i = 0; i < members * antennas; i++)
            beliefs[i].begin(frame * problem.cells + i * cells);
        const bool is_joint = messages && messages->is_on;
        if (is_joint) joint.begin();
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
                if (iteration == 1) best[member] = {};
                const bool is_last = iteration == job.iterations;
                if (job.iterations > 1 &&
                    (is_joint ? update(job, &joint, 1, best[member], is_last)
                              : update(job, own, antennas, best[member], is_last)))
                    continue;
                if (is_joint) {
                    joint.write_llrs((T *)job.joint_llr + frame * problem.cells * symbols->bits);
                    job.is_joint[frame] = 1;
                }
                Cx<T> *estimates = (Cx<T> *)problem.estimates + (frame + member) * problem.cells;
                for (Index a = 0; a < antennas; a++)
                    shape.layout.write(own[a].estimate, estimates + a * cells);
                write_precisions(problem.precisions, frame + member, own);
                job.taken[frame + member] = iteration;
                active ^= 1u << member;
            }
        }
        if (has_rivals && !discount_sure_streams(job, step, frame, distances, beliefs,
                                                 is_joint ? &joint : nullptr))
            return;
    }
}

}  // namespace

void EP_LOOP(const EpJob *job, Worker *worker, const void *any_step) {
    const AnyStep &step = *(const AnyStep *)any_step;
    job->is_double ? iterate<double>(*job, *worker, step) : iterate<float>(*job, *worker, step);
}
