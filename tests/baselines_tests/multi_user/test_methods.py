"""What every multi-user method promises: legal designs, the same in any batch, on any input, and clear refusals."""

import numpy as np
import pytest
from slots import gaussian
from support import assert_legal

import baselines.core.threads
import baselines.multi_user.engines
from baselines import SolverError, solve
from baselines.multi_user.multistart.tournament import EFFORTS
from starris_env import Coefficients, MultiUserChannels, rates, record_trace
from starris_env.multi_user.channels import HOPS

FULL_DUPLEX = "StarRIS-FD-MultiUser-v0"
METHODS = {  # with the protocol of what each returns
    "multistart": ("multistart", {"effort": "medium"}, "es"),
    "multistart ms": ("multistart", {"effort": "medium", "protocol": "ms"}, "ms"),
    "wmmse": ("wmmse", {"iterations": 30}, "es"),
    "wmmse ms": ("wmmse", {"iterations": 30, "protocol": "ms"}, "ms"),
    "conventional": ("conventional", {"effort": "quick"}, "ms"),
    "hd": ("hd", {"effort": "quick"}, "ts"),
    "no-surface": ("no-surface", {"effort": "quick"}, "off"),
}


def drawn(slots=2, count=6, antennas=2, down=(0, 0), up=(1, 1), change=lambda name, hop: hop):
    rng, sizes = np.random.default_rng(0), {"M": count, "N": antennas, "K": len(down), "L": len(up)}
    hops = {name: change(name, gaussian(rng, slots, sizes[axes[0]], sizes[axes[1]])) for name, axes in HOPS.items()}
    return MultiUserChannels(**hops, downlink_sides=down, uplink_sides=up)


def without_odd_elements(name, hop):
    alive = np.arange(6) % 2 == 0
    return hop * (alive[:, None] if HOPS[name][0] == "M" else alive if HOPS[name][1] == "M" else 1)


DEGENERATE = {
    "all zero": {"change": lambda name, hop: 0 * hop},
    "dead elements": {"change": without_odd_elements},
    "dead user": {"change": lambda name, hop: hop * np.array([[0], [1]]) if HOPS[name][0] in "KL" else hop},
    "collinear": {"change": lambda name, hop: np.full_like(hop, 30)},
    "very high snr": {"change": lambda name, hop: 1e7 * hop},
    "collinear at very high snr": {"change": lambda name, hop: np.full_like(hop, 1e7)},
    "very low snr": {"change": lambda name, hop: 1e-30 * hop},
    "one of everything": {"count": 1, "antennas": 1, "down": (0,), "up": (1,)},
    "no uplink": {"down": (0, 1, 1), "up": ()},
    "no downlink": {"down": (), "up": (0, 1, 1)},
    "many users": {"down": (0,) * 12, "up": (1,) * 11, "slots": 1},
    "no slots": {"slots": 0},
}


