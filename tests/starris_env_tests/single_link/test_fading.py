"""The channels against their theory."""

import numpy as np
import pytest
from scipy import special, stats
from support import DATA, make, same_channels

from starris_env import Config, StarRISVectorEnv, load_trace, record_trace
from starris_env.propagation import draws
from starris_env.propagation.nakagami import gain, gain_table
from starris_env.propagation.processes import GaussMarkov, Jakes
from starris_env.single_link.geometry import Geometry

KEYS = draws.seed_keys(range(200))


def batch(slots=1, envs=4000, **settings):
    """True channels, one batch for each slot."""
    env = StarRISVectorEnv(envs, None, **{"num_elements": 1, "qos_kappa": 0} | settings)
    env.reset(seed=0)
    played = [env.channels]
    for _ in range(slots - 1):
        env.step(np.zeros(env.action_space.shape, np.float32))
        played.append(env.channels)
    return played


def path(process, slots, direction=1):
    process.start(KEYS, direction)
    values = []
    for slot in range(slots):
        if slot:
            process.move(direction * slot)
        values.append(process.value[:, 0] + 1j * process.value[:, 1])
    return np.array(values)


def test_draws_are_box_muller_of_splitmix64():
    def mix(key, index):
        x = (key + (index + 1) * 0x9E3779B97F4A7C15) % 2**64
        x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
        return x ^ x >> 31

    assert mix(0, 0) == 0xE220A8397B1DCDAF  # the generator's published first output
    bits = [mix(mix(12345, -3), j) for j in range(2000)]
    expected = [np.sqrt(-np.log(((b >> 33) + 0.5) / 2**31)) * np.exp(2j * np.pi * (b % 2**32) / 2**32) for b in bits]
    real, imag = draws.normals(np.array([12345], np.uint64), -3, 2000)[0]
    np.testing.assert_allclose(real + 1j * imag, expected, atol=1e-5)


@pytest.mark.parametrize("shape", [0.5, 0.75, 1, 2.5, 4, 300])
def test_table_is_the_nakagami_quantile(shape):
    powers = np.geomspace(1e-9, 20, 300).astype(np.float32)
    envelopes = [gain(gain_table(shape), power) * np.sqrt(power) for power in powers]
    np.testing.assert_allclose(envelopes, stats.nakagami.ppf(-np.expm1(-powers.astype(float)), shape), rtol=1e-4)


