"""The oracles against the reference file, brute force and their own symmetries."""

import dataclasses
import itertools
import multiprocessing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from slots import KINDS, gaussian, random_goal, random_slot, reference_slots
from support import assert_legal, make

import baselines
import starris_env
from baselines import OracleInfo, solve, solver_policy
from baselines.solving import catalogue
from starris_env import Channels, Coefficients, rates, record_trace

SLOTS = reference_slots()


@st.composite
def problems(draw, sizes=(1, 2, 3, 5, 8, 16, 100)):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    slot = random_slot(rng, draw(st.sampled_from(KINDS)), draw(st.sampled_from(sizes)), draw(st.floats(-20, 50)))
    return slot, random_goal(rng, slot), rng


def served(channels, coefficients, goal):
    found = rates(channels, coefficients)
    return (found @ goal["weights"]) * (found >= goal["min_rates"]).all(axis=-1)


def test_es_matches_the_reference_with_a_tight_proof():
    for slot in SLOTS:
        found = solve(slot.channels, "oracle-es", certify=True, **slot.goal)
        assert found.feasible == (slot.es_optimum is not None)
        assert found.weighted_sum_rate == pytest.approx(slot.es_optimum or 0, abs=2e-4)
        assert (slot.es_optimum or 0) - 1e-4 <= found.upper_bound <= found.weighted_sum_rate + 2e-3


def test_ms_is_close_to_the_reference_bound():
    shares = []
    for slot in SLOTS:
        found = solve(slot.channels, "oracle-ms", certify=True, **slot.goal)
        assert_legal(found.coefficients, "ms")
        assert found.weighted_sum_rate <= (slot.ms_upper_bound or 0) + 1e-4
        assert found.upper_bound <= (slot.ms_upper_bound or 0) + 2e-3
        if slot.kind == "default":
            assert found.upper_bound >= slot.ms_upper_bound - 1e-4
            shares.append(found.weighted_sum_rate / slot.ms_upper_bound)
    assert np.mean(shares) >= 0.997


def best_over_all_modes(slot, weights, rng):
    """Every pattern of modes with random phases, then BFGS from the most promising."""
    count, starts = slot.num_elements, []
    aligned = np.exp(1j * (np.angle(slot.direct) - np.angle(slot.downlink)))

    def value(phases, modes):
        transmit = modes * np.exp(1j * phases)
        return rates(slot, Coefficients(np.broadcast_to(aligned * (1 - modes), transmit.shape), transmit)) @ weights

    for modes in map(np.array, itertools.product((0, 1), repeat=count)):
        phases = rng.normal(size=(300, count)) * rng.uniform(0, 2, (300, 1)) - np.angle(slot.uplink)
        values = value(phases, modes)
        starts.append((values.max(), phases[values.argmax()], modes))
    starts.sort(key=lambda start: -start[0])
    return max(-minimize(lambda p, m: -value(p, m), phases, (modes,)).fun for _, phases, modes in starts[:6])


def test_ms_against_a_search_over_all_modes():
    rng, shares = np.random.default_rng(1), []
    for kind, count in itertools.product(KINDS, (1, 2, 3, 5, 8)):
        slot, weight = random_slot(rng, kind, count, rng.uniform(0, 25)), rng.uniform(0.1, 0.9)
        found = solve(slot, "oracle-ms", weights=(weight, 1 - weight), certify=True)
        brute = best_over_all_modes(slot, (weight, 1 - weight), rng)
        assert brute <= found.upper_bound + 1e-9
        shares.append(min(found.weighted_sum_rate / brute, 1))
    assert min(shares) > 0.995


@settings(max_examples=300)
@given(problems())
def test_nothing_beats_a_bound(problem):
    slot, goal, rng = problem
    es, ms = (solve(slot, method, certify=True, **goal) for method in ("oracle-es", "oracle-ms"))
    assert_legal(es.coefficients, "es")
    assert_legal(ms.coefficients, "ms")
    assert ms.weighted_sum_rate <= es.upper_bound + 1e-6 <= es.weighted_sum_rate + 2e-3
    noise = gaussian(rng, 2, 200, slot.num_elements) * np.geomspace(1e-4, 10, 200)[:, None]
    tried = noise + np.array([es.coefficients.reflect, es.coefficients.transmit])[:, None]
    assert served(slot, Coefficients(*tried / np.linalg.norm(tried, axis=0)), goal).max() <= es.upper_bound + 1e-9
    switched = tried / abs(tried) * (abs(tried) == abs(tried).max(axis=0))
    assert served(slot, Coefficients(*switched), goal).max() <= ms.upper_bound + 1e-9


