"""Run a compiled solver over a batch on all cores."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_all_cores(task: Callable[[slice], object], slots: int, slots_per_task: int) -> None:
    """Call `task` for each stretch of the slots. It must spend its time in kernels, which release the GIL."""
    parts = [slice(first, first + slots_per_task) for first in range(0, slots, slots_per_task)]
    if len(parts) == 1:
        task(parts[0])
    else:  # threads live only for this call, so a later fork inherits none
        with ThreadPoolExecutor(core_count()) as pool:
            list(pool.map(task, parts))
