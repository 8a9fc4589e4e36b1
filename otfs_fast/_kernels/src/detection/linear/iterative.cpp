// The linear step that builds no matrix: conjugate gradients on products with a channel on slots.
#include "detection/linear/cell_step.hpp"
#include "detection/linear/per_slot_step.hpp"
#include "detection/linear/pooled_step.hpp"

template <class T> static void run_ep_iterative(const EpJob &job, Worker &worker) {
    const Transform &map = job.transform;
    if (!(map.along_samples || map.along_slots || map.before || map.between || map.after ||
          map.call || job.joint_llr || job.are_streams_apart))
        return run_loop<T, PerSlotStep<T>>(job, worker);
    job.per_cell ? run_loop<T, CellStep<T>>(job, worker) : run_loop<T, PooledStep<T>>(job, worker);
}
DEFINE_KERNEL(ep_iterative, EpJob)