@settings(max_examples=40)
@given(problems(sizes=(2, 8, 16)))
def test_no_solver_beats_a_bound(problem):
    slot, goal, _ = problem
    for oracle, methods in (("oracle-es", ("sca-es", "cophase")), ("oracle-ms", ("sca-ms", "conventional"))):
        bound = solve(slot, oracle, certify=True, **goal).upper_bound
        assert all(solve(slot, method, **goal).weighted_sum_rate <= bound + 1e-4 for method in methods)


@given(problems())
def test_permuting_and_turning_elements_changes_nothing(problem):
    slot, goal, rng = problem
    order = rng.permutation(slot.num_elements)
    first, second = np.exp(2j * np.pi * rng.random((2, slot.num_elements)))
    h, q, z = slot.downlink * first, slot.interference * second * 1j, slot.uplink * second
    other = Channels(-slot.direct, h[order], q[order], z[order], slot.self_interference)
    for method, tolerance in (("oracle-es", 2e-5), ("oracle-ms", 1e-3)):
        values = [solve(each, method, **goal).weighted_sum_rate for each in (slot, other)]
        assert values[0] == pytest.approx(values[1], rel=tolerance, abs=1e-9)


def test_empty_links():
    zero, one = np.zeros(3), np.ones(3)
    for method in ("oracle-es", "oracle-ms"):
        assert solve(Channels(0, zero, zero, zero), method, certify=True).upper_bound == 0
        assert solve(Channels(0, one, one, zero), method).weighted_sum_rate == pytest.approx(0.7 * np.log2(10))
        assert solve(Channels(0, zero, one, one), method).weighted_sum_rate == pytest.approx(0.3 * np.log2(10))


@pytest.mark.parametrize(
    "settings", [{}, {"protocol": "ms"}, {"snr_range_db": (-10, 30), "min_rates": (4, 4), "csi_history": 1}]
)
def test_one_slot_at_a_time_equals_solve(settings):
    env, optima = OracleInfo(make(num_elements=16, **settings)), []
    link = env.unwrapped
    method = f"oracle-{link.config.protocol}"
    policy = solver_policy(method, link.config)
    for seed in range(12):
        observation = env.reset(seed=seed)[0]
        expected = solve(link.channels, method, min_rates=link.min_rates)
        np.testing.assert_allclose(policy(observation), policy(observation[None])[0], atol=1e-6)
        optima.append(env.step(policy(observation))[4]["optimum"])
        assert optima[-1] == pytest.approx(expected.weighted_sum_rate)
    assert (0 in optima) == ("min_rates" in settings) and any(optima)
    with pytest.raises(ValueError, match="is nan"):
        policy(observation * np.float32("nan"))


def mean_optimum(seed):
    return solve(record_trace(episodes=2, seed=seed), "oracle-es").weighted_sum_rate.mean()


@pytest.mark.parametrize("method", ["oracle-es", "oracle-ms"])
def test_a_batch_equals_its_slots(method):
    trace, floors = record_trace(episodes=2), np.random.default_rng(0).uniform(6, 10, (2, 100, 2))
    batch = solve(trace, method, min_rates=floors)
    assert 0 < batch.feasible.mean() < 1
    for index in itertools.product(range(2), range(0, 100, 11)):
        assert solve(trace[index], method, min_rates=floors[index]).rates == pytest.approx(batch.rates[index])


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_forking_after_a_solve():
    expected = mean_optimum(0)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(mean_optimum, (0,)).get(120) == expected


def test_a_bound_below_the_surface_found_is_an_error(monkeypatch):
    (honest,) = catalogue.rows_of("oracle-es", "single-link")
    channels = starris_env.record_trace(slots=2)

    def broken(problem):
        answer = honest.function(problem)
        return answer._replace(upper_bound=0.999 * answer.upper_bound)

    monkeypatch.setattr(catalogue, "BASELINES", [dataclasses.replace(honest, function=broken)])
    with pytest.raises(baselines.SolverError, match="above its own bound"):
        baselines.solve(channels, "oracle-es", certify=True)
