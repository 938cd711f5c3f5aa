"""Training behind `Assisted`, and what becomes of its agents."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import Discrete
from learning import over_seeds
from own_systems import CELLS, ID, power
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import VecNormalize
from support import DATA

import agents
import baselines
from agents.training import loop
from agents.training.assisted_learner import TrainingReward
from agents.training.runs import Run
from starris_env import MultiUserChannels

DOWN, FLIGHT = "StarRIS-Downlink-v0", "StarRIS-Flight-v0"
# The best power is far below the full one, so the zero action earns little.
THRIFTY = {"objective": "energy-efficiency", "joint": True, "num_elements": 4, "min_rates": 0, "ap_power_dbm": 45}
THRIFTY |= {"downlink_sides": (0, 1)}


def small_run(env_id, settings, algo, steps, seed=0, **recipe):
    run = Run.plan(env_id, settings, algo, "assisted", seed, steps)
    run.recipe.update(recipe)
    if "learning_starts" in run.recipe["sb3"]:
        run.recipe["sb3"]["learning_starts"] = 256
    return run


def rewards(policies, env_id, **settings):
    report = baselines.evaluate(policies, env_id, episodes=64, max_episode_steps=1, score=False, **settings)
    return [report.estimate(label, "reward").mean for label in policies]


@over_seeds
@pytest.mark.parametrize(("algo", "steps"), [("ppo", 4096), ("sac", 2048), ("ddpg", 1536)])
def test_it_learns_to_spare_power(algo, steps, seed, tmp_path):
    agent = loop.execute(tmp_path, small_run(DOWN, THRIFTY, algo, steps, seed))
    learned, zero = rewards({"agent": agent, "zero": "zero-action"}, DOWN, **THRIFTY)
    assert learned > 1.5 * zero


def two_paths(draw):
    return {"paths": draw.fading(2)}


def chosen_path(link):
    return link.xp.sum(link.controls["path"] * link.xp.log2(1 + 10 * power(link.channels["paths"])), axis=-1)[..., None]


SELECTION = {"channel_model": two_paths, "rates": chosen_path, "controls": {"path": Discrete(2)}}
SELECTION |= {"num_elements": 1, "protocol": "off"}


@over_seeds
def test_dqn_learns_to_pick_the_stronger_path(seed, tmp_path):
    agent = loop.execute(tmp_path, small_run(ID, SELECTION, "dqn", 1024, seed))
    learned, fixed, best = rewards({"agent": agent, "zero": "zero-action", "best": "no-surface"}, ID, **SELECTION)
    assert learned - fixed > 0.8 * (best - fixed) > 0
    assert agents.load(tmp_path).policy.action_space == Discrete(2)


@pytest.mark.parametrize("algo", ["ppo", "td3"])
def test_a_resumed_run_ends_like_an_unbroken_one(algo, tmp_path, monkeypatch):
    run = small_run(DOWN, THRIFTY, algo, 512, round_steps=256, num_envs=16)
    whole = loop.execute(tmp_path / "whole", run)
    write = loop.write_checkpoint

    def stop_after_one_round(path, tensors, document):
        write(path, tensors, document)
        if len(document["curve"]) == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(loop, "write_checkpoint", stop_after_one_round)
        loop.execute(tmp_path / "broken", run)
    resumed = loop.execute(tmp_path / "broken", run, resume=True)
    curves = [[point["reward"] for point in each.info["training"]["curve"]] for each in (whole, resumed)]
    assert curves[0] == curves[1] and curves[0][2] != curves[0][1]


def test_the_flights_shaping_changes_each_total_by_one_constant():
    slots = 3
    batch = baselines.make_assisted_vec_env(FLIGHT, 4, seed=0, flight_slots=slots, num_elements=8)
    shaped = TrainingReward(batch)
    shaped.reset()
    for _ in range(2):
        steps = [shaped.step(np.full((4, 8), 0.1)) for _ in range(slots)]
        paid = np.array([info["episode"]["r"] for info in steps[-1][3]])
        np.testing.assert_allclose(sum(step[1] for step in steps) - paid, -2.2 * slots, rtol=1e-5)


def test_the_command_trains_and_scores_a_flight(tmp_path, starris):
    flight = "--env", FLIGHT, "--flight-slots", 2, "--num-elements", 4
    training = "--policy", "assisted", "--algo", "sac", "--steps", 64, "--chooses", "velocity", "turn"
    status, _, errors = starris("train", *flight, *training, "--out", tmp_path)
    assert status == 0, errors
    assert "--chooses velocity turn" in agents.load(tmp_path).info["training"]["command"]
    status, table, errors = starris("evaluate", tmp_path, "--episodes", 1)
    assert status == 0 and "zero-action" in table and "greedy" in table, errors


def test_a_model_of_ones_own_is_saved_and_plays_the_link(tmp_path):
    env = baselines.Assisted(gym.make(DOWN, **THRIFTY))
    model = SAC("MlpPolicy", env, buffer_size=1, seed=0)
    agents.save(model, tmp_path)
    seen, _ = env.reset(seed=0)
    action = model.predict(seen, deterministic=True)[0]
    reward = env.step(action)[1]
    for agent in (agents.load(tmp_path), agents.load(tmp_path, env)):
        np.testing.assert_array_equal(agent.predict(seen)[0], action)
        observation, _ = env.unwrapped.reset(seed=0)
        assert env.unwrapped.step(agent.predict(observation)[0])[1] == reward
    with pytest.raises(ValueError, match="2 users"):
        agents.load(tmp_path, gym.make(DOWN, **THRIFTY | {"downlink_sides": (0, 1, 1)}))
    with pytest.raises(ValueError, match="assisted agent cannot be exported"):
        agents.export_onnx(model, tmp_path / "agent.onnx")


def test_a_wrapper_outside_it_keeps_its_place_in_a_saved_agent(tmp_path):
    def halved(env):
        return gym.wrappers.TransformAction(env, lambda action: action / 2 - 0.3, None)

    link = gym.make(DOWN, max_episode_steps=1, **THRIFTY)
    env = halved(baselines.Assisted(link))
    model = PPO("MlpPolicy", env, seed=0)
    with pytest.warns(UserWarning, match="cannot be saved"):
        agents.save(model, tmp_path)
    live, saved = baselines.evaluate({"live": model, "saved": agents.load(tmp_path, env)}, env, episodes=1).rows
    assert saved["reward"] == pytest.approx(live["reward"])
    with pytest.raises(ValueError, match="trained behind Assisted"):
        agents.load(tmp_path, halved(link))


def test_the_zero_action_chooses_what_the_agent_beside_it_does():
    link = {"objective": "sum-rate", "joint": True, "num_elements": 4, "min_rates": 0}
    idle = PPO("MlpPolicy", baselines.make_assisted_vec_env(DOWN, 1, chooses="power", **link))
    idle.policy.action_net.weight.data[:] = 0
    own, zero = rewards({"idle": idle, "zero": "zero-action"}, DOWN, **link)
    assert zero == pytest.approx(own) and zero > 1.1 * rewards({"zero": "zero-action"}, DOWN, **link)[0]


def test_the_command_scores_a_zip_with_its_statistics(tmp_path, starris):
    envs = VecNormalize(baselines.make_assisted_vec_env(DOWN, 2, num_elements=4))
    PPO("MlpPolicy", envs, n_steps=2, batch_size=4).learn(4).save(tmp_path / "model.zip")
    envs.save(tmp_path / "statistics.pkl")
    files = tmp_path / "model.zip", "--trust-zip", "--vecnormalize", tmp_path / "statistics.pkl"
    status, table, errors = starris(
        "evaluate", *files, "--env", DOWN, "--num-elements", 4, "--episodes", 1, "--slots", 1
    )
    assert status == 0 and "zero-action" in table, errors


class Dimmer:
    """A steered source, whose direct path is as strong as the last action asked."""

    def reset(self, rng):
        self.strength = 1.0
        return self.step()

    def steer(self, controls):
        self.strength = 1 + 9 * controls["light"][0]

    def step(self):
        return MultiUserChannels(ap_to_surface=np.ones((2, 1)), ap_to_users=[[self.strength]], downlink_sides=(0,))


@pytest.mark.filterwarnings("ignore")  # of the dark surface
def test_it_trains_on_a_steered_source_of_ones_own(tmp_path):
    link = {"channel_source": Dimmer(), "controls": {"light": 1}, "num_elements": 2, "num_antennas": 1}
    link |= {"downlink_sides": (0,), "min_rates": 0}
    agent = agents.train(tmp_path, DOWN, policy="assisted", steps=0, **link)
    report = baselines.evaluate({"": agent}, DOWN, episodes=1, max_episode_steps=2, **link)
    assert report.rows[0]["reward"] == pytest.approx(np.log2([2, 1 + 5.5**2]).mean(), rel=0.02)


def test_a_sweep_trains_behind_it(tmp_path, starris):
    (tmp_path / "sweep.toml").write_text(
        f"""
        env = "{DOWN}"
        episodes = 2
        slots = 1
        seeds = [0]
        score = false
        policy = [
          {{ label = "ours", train = {{ policy = "assisted", chooses = ["priorities"], steps = 0 }} }},
          {{ algorithm = "A2C", steps = 10, assisted = true, options = {{ num_envs = 2 }} }},
          {{ solver = "zero-action" }},
        ]
        config = {{ num_elements = 4, joint = true, min_rates = 0 }}
        """,
        "utf-8",
    )
    status, _, errors = starris("sweep", tmp_path / "sweep.toml", "--out", tmp_path / "out", "--workers", 1)
    assert status == 0, errors
    means = pd.read_csv(tmp_path / "out" / "results.csv").groupby("policy")["reward"].mean()
    np.testing.assert_allclose(means[["ours", "A2C"]], means["zero-action"], rtol=0.15)  # as neither has learned yet


def test_the_stored_assisted_agent_and_run_open():
    folder = DATA / "v5" / "assisted_run"
    with np.load(DATA / "v5" / "assisted_actions.npz") as stored:
        np.testing.assert_allclose(agents.load(folder).predict(stored["inputs"])[0], stored["actions"], atol=1e-5)
    assert loop.read_run(folder).chooses == ["priorities", "power"]


@pytest.mark.parametrize(
    ("env_id", "choices", "message"),
    [
        (DOWN, {"algo": "dqn", "policy": "assisted"}, "needs only discrete controls"),
        (DOWN, {"chooses": ["priorities"]}, "chooses goes with policy 'assisted'"),
        (DOWN, {"algo": "gradient", "policy": "assisted"}, "use ppo, sac or td3"),
        (ID, {"algo": "sac", "policy": "assisted", "chooses": ["serves"], "settings": CELLS}, "use dqn or ppo"),
        (FLIGHT, {}, "--policy assisted"),
        (DOWN, {"policy": "per-element", "settings": {"joint": True}}, "baselines.Assisted"),
        ("StarRIS-FD-Pilots-v0", {"policy": "assisted"}, "channels"),
    ],
)
def test_what_cannot_be_trained_is_refused_with_a_way_out(env_id, choices, message):
    with pytest.raises(ValueError, match=message):
        Run.plan(env_id, **choices)
