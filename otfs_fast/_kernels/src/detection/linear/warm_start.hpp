// Starts each of EP's solves from the one before, for one transmit antenna and one ridge.
//
// If cells did not interfere, the step from the priors m would be u = (b - p m) / (p + ridge), with
// p a cell's power and b its matched filter's output. So the last solve gives b = p m + (p + ridge)
// u, an output from which the interference has been removed as far as it was known. That predicts
// the next u for new priors, and the gradients are left only what the interference has changed by.
#pragma once

#include "detection/linear/slot_step.hpp"

namespace {

template <class T> class WarmStart {
    using V = Vec<T>;
    using C = CVec<T>;
    SlotStep<T> &step;
    const Index size;  // 0 if it is never used
    C *const matched, *const guess;
    bool has_solved = false;

  public:
    bool is_on = false;  // in this frame

    WarmStart(Worker &worker, SlotStep<T> &step)
        : step(step),
          size(step.n_tx == 1 && !step.is_precise && step.job.iterations > 2 ? step.system.size
                                                                             : 0),
          matched(allocate<C>(worker, size)),
          guess(allocate<C>(worker, size)) {}

    void select(bool is_wanted) { is_on = is_wanted && size, has_solved = false; }

    // In place of `SlotStep::set_right_side`.
    void set_right_side(bool is_blind) const {
        const V *powers = step.system.cell_powers(), *weights = step.system.cell_weights();
        C *__restrict b = matched, *__restrict u = guess, *__restrict means = step.priors->data;
        const Index count = size;
        if (!has_solved) {
            for (Index i = 0; i < count; i++) b[i] = is_blind ? C{} : means[i] * powers[i];
            return step.set_right_side(is_blind);
        }
        for (Index i = 0; i < count; i++)
            means[i] += u[i] = (b[i] - means[i] * powers[i]) * weights[i];
        step.set_right_side(false);
        C *__restrict residual = step.gradients.residual;
        const V ridge = step.system.ridges[0];
        for (Index i = 0; i < count; i++) residual[i] -= u[i] * ridge;
    }

    // After the solve, it adds the guess back.
    void conclude() {
        const V *powers = step.system.cell_powers(), ridge = step.system.ridges[0];
        C *__restrict b = matched, *__restrict solution = step.gradients.solution;
        const C *u = has_solved ? guess : nullptr;
        for (Index i = 0, count = size; i < count; i++) {
            b[i] += solution[i] * (powers[i] + ridge);
            if (u) solution[i] += u[i];
        }
        has_solved = true;
    }
};

}  // namespace
