// What EP's loop needs of a linear step. The loop is in loop.cpp, so that it is compiled once.
//
// A step has a `shape`, and two methods. `observe(frame, members)` takes in the received frames and
// their channels. `equalize(frame, beliefs, active, is_blind)` turns the `mean` and `variance` of
// each active member's beliefs into an unbiased `estimate` and its `precision`; with `is_blind`,
// every mean is zero. With no member active, only the precisions are wanted. It returns false if
// the call is to be given up.
#pragma once

#include "detection/linear/beliefs.hpp"

#define EP_LOOP OTFS_NAME(ep_loop, OTFS_VARIANT)
extern "C" void EP_LOOP(const EpJob *job, Worker *worker, const void *step);

namespace {

constexpr Ends NO_COLUMNS = {};

// Shares of the error that the estimates have anyway. EP's products may be wrong by the first,
// which adds 0.004 dB to it. LMMSE is a baseline, so its solves leave only the second, which adds
// 0.0004 dB.
constexpr double MODEL_ERROR = 1e-3, PRECISE_ERROR = 1e-4;

struct StepShape {
    CellLayout layout;
    Pooling pooling;
    bool is_real;                     // the step solves for real symbols
    Index members;                    // frames that it solves side by side
    Index antennas;                   // beliefs that a frame has
    const Ends *apart = &NO_COLUMNS;  // see Beliefs; it may change from frame to frame
    void *joint = nullptr;            // its JointMessages, if it can take antennas together
};

struct AnyStep {
    void *self;
    StepShape shape;
    void (*observe)(void *self, Index frame, int members);
    bool (*equalize)(void *self, Index frame, const void *beliefs, unsigned active, bool is_blind);
};

template <class T, class Step> void run_loop(const EpJob &job, Worker &worker) {
    const Symbols<T> symbols(worker, job.problem.alphabet);
    Step step(job, worker, symbols);
    const AnyStep any = {
        &step, step.shape,
        [](void *self, Index frame, int members) { ((Step *)self)->observe(frame, members); },
        [](void *self, Index frame, const void *beliefs, unsigned active, bool is_blind) {
            return ((Step *)self)->equalize(frame, (const Beliefs<T> *)beliefs, active, is_blind);
        }};
    EP_LOOP(&job, &worker, &any);
}

}  // namespace
