"""What a program written against an earlier release relies on.

The fixtures were recorded with those releases, from 0.3.0 on by `record_release.py`.
"""

import importlib
import inspect
import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from record_release import EPISODE_SEEDS, FLIGHT, PILOTS, ROLLOUT_SLOTS, is_readable, mean_reward, owner_of_attributes
from stable_baselines3 import PPO, SAC, TD3
from support import DATA, rollout

import baselines
import starris_env
from starris_env import Config, MultiUserConfig
from starris_lab.command.cli import build_parser

V1, RELEASE_0_2 = DATA / "v1", DATA / "release_0_2"
FULL_RECORDS = [DATA / "release_0_3", DATA / "release_0_4"]
RECORDS = {
    folder: json.loads((folder / "interface.json").read_text("utf-8")) for folder in (V1, RELEASE_0_2, *FULL_RECORDS)
}


def cases(key):
    """The folder, and the name or index, of each entry that a release recorded under this key."""
    found = []
    for folder, record in RECORDS.items():
        entries = record.get(key, {})
        for case in entries if isinstance(entries, dict) else range(len(entries)):
            found.append(pytest.param(folder, case, id=f"{folder.name}-{case}"))
    return found


def assert_plays_as_recorded(env, folder, index):
    """Returns the first `info` of the last episode."""
    with np.load(folder / "rollouts.npz") as stored:
        for name, space in (("observation", env.observation_space), ("action", env.action_space)):
            assert space == gym.spaces.Box(*stored[f"{index}_{name}_bounds"])
        for episode, seed in enumerate(EPISODE_SEEDS):
            observations, rewards, infos = rollout(env, seed, ROLLOUT_SLOTS)
            np.testing.assert_allclose(observations, stored[f"{index}_{episode}_observations"], rtol=1e-5, atol=1e-6)
            np.testing.assert_allclose(rewards, stored[f"{index}_{episode}_rewards"], rtol=1e-5, atol=1e-6)
    return infos[0]


def public(path):
    package, *names = path.split(".")
    found = importlib.import_module(package)
    assert names[0] in found.__all__
    for name in names:
        found = getattr(found, name)
    return found


@pytest.mark.parametrize(("folder", "path"), cases("names"))
def test_each_name_still_takes_its_arguments(folder, path):
    found, recorded = public(path), RECORDS[folder]["names"][path]
    if recorded is None:
        return
    parameters = inspect.signature(found.__init__ if inspect.isclass(found) else found).parameters
    positional = [name for name, each in parameters.items() if each.kind is each.POSITIONAL_OR_KEYWORD]
    assert positional[: len(recorded["positional"])] == recorded["positional"]
    assert set(recorded["keywords"]) <= set(parameters)
    required = {name for name, each in parameters.items() if each.default is each.empty and "VAR" not in each.kind.name}
    assert required <= set(recorded["required"])
    for name, default in recorded.get("defaults", {}).items():
        assert parameters[name].default == default, name
    if recorded.get("takes_any_keyword"):
        assert any(each.kind is each.VAR_KEYWORD for each in parameters.values())


@pytest.mark.parametrize(("folder", "name"), cases("attributes"))
def test_each_public_attribute_can_still_be_read(folder, name):
    owner = owner_of_attributes(name)
    assert not [each for each in RECORDS[folder]["attributes"][name] if not is_readable(owner, each)]


@pytest.mark.parametrize("recorded", RECORDS.values())
def test_the_methods_and_the_default_settings_are_the_same(recorded):
    assert list(baselines.METHODS[: len(recorded["methods"])]) == recorded["methods"]
    for key, kind in (("config", Config), ("multi_user_config", MultiUserConfig)):
        defaults = recorded.get("defaults", {}).get(kind.__name__) or recorded.get(key, {})
        assert defaults.items() <= json.loads(json.dumps(kind().to_dict())).items()


@pytest.mark.parametrize(("folder", "name"), cases("defaults"))
def test_a_config_takes_each_setting_at_its_recorded_default(folder, name):
    kind, defaults = getattr(starris_env, name), RECORDS[folder]["defaults"][name]
    together = kind(**defaults)
    for setting, value in defaults.items():
        alone = kind(**{setting: value})
        assert hasattr(alone, setting) and hasattr(together, setting), setting


