"""The multi-user rates, on arrays and compiled, against the reference probes, the single link and theory."""

import numpy as np
import pytest
from slots import gaussian
from support import DATA

from starris_env import Coefficients, MultiUserChannels, rates, record_trace
from starris_env.multi_user.channels import HOPS, SIDES
from starris_env.multi_user.conversion import as_multi_user
from starris_env.multi_user.rates import fill_rates
from starris_env.surface.coefficients import FULL_DUPLEX


def compiled_rates(channels, surface, precoder=None, uplink_powers=None):
    """What `rates` gives for one slot or a row of them, from the kernels that an env steps with."""
    slots = channels if channels.shape else channels[None]
    (count,), downlink, uplink = slots.shape, len(slots.downlink_sides), len(slots.uplink_sides)

    def for_each_slot(values, shape, dtype):
        return np.array(np.broadcast_to(values, (count, *shape)), dtype, order="C")

    hops = [for_each_slot(hop, hop.shape[1:], complex) for hop in slots.arrays()]
    elements, antennas = slots.ap_to_surface.shape[1:]
    surfaces = for_each_slot(np.stack([surface.reflect, surface.transmit], axis=-1), (elements, 2), complex)
    shares = for_each_slot(FULL_DUPLEX if surface.downlink_share is None else surface.downlink_share, (), float)
    precoders = for_each_slot(0 if precoder is None else precoder, (antennas, downlink), complex)
    powers = for_each_slot(1 if uplink_powers is None else uplink_powers, (uplink,), float)
    found = np.empty((count, downlink + uplink))
    sides = slots.downlink_sides, slots.uplink_sides
    fill_rates(*hops, *sides, surfaces, shares, precoders, powers, precoder is None, found)
    return found if channels.shape else found[0]


on_both_paths = pytest.mark.parametrize("rates_of", [rates, compiled_rates])


def random_channels(rng, downlink_sides, uplink_sides, antennas=3, elements=5):
    sizes = {"M": elements, "N": antennas, "K": len(downlink_sides), "L": len(uplink_sides)}
    hops = {name: gaussian(rng, *(sizes[axis] for axis in axes)) for name, axes in HOPS.items()}
    return MultiUserChannels(**hops, downlink_sides=downlink_sides, uplink_sides=uplink_sides)


@on_both_paths
@pytest.mark.parametrize("path", sorted(DATA.glob("multiuser/*.npz")), ids=lambda path: path.stem)
def test_the_reference_probes(rates_of, path):
    with np.load(path) as case:
        channels = MultiUserChannels(**{name: case[name] for name in (*HOPS, *SIDES)})
        surface = Coefficients(*np.moveaxis(case["probe_surface"], -1, 0))
        design = {"precoder": case["probe_precoder"], "uplink_powers": case["probe_uplink_powers"]}
        np.testing.assert_allclose(rates_of(channels, surface, **design), case["probe_rates"], rtol=1e-6, atol=1e-9)
        np.testing.assert_allclose(rates_of(channels, surface), case["probe_rzf_rates"], rtol=1e-6, atol=1e-9)


@on_both_paths
@pytest.mark.parametrize("share", [None, 0.0, 0.3, 1.0])
def test_one_antenna_and_one_user_each_way_is_the_papers_link(rates_of, share):
    channels = record_trace(slots=6, num_elements=16)[0]
    surface = Coefficients(*gaussian(np.random.default_rng(0), 2, 6, 16), share)
    np.testing.assert_allclose(rates_of(as_multi_user(channels), surface), rates(channels, surface), rtol=1e-9)


