"""The baselines, the score and the torch link on an own system."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from own_systems import CELLS, ID, SYSTEMS, power, stored_system

import agents
import baselines
from starris_env import Beams


@pytest.mark.parametrize("name", SYSTEMS)
def test_multistart_reaches_the_best_known_values_and_the_env_pays_them(name):
    envs, best = stored_system(name)
    found = baselines.solve(envs.channels, "multistart", config=envs.config)
    assert found.objective.mean() >= 0.995 * best.mean()
    paid = envs.step(envs.encode_action(found.coefficients, controls=found.controls))[1]
    np.testing.assert_allclose(paid, found.objective, rtol=1e-4)


def both_sides(draw):
    return {"cascades": draw.fading(2, draw.config.num_elements), "direct": draw.fading()}


def orthogonal_rates(link):
    """A user on each side, each on a band of its own. Only the first hears the access point directly."""
    xp, cascades = link.xp, link.channels["cascades"]
    front = link.channels["direct"] + xp.sum(cascades[..., 0, :] * link.reflect, axis=-1)
    back = xp.sum(cascades[..., 1, :] * link.transmit, axis=-1)
    return xp.log2(1 + power(xp.stack([front, back], axis=-1)))


def front_rate(link):
    return orthogonal_rates(link)[..., :1]


TWO_SIDES = {"num_elements": 4, "channel_model": both_sides, "rates": orthogonal_rates, "max_episode_steps": 1}


def test_each_baseline_earns_its_closed_form():
    names = ["multistart", "conventional", "random-phases", "no-surface", "random"]
    env = gym.make(ID, **TWO_SIDES)
    report = baselines.evaluate({name: name for name in names}, env, episodes=6)
    slots = [(env.reset(seed=seed), env.unwrapped.channels)[1] for seed in report.meta["env_seeds"]]
    direct = np.array([abs(slot["direct"]) for slot in slots])
    cascades = np.array([abs(slot["cascades"]) for slot in slots])
    halves = np.log2(1 + (direct + cascades[:, 0, :2].sum(axis=1)) ** 2) + np.log2(1 + cascades[:, 1, 2:].sum(1) ** 2)

    sums = {name: report.estimate(name, "sum_rate").mean for name in names}
    assert sums["conventional"] == pytest.approx(halves.mean(), rel=1e-4)
    assert sums["no-surface"] == pytest.approx(np.log2(1 + direct**2).mean(), rel=1e-4)
    assert sums["multistart"] > sums["conventional"] > sums["random-phases"] > sums["no-surface"]
    assert report.estimate("multistart").mean == pytest.approx(1, abs=1e-4)
    assert report.cells()[0][:3] == ["policy", "sum", "weighted"] and report.rows[0]["downlink_rate"] is None


@pytest.mark.filterwarnings("ignore:.*can only waste")
def test_no_baseline_spends_energy_on_a_side_that_the_functions_ignore():
    envs = gym.make_vec(ID, 2, **TWO_SIDES | {"rates": front_rate})
    envs.reset(seed=0)
    for name in ("conventional", "random-phases"):
        np.testing.assert_allclose(
            abs(baselines.solve(envs.channels, name, config=envs.config).coefficients.reflect), 1
        )


def test_it_plans_for_two_bits_as_brute_force_does():
    envs = gym.make_vec(ID, 4, **TWO_SIDES | {"rates": front_rate}, protocol="reflect", phase_bits=2)
    envs.reset(seed=0)
    surfaces = 1j ** np.indices((4,) * 4).reshape(4, -1)
    snr = abs(envs.channels["direct"][:, None] + envs.channels["cascades"][:, 0] @ surfaces).max(axis=1) ** 2
    found = baselines.solve(dict(envs.channels), "multistart", config=envs.config)
    np.testing.assert_allclose(found.objective, np.log2(1 + snr), rtol=1e-6)


def test_stale_channels_cost_score_and_get_a_note(tmp_path):
    report = baselines.evaluate({"it": "multistart"}, ID, episodes=4, csi_delay=1, doppler_hz=38, **TWO_SIDES)
    assert report.estimate("it").mean < 0.8 and "does not plan for csi_delay" in report.meta["notes"][0]
    for suffix in (".json", ".csv", ".tex"):
        report.save(tmp_path / f"report{suffix}")
    assert str(baselines.Report.load(tmp_path / "report.json")) == str(report)


def test_the_least_power_for_a_rate_in_any_unit():
    def rates(link):
        gain = power(link.xp.sum(link.channels["cascades"][..., 0, :] * link.reflect, axis=-1, keepdims=True))
        return 1e6 * link.xp.log2(1 + 100 * gain * power(link.controls["beam"]))

    own = {"rates": rates, "controls": {"beam": Beams(1)}, "protocol": "reflect"}
    goal = {
        "objective": lambda link: -power(link.controls["beam"][..., 0]),
        "constraints": lambda link: link.rates - 2e6,
    }
    envs = gym.make_vec(ID, 3, **TWO_SIDES | own | goal)
    envs.reset(seed=0)
    found = baselines.solve(envs.channels, "multistart", config=envs.config)
    np.testing.assert_allclose(-found.objective, 0.03 / abs(envs.channels["cascades"][:, 0]).sum(1) ** 2, rtol=0.01)


def test_the_torch_link_pays_what_the_env_pays_and_has_a_gradient_in_every_entry():
    envs = gym.make_vec(ID, 16, **CELLS | {"num_elements": 4}, phase_bits=3, lossy_amplitude=True, min_rates=0.5)
    observations = envs.reset(seed=0)[0]
    envs.action_space.seed(0)
    actions = torch.tensor(envs.action_space.sample(), requires_grad=True)
    rewards = agents.DifferentiableLink(envs)(observations, actions)
    np.testing.assert_allclose(rewards.detach(), envs.step(actions.detach().numpy())[1], atol=1e-4)
    rewards.sum().backward()
    assert actions.grad.abs().sum(0).min() > 0


def with_numpy(link):
    return np.asarray(abs(link.reflect + link.transmit))[..., :1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda env: baselines.evaluate({"it": "wmmse"}, env), "wmmse is no baseline for StarRIS-Own-v0"),
        (lambda env: baselines.evaluate({"it": "robust"}, env), "robust is no baseline for StarRIS-Own-v0"),
        (lambda env: baselines.solve(env.channels, "hd", config=env.config), "hd"),
        (lambda env: baselines.solve(env.channels, "multistart"), "config=env.unwrapped.config"),
        (lambda env: baselines.solve({"direct": 1}, "multistart", config=env.config), "cascades"),
        (lambda env: baselines.solve(env.channels, "multistart", config=env.config, joint=True), "joint"),
        (lambda env: baselines.solve(env.channels, "multistart", config=env.config, rates=with_numpy), "with_numpy"),
        (baselines.SolvedLink, "SolvedLink uses the quick solver"),
        (agents.pretrained, "rates of your own|no shipped agent"),
        (agents.hand_set, "rates of your own"),
    ],
)
def test_what_cannot_work_is_refused_by_name(call, message):
    env = gym.make(ID, **TWO_SIDES).unwrapped
    env.reset(seed=0)
    with pytest.raises(ValueError, match=message):
        call(env)
