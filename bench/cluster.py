"""The cost of one task on a loopback Dask cluster: python bench/cluster.py"""

import os
import pickle
import time

from distributed import Client, LocalCluster

import otfs_fast as of
from otfs_fast.simulation import workers
from otfs_fast.simulation.chain import Trial

TASKS = 1000

if __name__ == "__main__":
    link = of.preset("paper-detection", M=8, N=4)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        of.simulate(link, 10, frames=100, executor=client)
        # With a batch of 1, each task is then one tiny frame.
        workers.REMOTE_TASK_SECONDS = workers.TASK_SECONDS_PER_WORKER = 0
        start, before = time.perf_counter(), time.process_time()
        of.simulate(link, 10, frames=TASKS, executor=client, batch_size=1)
        wall, own = time.perf_counter() - start, time.process_time() - before
    print(f"{TASKS} near-empty tasks on {os.cpu_count()} cores: {wall / TASKS * 1e3:.1f} ms each,")
    print(f"of which client and scheduler (one process): {own / TASKS * 1e3:.1f} ms of CPU")
    print(f"A task sends {len(pickle.dumps(Trial(link, 10.0, 0, False)))} bytes of scenario")
