"""The ray-traced site that comes with the package."""

import gymnasium as gym
import numpy as np
import pytest

from starris_env import example_trace, load_trace
from starris_env.envs.registration import IDS, MULTI_USER_ID
from starris_env.files.examples import FOLDER

MISFITS = ("StarRIS-FD-Mobile-v0", "StarRIS-Downlink-v0", "StarRIS-Flight-v0", "StarRIS-Own-v0")
MISFITS += ("StarRIS-FD-Pilots-v0", "StarRIS-FD-Blind-v0", "StarRIS-FD-Tracking-v0")


@pytest.fixture(scope="module")
def site():
    return load_trace(example_trace(MULTI_USER_ID))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("env_id", [name for name in IDS if name not in MISFITS])
def test_an_episode_plays_without_a_warning(env_id):
    env = gym.make(env_id, trace=example_trace(env_id))
    assert 0.1 < env.reset(seed=0)[0].std() < 3
    env.action_space.seed(0)
    steps = [env.step(env.action_space.sample()) for _ in range(10)]
    assert np.isfinite([step[1] for step in steps]).all()
    assert [step[3] for step in steps] == [False] * 9 + [True]


@pytest.mark.parametrize("env_id", [*MISFITS, "Pendulum-v1"])
def test_an_id_that_no_file_fits_is_refused_by_name(env_id):
    with pytest.raises(ValueError, match=env_id):
        example_trace(env_id)


def test_an_id_may_name_its_module():
    assert example_trace("starris_env:StarRIS-FD-v0") == example_trace()


@pytest.mark.parametrize("name", ["surface_to_users", "users_to_surface"])
def test_users_walk_with_continuous_phases(site, name):
    hop = getattr(site, name)
    turns = np.abs(np.angle((hop[:, 1:] * hop[:, :-1].conj()).sum(axis=-1)))
    fastest = 2 * np.pi * 1.4 * 0.01 / 0.125  # a slot's walk along the path, in radians
    assert 0.4 * fastest < np.median(turns) < np.quantile(turns, 0.95) < 1.2 * fastest


def test_the_hop_from_the_access_point_is_near_free_space():
    friis_db = 20 * np.log10(0.125 / (4 * np.pi * 50)) + 8 + 10 * np.log10(np.pi * np.cos(np.radians(30)))
    with np.load(example_trace(MULTI_USER_ID)) as file:
        assert 10 * np.log10(np.mean(np.abs(file["ap_to_surface"]) ** 2)) == pytest.approx(friis_db, abs=3)


def test_the_single_link_is_a_part_of_the_site(site):
    link = load_trace(example_trace())
    for name in ("ap_to_surface", "surface_to_ap", "surface_to_users", "users_to_surface", "ap_to_users", "ap_to_ap"):
        part = getattr(link, name)
        np.testing.assert_array_equal(part, getattr(site, name)[tuple(map(slice, part.shape))])


def test_the_files_are_small_and_credited():
    assert sum(path.stat().st_size for path in FOLDER.iterdir()) <= 2_000_000
    assert "OpenStreetMap" in (FOLDER / "README.md").read_text("utf-8")