def test_the_recorded_defaults_still_make_the_default_flight():
    defaults = RECORDS[DATA / "release_0_4"]["defaults"]["FlightConfig"]
    recorded_observations, recorded_rewards, _ = rollout(gym.make(FLIGHT, **defaults), 3, ROLLOUT_SLOTS)
    observations, rewards, _ = rollout(gym.make(FLIGHT), 3, ROLLOUT_SLOTS)
    np.testing.assert_array_equal(observations, recorded_observations)
    np.testing.assert_array_equal(rewards, recorded_rewards)


@pytest.mark.parametrize("recorded", RECORDS.values())
def test_each_flag_is_still_there(recorded):
    commands = build_parser()._subparsers._group_actions[0].choices
    for command, flags in recorded["flags"].items():
        assert set(flags) <= set(commands[command]._option_string_actions)


@pytest.mark.filterwarnings("ignore:.*no effect")
@pytest.mark.parametrize(("folder", "index"), cases("specs"))
def test_a_saved_spec_makes_its_env_with_the_same_spaces_and_rollouts(folder, index):
    env = gym.make(EnvSpec.from_json(RECORDS[folder]["specs"][index]))
    info = assert_plays_as_recorded(env, folder, index)
    assert list(info) == RECORDS[folder]["info"][index]


@pytest.mark.filterwarnings("ignore:.*no effect")
@pytest.mark.parametrize(("folder", "index"), cases("stored_configs"))
def test_a_stored_or_pickled_config_makes_the_same_link(folder, index):
    env_id = EnvSpec.from_json(RECORDS[folder]["specs"][index]).id
    stored = RECORDS[folder]["stored_configs"][index]
    kind = getattr(starris_env, stored["class"])
    pickled = pickle.loads((folder / "configs.pickle").read_bytes())[index]
    assert type(pickled) is kind
    for config in (kind(**stored["settings"]), pickled):
        assert_plays_as_recorded(gym.make(env_id, **config.to_dict()), folder, index)


def test_a_saved_spec_makes_the_native_vector_env():
    env = gym.make_vec(EnvSpec.from_json(RECORDS[V1]["specs"][0]), 2)
    with np.load(V1 / "rollouts.npz") as stored:
        np.testing.assert_allclose(env.reset(seed=10)[0][1], stored["0_0_observations"][0], rtol=1e-5)


@pytest.mark.parametrize(
    ("folder", "algorithm"), [(V1, PPO), (V1, SAC), (V1, TD3), (RELEASE_0_2, PPO), (RELEASE_0_2, TD3)]
)
def test_an_sb3_zip_acts_as_it_did_and_trains_on(folder, algorithm):
    settings = {} if folder == V1 else {"scenario": "multi-user", "joint": True}
    name, env = algorithm.__name__.lower(), gym.make("StarRIS-FD-v0", num_elements=12, **settings)
    model = algorithm.load(folder / "sb3" / f"{name}.zip", env=env)
    with np.load(folder / "sb3" / "actions.npz") as stored:
        np.testing.assert_allclose(
            model.predict(stored["observations"], deterministic=True)[0], stored[name], atol=1e-4
        )
    assert model.learn(32).num_timesteps == 32


@pytest.mark.parametrize(("folder", "case"), cases("baselines"))
def test_each_baseline_earns_what_it_did(folder, case):
    env_id, name = case.split()
    report = baselines.evaluate({"p": name}, env_id, episodes=2, max_episode_steps=2, sca_slots=0, num_elements=16)
    assert report.estimate("p", "reward").mean == pytest.approx(RECORDS[folder]["baselines"][case], abs=2e-3)


@pytest.mark.parametrize(("folder", "case"), cases("least_rewards"))
def test_each_baseline_earns_at_least_what_it_did(folder, case):
    recorded = RECORDS[folder]["least_rewards"][case]
    env_id, baseline = case.split()
    # On another processor a local search may end a little elsewhere, and a tracker takes another course.
    share = 0.1 if env_id == PILOTS else 0.01
    assert mean_reward(env_id, baseline) >= recorded - share * abs(recorded)


def test_pickled_values_open():
    config, channels, coefficients, solution, report = pickle.loads((V1 / "values.pickle").read_bytes())
    assert config == Config(snr_db=3) and channels.shape == (1, 2)
    np.testing.assert_array_equal(coefficients.reflect, solution.coefficients.reflect)
    assert "cophase" in str(report)
