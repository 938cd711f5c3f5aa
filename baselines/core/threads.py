"""Run a compiled solver over a batch on all cores, and torch on one."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager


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


class _TorchThreads:
    """Torch's number of threads, which each thread has for itself, and inherits from whichever set it last.

    So a thread that starts while another holds it at 1 cannot tell what to go back to. The first one's is kept for all.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders: list[int] = []  # threads, once for each `with` that they are in
        self._usual = 1

    def hold(self) -> None:
        import torch

        with self._lock:
            own = torch.get_num_threads()  # asking also makes the thread inherit now, and not after it has set 1
            if not self._holders:
                self._usual = own
            self._holders.append(threading.get_ident())
            torch.set_num_threads(1)

    def release(self) -> None:
        import torch

        with self._lock:
            self._holders.remove(threading.get_ident())
            if threading.get_ident() not in self._holders:
                torch.set_num_threads(self._usual)


_TORCH_THREADS = _TorchThreads()


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """Small networks gain nothing from more threads, and their results would depend on the number."""
    _TORCH_THREADS.hold()
    try:
        yield
    finally:
        _TORCH_THREADS.release()