@on_both_paths
def test_half_duplex_is_each_direction_alone_at_a_higher_power(rates_of):
    rng = np.random.default_rng(0)
    slot, surface = random_channels(rng, [0, 0], [1, 1]), gaussian(rng, 2, 5)
    downlink = {name: getattr(slot, name) / 0.3**0.5 for name in ("ap_to_surface", "ap_to_users")}
    uplink = {name: getattr(slot, name) / 0.7**0.5 for name in ("users_to_surface", "users_to_ap")}
    alone = (
        MultiUserChannels(**downlink, surface_to_users=slot.surface_to_users, downlink_sides=[0, 0]),
        MultiUserChannels(**uplink, surface_to_ap=slot.surface_to_ap, uplink_sides=[1, 1]),
    )
    expected = np.concatenate([rates(each, Coefficients(*surface)) for each in alone]) * [0.3, 0.3, 0.7, 0.7]
    np.testing.assert_allclose(rates_of(slot, Coefficients(*surface, 0.3)), expected)


@on_both_paths
@pytest.mark.parametrize("gain", [0, 1e-9, 1, 1e4, 1e9])
@pytest.mark.parametrize("users", [2, 5])
def test_collinear_users_at_extreme_gains_have_the_rate_of_a_shared_beam(rates_of, gain, users):
    slot = MultiUserChannels(
        ap_to_surface=np.full((4, 3), gain), surface_to_users=np.ones((users, 4)), downlink_sides=[0] * users
    )
    found = rates_of(slot, Coefficients(np.ones(4), np.zeros(4)))
    each = 3 * (4 * gain) ** 2 / users
    np.testing.assert_allclose(found, np.log1p(each / (1 + (users - 1) * each)) / np.log(2), rtol=1e-5)


def test_a_batch_is_indexed_like_the_single_links():
    rng = np.random.default_rng(0)
    slots = [random_channels(rng, [0, 1], []) for _ in range(3)]
    batch, surface = MultiUserChannels.stack(slots), Coefficients(*gaussian(rng, 2, 5))
    assert batch.shape == (3,) and batch[None, 1:].shape == (1, 2) and batch[0].users_to_surface.shape == (0, 5)
    np.testing.assert_array_equal(rates(batch, surface)[1], rates(slots[1], surface))
    with pytest.raises(ValueError, match="different sides"):
        MultiUserChannels.stack([slots[0], random_channels(rng, [0, 0], [])])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"surface_to_users": np.ones((5, 2))}, r"surface_to_users has shape \(5, 2\).*K = 2 downlink users"),
        ({"ap_to_users": np.ones((7, 2, 3))}, r"ap_to_users has shape \(7, 2, 3\), expected \(K, N\)"),
        ({"users_to_surface": np.ones((1, 5))}, "L = 0 uplink users, as in uplink_sides"),
        ({"downlink_sides": [0, 2]}, r"downlink_sides\[1\] is 2"),
        ({"downlink_sides": None}, "no users"),
        ({"ap_to_surface": None}, "no antennas"),
        ({"ap_to_ap": np.full((3, 3), np.nan)}, r"ap_to_ap\[0, 0\] is nan"),
    ],
)
def test_wrong_channels_are_named(change, message):
    given = {"ap_to_surface": np.ones((5, 3)), "surface_to_users": np.ones((2, 5)), "downlink_sides": [0, 1]}
    with pytest.raises(ValueError, match=message):
        MultiUserChannels(**given | change)


@pytest.mark.parametrize(
    ("share", "design", "message"),
    [
        (None, {"precoder": np.ones((3, 2))}, "norm 2.449"),
        (None, {"precoder": np.zeros((2, 3))}, r"expected \(..., 3, 2\)"),
        (None, {"uplink_powers": [1.5]}, "from 0 to 1"),
        (None, {"uplink_powers": [1, 1]}, "one for each uplink user"),
        (0.5, {}, "downlink_sides all 0"),
    ],
)
def test_a_wrong_design_is_named(share, design, message):
    slot = random_channels(np.random.default_rng(0), [0, 1], [1])
    with pytest.raises(ValueError, match=message):
        rates(slot, Coefficients(*np.ones((2, 5)), share), **design)
