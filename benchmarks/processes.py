"""Independent tasks on all the cores, each in a new process, which gives its memory back."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor


def in_processes(task, items, workers=None, chunksize=1):
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    # With over one task each, Python's executor can hang.
    with ProcessPoolExecutor(
        workers or cores, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        yield from pool.map(task, items, chunksize=chunksize)