def design_of(found):
    return found.coefficients.reflect, found.coefficients.transmit, found.precoder, found.uplink_powers, found.rates


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("kind", DEGENERATE)
def test_degenerate_channels_give_a_legal_design(kind, name, joint):
    channels, (method, options, protocol) = drawn(**DEGENERATE[kind]), METHODS[name]
    if method == "hd" and kind in ("no uplink", "no downlink"):
        with pytest.raises(ValueError, match="half duplex"):
            solve(channels, method)
        return
    favourite = np.eye(channels.num_users)[-1]
    for goal in ({}, {"weights": favourite, "min_rates": 0.5}):
        found = solve(channels, method, joint=joint, **goal, **options)
        assert all(np.isfinite(array).all() for array in design_of(found))
        assert (np.linalg.norm(found.precoder, axis=(1, 2)) <= 1 + 1e-9).all()
        assert ((found.uplink_powers >= 0) & (found.uplink_powers <= 1)).all()
        if protocol == "off":
            assert not found.coefficients.reflect.any() and not found.coefficients.transmit.any()
        else:
            assert_legal(found.coefficients, protocol)


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("name", METHODS)
def test_a_slot_is_solved_alike_in_any_batch_and_on_any_cores(name, joint, monkeypatch):
    channels, (method, options, _) = drawn(slots=7, count=19), METHODS[name]
    floors = np.linspace(0, 6, 7)[:, None].repeat(4, axis=1)  # from absent to out of reach

    def solved(part, cores):
        for module in (baselines.core.threads, baselines.multi_user.engines):
            monkeypatch.setattr(module, "core_count", lambda: cores)
        return design_of(solve(channels[part], method, min_rates=floors[part], joint=joint, **options))

    whole = solved(slice(None), 1)
    for part, cores in ((slice(None), 3), (slice(None, None, -1), 2), (3, 1), (6, 1)):
        for found, expected in zip(solved(part, cores), whole, strict=True):
            np.testing.assert_array_equal(found, expected[part])


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("effort", ["quick", "default"])
def test_binding_floors_survive_float32(effort, joint):
    channels, floors = record_trace(FULL_DUPLEX, episodes=6, slots=1), np.array([0, 4, 4, 4])
    found = solve(channels, "multistart", weights=(1, 0, 0, 0), min_rates=floors, effort=effort, joint=joint)
    assert found.feasible.all()
    assert np.median(found.rates[..., 1:]) < 4.03

    reflect, transmit, precoder = (array.astype(np.complex64) for array in design_of(found)[:3])
    controls = {"precoder": precoder, "uplink_powers": found.uplink_powers.astype(np.float32)} if joint else {}
    assert (rates(channels, Coefficients(reflect, transmit), **controls) >= floors - 1e-4).all()


def test_more_effort_earns_more():
    channels = record_trace(FULL_DUPLEX, episodes=8, slots=1)
    earned = [solve(channels, "multistart", effort=effort).weighted_sum_rate.mean() for effort in EFFORTS]
    assert (np.diff(earned) > -1e-5).all()
    earned = [solve(channels, "wmmse", iterations=budget).weighted_sum_rate.mean() for budget in (1, 10, 100)]
    assert (np.diff(earned) > 0).all()


@pytest.mark.parametrize(("method", "options"), [("multistart", {"effort": "draft"}), ("wmmse", {"iterations": 3})])
def test_the_seed_picks_the_starts(method, options):
    first, again, other = (solve(drawn(), method, seed=seed, **options).rates for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize(("asked", "reflecting"), [(None, 3), (0, 0), (1, 1), (5, 5)])
def test_the_conventional_surface_reflects_with_its_first_elements(asked, reflecting):
    found = solve(drawn(count=5), "conventional", num_reflecting=asked, min_rates=0.1)
    np.testing.assert_allclose(abs(found.coefficients.reflect), np.tile(np.arange(5) < reflecting, (2, 1)), atol=1e-12)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("multistart", {"effort": "fast"}, "effort is 'fast', expected one of draft, quick"),
        ("multistart", {"protocol": "ts"}, "protocol is 'ts'"),
        ("multistart", {"joint": "yes"}, "joint is 'yes'"),
        ("multistart", {"seed": -1}, "seed is -1"),
        ("wmmse", {"iterations": 0}, "iterations is 0"),
        ("conventional", {"num_reflecting": 7}, "num_reflecting is 7"),
        ("no-surface", {"effort": "fast"}, "effort is 'fast'"),
        ("hd", {}, "downlink_sides all 0 and uplink_sides all 1"),
    ],
)
def test_bad_options_are_refused_by_name(method, options, message):
    with pytest.raises(ValueError, match=message):
        solve(drawn(down=(0, 1)), method, **options)


@pytest.mark.parametrize("method", ["multistart", "wmmse"])
def test_overflow_is_an_error_and_not_a_result(method):
    with pytest.raises(SolverError, match="overflow in slot 0"):
        solve(drawn(slots=1, change=lambda name, hop: 1e200 * hop), method)