@pytest.mark.parametrize("fading", ["gauss-markov", "jakes", "independent"])
@pytest.mark.parametrize("shape", [0.5, 1.7, 4])
def test_envelope_and_phase_are_stationary_nakagami(fading, shape):
    played = batch(30, fading=fading, nakagami_direct=shape)
    power = 10**1.5 * shape * 10 ** ((85 - 42 - 35 * 2) / 10)
    for slot in (played[0], played[-1]):
        assert stats.kstest(abs(slot.direct), stats.nakagami(shape, scale=np.sqrt(power)).cdf).pvalue > 1e-3
        assert stats.kstest(np.angle(slot.direct), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 1e-3


def test_cascades_are_products_of_the_papers_links():
    slot, rng = batch(num_elements=16)[0], np.random.default_rng(0)

    def link(shape, distance_m):
        power = shape * 10 ** ((85 - 42) / 10) * distance_m**-3.5
        return stats.nakagami.rvs(shape, scale=np.sqrt(power), size=64_000, random_state=rng)

    g_d, g_u, v, u, snr = link(4, 80), link(4, 80), link(2, 30), link(3, 20), 10**1.5
    expected = [v * g_d * np.sqrt(snr), v * u * np.sqrt(snr / 2), g_u * u * np.sqrt(snr / 2)]
    found = [abs(part).ravel() for part in (slot.downlink, slot.interference, slot.uplink)]
    for ours, theirs in zip(found, expected, strict=True):
        assert stats.ks_2samp(ours, theirs).pvalue > 1e-3
    np.testing.assert_allclose(np.corrcoef(found), np.corrcoef(expected), atol=0.02)  # they share v and u
    assert abs(np.corrcoef(abs(slot.uplink[:, 0]), abs(slot.uplink[:, 1]))[0, 1]) < 0.06
    assert stats.kstest(slot.self_interference, stats.expon(scale=snr / 100).cdf).pvalue > 1e-3


@pytest.mark.parametrize("direction", [1, -1])
def test_correlation_at_every_lag(direction):
    cycles, lags = np.full(100, 0.1), np.arange(40)
    theories = {GaussMarkov: special.j0(0.2 * np.pi) ** lags, Jakes: special.j0(0.2 * np.pi * lags)}
    for process, theory in theories.items():
        values = path(process(cycles), 40, direction)
        np.testing.assert_allclose((values * values[0].conj()).mean(axis=(1, 2)), theory, atol=0.03)


@pytest.mark.parametrize("process", [GaussMarkov, Jakes])
def test_the_past_joins_the_future(process):
    before, after = (path(process(np.full(100, 0.1)), 2, direction)[1] for direction in (-1, 1))
    theory = special.j0(0.4 * np.pi) if process is Jakes else special.j0(0.2 * np.pi) ** 2
    assert np.mean(after * before.conj()) == pytest.approx(theory, abs=0.03)


@pytest.mark.parametrize(
    ("settings", "doppler_hz"),
    [({}, 10), ({"doppler_hz": 25}, 25), ({"doppler_hz": 0}, 0), ({"user_speeds_mps": (2, 0), "roam_m": 0.1}, 20)],
)
def test_doppler_sets_the_slot_correlation(settings, doppler_hz):
    first, second = (slot.direct for slot in batch(2, **settings))
    correlation = np.vdot(first, second) / np.vdot(first, first)
    assert correlation == pytest.approx(special.j0(2 * np.pi * doppler_hz * 0.01), abs=0.035)


def test_independent_slots_are_uncorrelated():
    first, second = (slot.direct for slot in batch(2, fading="independent"))
    assert abs(np.vdot(first, second) / np.vdot(first, first)) < 0.05


def test_rician_links_keep_their_power_and_follow_rice():
    k, rng = 10**0.6, np.random.default_rng(0)
    downlink = batch(num_elements=4, rician_k_db=6)[0].downlink.ravel()
    links = stats.rice.rvs(np.sqrt(2 * k), scale=np.sqrt(0.5 / (k + 1)), size=(2, 16_000), random_state=rng)
    rayleigh_power = np.mean(abs(batch(num_elements=16)[0].downlink) ** 2)
    assert stats.ks_2samp(abs(downlink) / np.sqrt(rayleigh_power), links.prod(axis=0)).pvalue > 1e-3


def test_a_share_of_the_episodes_is_rician_and_the_rest_unchanged():
    kinds = ({"rician_k_db": 20, "rician_share": 0.3}, {"rician_k_db": 20}, {})
    mixed, rician, plain = (batch(2, **settings)[1].uplink[:, 0] for settings in kinds)
    assert ((mixed == rician) ^ (mixed == plain)).all()
    assert stats.binomtest(int((mixed == rician).sum()), len(mixed), 0.3).pvalue > 1e-3


def test_line_of_sight_is_the_far_field_of_a_planar_array():
    downlink, interference = batch(envs=1, num_elements=6, array_columns=3, rician_k_db=100)[0][0].arrays()[1:3]
    half = np.arccos((80**2 + 30**2 - 100**2) / (2 * 80 * 30)) / 2
    elements = np.array([(0, column / 2, row / 2) for row in range(2) for column in range(3)])  # in wavelengths

    def phases(azimuth):
        down = np.radians(-10)
        far = 1e7 * np.array([np.cos(down) * np.cos(azimuth), np.cos(down) * np.sin(azimuth), np.sin(down)])
        return np.exp(-2j * np.pi * (np.linalg.norm(far - elements, axis=1) - 1e7))

    np.testing.assert_allclose(downlink / downlink[0], phases(half) * phases(-half), atol=1e-3)
    np.testing.assert_allclose(interference / interference[0], phases(-half) * phases(np.radians(150)), atol=1e-3)


def test_users_keep_their_speed_and_their_side():
    geometry = Geometry(Config(user_speeds_mps=(30, 10), roam_m=12))
    geometry.start(KEYS)
    positions = np.array([geometry.positions(slot) for slot in range(-50, 500)])
    assert (positions[..., 1, 0] > 1).all() and (positions[..., 2, 0] < -1).all()
    steps = np.linalg.norm(np.diff(positions, axis=0), axis=-1)
    np.testing.assert_allclose(np.median(steps, axis=(0, 1)), [0, 0.3, 0.1], atol=1e-9)
    assert (steps <= np.array([0, 0.3, 0.1]) + 1e-9).all()


def test_path_loss_follows_the_users():
    env = make(user_speeds_mps=(50, 80), rician_k_db=100, num_elements=2, qos_kappa=0).unwrapped
    env.reset(seed=3)
    for _ in range(30):
        env.step(np.zeros(8))
        _, user1_m, user2_m = np.linalg.norm(env.simulator.source.positions[0], axis=-1)
        power = 10**1.5 / 2 * 2 * 3 * 10 ** (2 * 4.3) * (user1_m * user2_m) ** -3.5
        np.testing.assert_allclose(abs(env.channels.interference) ** 2, power, rtol=1e-3)


def test_each_episode_draws_its_snr_and_shows_it():
    drawn, fixed = (StarRISVectorEnv(500, num_elements=16, **more) for more in ({"snr_range_db": (5, 25)}, {}))
    observations, plain = drawn.reset(seed=0)[0], fixed.reset(seed=0)[0]
    snr_db = 10 * observations[:, -1]
    assert stats.kstest(snr_db, stats.uniform(5, 20).cdf).pvalue > 1e-3
    gains = 10 ** ((snr_db[:, None] - 15) / 20)
    np.testing.assert_allclose(drawn.channels.uplink, fixed.channels.uplink * gains, rtol=1e-5)
    np.testing.assert_allclose(observations[:, :-1], plain, rtol=1e-5)
    np.testing.assert_allclose(drawn.min_rates[:, 1], np.log2(1 + 0.05 * 10 ** (snr_db / 10)), rtol=1e-5)
    same_channels(drawn.decode_observation(observations), drawn.channels, rtol=1e-5)
    assert (drawn.reset()[0][:, -1] != observations[:, -1]).all()


@pytest.mark.parametrize("name", ["FD", "FD-Mobile"])
def test_seeded_channels_are_frozen(name):
    """A change here needs new env ids. The files are `starris export --seed 7 --episodes 2 --slots 3` at M = 2."""
    trace = record_trace(f"StarRIS-{name}-v0", episodes=2, slots=3, seed=7, num_elements=2, qos_kappa=0)
    same_channels(trace, load_trace(DATA / "v1" / f"{name}.npz"), rtol=1e-5)
