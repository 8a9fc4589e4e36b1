// The linear step for any operator. Its two forms differ in how they find the filter's gain.
#include "detection/linear/gain_step.hpp"
#include "detection/linear/probed_step.hpp"

template <class T> static void run_ep_general(const EpJob &job, Worker &worker) {
    if (((const GeneralJob &)job).probes) return run_loop<T, ProbedStep<T>>(job, worker);
    run_loop<T, GainStep<T>>(job, worker);
}
DEFINE_KERNEL(ep_general, EpJob)
