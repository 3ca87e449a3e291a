"""Timing on a noisy machine: the contenders take turns, and each keeps its median."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from statistics import median


@contextmanager
def one_core() -> Iterator[None]:
    """Pin this thread, and the threads that it starts, to one core where the system allows it."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def seconds(task: Callable[[], object], clock: Callable[[], float] = time.process_time) -> float:
    started = clock()
    task()
    return clock() - started


def take_turns(
    tasks: dict[str, Callable[[], object]],
    rounds: int,
    clock: Callable[[], float] = time.process_time,
) -> dict[str, float]:
    """Each task's median seconds; by default, of CPU time."""
    times = [{name: seconds(task, clock) for name, task in tasks.items()} for _ in range(rounds)]
    return {name: median(found[name] for found in times) for name in tasks}
