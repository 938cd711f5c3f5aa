"""The paper's baselines."""

import cvxpy as cp
import numpy as np
import pytest
from slots import KINDS, gaussian, random_slot, reference_slots
from support import assert_legal

from baselines import SolverError, solve
from baselines.paper import cone_programmes as programmes
from baselines.paper.cone_programmes import FramedSlot, Minorant
from starris_env import Channels, Coefficients, rates, record_trace

SLOTS = reference_slots()
DEFAULT = [slot for slot in SLOTS if slot.kind == "default"]
CEILINGS = {
    "sca-es": ("es", "es_optimum", 0.995),
    "sca-ms": ("ms", "ms_upper_bound", 0.95),
    "conventional": ("ms", "ms_upper_bound", 0.85),
    "hd": ("ts", "hd_optimum", 0.9999),
    "cophase": ("es", "es_optimum", 0),
    "random": ("es", "es_optimum", 0),
}


@pytest.mark.parametrize("method", CEILINGS)
def test_reference_slots(method):
    protocol, key, share = CEILINGS[method]
    shares = []
    for slot in SLOTS:
        found, ceiling = solve(slot.channels, method, **slot.goal), getattr(slot, key)
        assert_legal(found.coefficients, protocol)
        assert found.weighted_sum_rate <= (ceiling or 0) + 2e-4
        if found.feasible:
            assert ceiling is not None and (found.rates >= np.array(slot.min_rates) - 1e-6).all()
            np.testing.assert_allclose(found.rates, rates(slot.channels, found.coefficients), atol=1e-12)
        else:
            assert not found.rates.any() and found.weighted_sum_rate == 0
        if method in ("sca-es", "hd"):
            assert found.feasible == (ceiling is not None)
        if method == "hd":
            assert found.weighted_sum_rate == pytest.approx(ceiling or 0, abs=1e-3)
        if slot.kind == "default":
            shares.append(found.weighted_sum_rate / ceiling)
    assert np.mean(shares) >= share


@pytest.mark.parametrize("scale", [0.03, 1, 30])
def test_bounds_touch_the_rates_and_never_pass_them(scale):
    rng = np.random.default_rng(0)
    for _ in range(50):
        (h, z), q, direct = scale * rng.random((2, 5)), scale * gaussian(rng, 5), scale * rng.random()
        slot, channels = FramedSlot(np.array([h, z, q.real, q.imag]), direct, None, None), Channels(direct, h, q, z)
        centre = rng.uniform(-0.5, 0.5, (3, 5))
        centre[0] = abs(centre[0])
        bound = Minorant.at(slot, centre)
        for distance in (0, 1e-5, 0.1, 1):
            point = centre + distance * rng.normal(size=(3, 5))
            offsets = bound.scales * (slot.sums(point) - bound.centre)
            value = (bound.rates + np.add.reduceat(bound.slopes * offsets - offsets**2, [0, 3])) / np.log(2)
            gap = rates(channels, Coefficients(point[0], point[1] + 1j * point[2])) - value
            assert (gap >= -1e-10).all() and (gap <= 1e-10 + 200 * (scale * distance) ** 2).all()


@pytest.mark.parametrize("start", ["cophase", "random"])
def test_es_objective_never_falls(start):
    for slot in DEFAULT[:4]:
        found = solve(slot.channels, "sca-es", start=start, **slot.goal)
        assert (np.diff(found.history) >= 0).all() and found.history[-1] > 1.1 * found.history[0]
        assert found.history[-1] == pytest.approx(found.weighted_sum_rate)
        assert found.history[-1] - found.history[-2] <= 1e-3 * found.history[-2]  # the paper's rule stopped it


def test_programmes_compile_once_for_a_size():
    programmes.step.cache_clear()
    found = solve(record_trace(episodes=2, slots=2, num_elements=20), "sca-es")
    assert found.rates.shape == (2, 2, 2) and len(found.history) == 4
    assert programmes.step.cache_info().misses == 1 and programmes.step(20, False).problem.is_dpp()


def test_conventional_modes_are_fixed():
    for options, reflecting in (({}, 32), ({"num_reflecting": 50}, 50), ({"num_reflecting": 64}, 64)):
        found = solve(DEFAULT[0].channels, "conventional", **options).coefficients
        np.testing.assert_allclose(abs(found.reflect), np.arange(64) < reflecting)


def test_cophasing_adds_every_path_in_phase():
    slot = random_slot(np.random.default_rng(0), KINDS[0], 9, 10)
    found = solve(slot, "cophase").coefficients
    assert abs(slot.direct + found.reflect @ slot.downlink) == pytest.approx(
        abs(slot.direct) + abs(slot.downlink).sum() / 2**0.5
    )
    assert found.transmit @ slot.uplink == pytest.approx(abs(slot.uplink).sum() / 2**0.5)


def test_a_numerical_failure_is_not_infeasibility(monkeypatch):
    def fail(*args, **kwargs):
        raise cp.SolverError

    monkeypatch.setattr(cp.Problem, "solve", fail)
    with pytest.raises(SolverError, match="Clarabel"):
        solve(DEFAULT[0].channels, "sca-es", **DEFAULT[0].goal)


@pytest.mark.parametrize(
    ("method", "keywords", "message"),
    [
        ("sca_es", {}, "did you mean 'sca-es'"),
        ("sca-es", {"strat": "random"}, "did you mean 'start'"),
        ("sca-es", {"certify": True}, "proves no bound"),
        ("hd", {"weights": (2, -1)}, r"weights\[1\] is negative"),
        ("hd", {"min_rates": (1, np.nan)}, r"min_rates\[1\] is nan"),
        ("hd", {"min_rates": (1, 2, 3)}, "min_rates has shape"),
        ("conventional", {"num_reflecting": 65}, "num_reflecting"),
    ],
)
def test_bad_arguments_are_named(method, keywords, message):
    with pytest.raises(ValueError, match=message):
        solve(DEFAULT[0].channels, method, **keywords)
