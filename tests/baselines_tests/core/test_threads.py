"""What belongs to the whole process is as it was, however threads overlap."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import torch

from baselines import solve
from baselines.core.threads import one_torch_thread
from starris_env.core.quiet import without_warnings


def overlapping(context, patience_s=10):
    """One thread enters, then another if it may, and the first leaves first."""
    first_is_in, second_is_in, first_is_out = (threading.Event() for _ in range(3))

    def first():
        with context():
            first_is_in.set()
            second_is_in.wait(patience_s)
        first_is_out.set()

    def second():
        first_is_in.wait()
        with context():
            second_is_in.set()
            first_is_out.wait()

    with ThreadPoolExecutor(2) as pool:
        for task in [pool.submit(first), pool.submit(second)]:
            task.result()


def test_torchs_number_of_threads_comes_back():
    usual = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        with one_torch_thread():
            with one_torch_thread():
                pass
            assert torch.get_num_threads() == 1
        overlapping(one_torch_thread)
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(torch.get_num_threads).result() == torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(usual)


def test_the_filters_of_warnings_come_back():
    before = list(warnings.filters)
    overlapping(without_warnings, patience_s=0.05)
    assert warnings.filters == before


def test_a_solver_never_changes_torchs_default_dtype():
    seen = set()

    def least(link):
        seen.add(torch.get_default_dtype())
        return link.xp.min(link.rates, axis=-1)

    link = gym.make("StarRIS-Downlink-v0", objective=least, num_elements=4).unwrapped
    link.reset(seed=0)
    solve(link.channels, "multistart", config=link.config, effort="draft")
    assert seen == {torch.float32}
