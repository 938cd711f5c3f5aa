"""The multi-user twin, the network's symmetries and limits, and that each algorithm really learns."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from learning import gain_in_one_round, learner_for, over_seeds
from stable_baselines3 import PPO, SAC, TD3
from support import MULTI_USER_EFFECTS
from torch.utils._python_dispatch import TorchDispatchMode

import agents
import baselines
from agents.networks.multi_user.algebra import inverse
from agents.networks.multi_user.elements import Elements, from_action, to_action
from agents.networks.multi_user.net import MultiUserNet
from agents.networks.multi_user.twin import MultiUserTwin
from agents.networks.surface_twin import as_action
from baselines.core.seeds import episode_seeds
from starris_env import MultiUserChannels, MultiUserConfig, save_trace

FULL_DUPLEX, DOWNLINK = "StarRIS-FD-MultiUser-v0", "StarRIS-Downlink-v0"
CLASSES = [(PPO, agents.ElementwisePolicy), (SAC, agents.ElementwiseSACPolicy), (TD3, agents.ElementwiseTD3Policy)]
MIXED = {"downlink_sides": (0, 1, 1), "uplink_sides": (0, 1)}
SLOW_AND_STRONG = {
    "user_speeds_mps": 0.05,
    "doppler_hz": 0.5,
    "num_elements": 12,
    "ap_power_dbm": 40,
    "user_power_dbm": 35,
}
SETTINGS = [
    {},
    {"downlink_sides": (0, 1, 1), "uplink_sides": (), "num_antennas": 2, "weights": (0.5, 0.5, 0)},
    {"downlink_sides": (), "uplink_sides": (0, 1), "joint": True},
    {"protocol": "ms", **MIXED},
    {"protocol": "ts", "joint": True},
    {"protocol": "ts", "phase_bits": 1},
    {"protocol": "off", "joint": True},
    {"coupled_phases": True},
    MULTI_USER_EFFECTS,
    MULTI_USER_EFFECTS | {"protocol": "ms"},
]

pytestmark = pytest.mark.filterwarnings("ignore:the QoS floors")


def batch(count, env_id=FULL_DUPLEX, **settings):
    """A vector env on validation seeds, and its first observations."""
    env = gym.make_vec(env_id, count, **{"num_elements": 12} | settings)
    return env, env.reset(seed=episode_seeds("validation", 0, 1)[0])[0]


def scrambled(config, layers=4):
    torch.manual_seed(0)
    net = MultiUserNet(config, 8, layers)
    for parameter in net.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    return net


def shallow_learner(algo, env_id, settings, seed=0, layers=2):
    return learner_for(env_id, algo, settings, seed, policy_kwargs={"layers": layers})


@pytest.mark.parametrize("settings", SETTINGS)
def test_the_twin_equals_the_simulator(settings):
    env, observations = batch(20, **settings)
    twin = MultiUserTwin(env.config)
    env.action_space.seed(0)
    for scale in (1, 0.1, 1):  # a small precoder is not rescaled
        slot, actions = twin.slot(env.channels, env.min_rates), scale * env.action_space.sample()
        command, current = twin.command(torch.tensor(actions)), twin.current_surface(torch.tensor(observations))
        observations, rewards, _, _, info = env.step(actions)
        np.testing.assert_allclose(twin.reception(slot, *command).rates, info["rates"], atol=1e-3)
        np.testing.assert_allclose(twin.reward(slot, *command, current), rewards, atol=1e-3)


@pytest.mark.parametrize("settings", SETTINGS)
def test_the_network_proposes_the_surface_that_the_env_radiates(settings):
    env, observations = batch(8, **settings)
    twin, entries = MultiUserTwin(env.config), 4 * env.config.num_elements
    with torch.no_grad():
        action = scrambled(env.config)(twin, torch.tensor(observations)).action
    assert env.action_space.contains(action.clamp(-1, 1).numpy()) and action.abs().max() < 1 + 1e-5
    surface = twin.command(action)[0]
    np.testing.assert_allclose(action[:, :entries], as_action(surface), atol=2e-3)
    if env.config.lossy_amplitude:
        radiated = to_action(Elements(twin).radiated(from_action(action[:, :entries])))
        expected = as_action(twin.radiated(surface))
        np.testing.assert_allclose(radiated, expected, atol=2e-3)


def test_the_inverse_and_its_gradient():
    torch.manual_seed(0)
    roots = torch.randn(3, 5, 9, requires_grad=True)
    found = [invert(roots @ roots.mT) for invert in (inverse, torch.linalg.inv)]
    torch.testing.assert_close(*found, atol=1e-3, rtol=1e-3)
    torch.testing.assert_close(*(torch.autograd.grad(each.sum(), roots) for each in found), atol=1e-3, rtol=1e-3)


def test_the_network_ignores_the_order_of_users_elements_and_antennas():
    rng, settings = np.random.default_rng(0), {"num_elements": 24, "joint": True}
    slot = batch(1, **settings, **MIXED)[0].channels[0]
    m, n, k, ell = rng.permutation(24), [2, 0, 3, 1], [2, 0, 1], [1, 0]
    axes = [(m, n), (m, n), (k, m), (ell, m), (k, n), (ell, n), (k, ell), (n, n)]
    hops = {name: getattr(slot, name)[np.ix_(*pair)] for name, pair in zip(slot.AXES, axes, strict=True)}
    shuffled = MultiUserChannels(**hops, downlink_sides=slot.downlink_sides[k], uplink_sides=slot.uplink_sides[ell])
    net, found = scrambled(MultiUserConfig()), []
    for each in (slot, shuffled):
        config = MultiUserConfig(**settings, **{name: getattr(each, name).tolist() for name in MIXED})
        twin = MultiUserTwin(config)
        frames = twin.slot(each.flat(), np.zeros((1, 5)))
        found.append(twin.reception(frames, *twin.command(net(twin, frames).action)).rates[0].detach())
    np.testing.assert_allclose(found[0][[*k, 4, 3]], found[1], atol=2e-3)


@pytest.mark.parametrize(
    ("settings", "scale"),
    [
        ({"rician_k_db": 100, "ap_power_dbm": 100, "user_power_dbm": 100, "noise_dbm": -150}, 1),
        ({"rician_k_db": 40, "ap_power_dbm": 60, "num_antennas": 1, "joint": True, **MIXED}, 1),
        ({"num_elements": 1, "protocol": "ms"}, 1),
        ({"joint": True}, 0),
        (MULTI_USER_EFFECTS, 0),
        ({"joint": True}, 1e-12),
        ({"joint": True}, 1e8),
    ],
)
def test_actions_and_gradients_stay_finite(settings, scale):
    env, observations = batch(8, **settings)
    net, twin = scrambled(env.config, layers=8), MultiUserTwin(env.config)
    proposal = net(twin, scale * torch.tensor(observations))
    twin.reward(proposal.slot, *twin.command(proposal.action), None).mean().backward()
    assert proposal.action.isfinite().all()
    idle = () if env.config.joint else ("controls.", "control_gains.")
    idle += () if env.config.reconfiguration_cost else ("first_staying",)
    for name, parameter in net.named_parameters():
        if not name.startswith(idle):
            assert parameter.grad is not None and parameter.grad.isfinite().all(), name


@pytest.mark.parametrize("settings", [{"protocol": "ts"}, MULTI_USER_EFFECTS, MULTI_USER_EFFECTS | {"protocol": "ms"}])
def test_the_forward_pass_is_real_and_treats_slots_apart(settings):
    class RealOnly(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            result = operation(*args, **(kwargs or {}))
            assert "linalg" not in str(operation) and "local_scalar" not in str(operation)
            assert not (isinstance(result, torch.Tensor) and result.is_complex())
            return result

    env, observations = batch(3, **settings)
    net, twin, observations = scrambled(env.config), MultiUserTwin(env.config), torch.tensor(observations)
    with torch.no_grad():
        with RealOnly():
            together = net(twin, observations).action
        torch.testing.assert_close(together[1:2], net(twin, observations[1:2]).action, atol=1e-3, rtol=0)


@pytest.mark.parametrize(("algorithm", "policy"), CLASSES)
def test_sb3s_own_save_and_load_and_ours(tmp_path, algorithm, policy):
    env = gym.make(FULL_DUPLEX, **MULTI_USER_EFFECTS)
    sizes = {"n_steps": 8, "n_epochs": 1} if algorithm is PPO else {"buffer_size": 16, "learning_starts": 5}
    shape = {"width": 8, "layers": 2}
    model = algorithm(policy, env, gamma=0, policy_kwargs=shape, seed=0, batch_size=8, **sizes).learn(8)
    observation = env.reset(seed=0)[0]
    model.save(tmp_path / "model.zip")
    model.policy.save(tmp_path / "policy.pt")
    agents.save(model, tmp_path / "agent")
    for loaded in (
        algorithm.load(tmp_path / "model.zip"),
        policy.load(tmp_path / "policy.pt"),
        agents.load(tmp_path / "agent", env),
    ):
        np.testing.assert_array_equal(*(each.predict(observation, deterministic=True)[0] for each in (model, loaded)))


def test_a_size_of_the_other_network_is_refused():
    with pytest.raises(ValueError, match="no trims: its size is set by width and layers"):
        PPO(agents.ElementwisePolicy, gym.make(DOWNLINK), policy_kwargs={"trims": 2})
    with pytest.raises(ValueError, match="shows every element"):
        agents.hand_set("StarRIS-FD-Compact-v0")


@over_seeds
@pytest.mark.parametrize(
    ("algo", "env_id", "layers", "steps", "least", "settings"),
    [
        ("ppo", FULL_DUPLEX, 1, 7680, 0.2, {}),  # one layer leaves more to gain, which noisy updates need
        ("sac", DOWNLINK, 1, 1536, 0.04, {}),
        ("td3", FULL_DUPLEX, 2, 1536, 0.15, {}),
        ("gradient", DOWNLINK, 2, 512, 0.05, {}),
        ("gradient", FULL_DUPLEX, 2, 512, 0.01, MULTI_USER_EFFECTS | {"protocol": "ms"}),
    ],
)
def test_it_learns(algo, env_id, layers, steps, least, settings, seed):
    settings = {"num_elements": 12, "min_rates": 0} | settings
    gain = gain_in_one_round(shallow_learner(algo, env_id, settings, seed, layers), steps, env_id, **settings)
    assert gain > least


@pytest.mark.parametrize("settings", [{"protocol": "ms"}, {"rician_k_db": 20, "min_rates": 0}, {"joint": True}])
def test_the_hand_set_network_comes_close_to_the_solver(settings):
    env, observations = batch(16, num_elements=64, **settings)
    options = {name: settings[name] for name in settings.keys() & {"protocol", "joint"}}
    best = baselines.solve(env.channels, "multistart", min_rates=env.min_rates, effort="medium", **options)
    rewards = env.step(agents.hand_set(env).predict(observations)[0])[1]
    assert rewards.mean() > 0.95 * best.weighted_sum_rate.mean()


@over_seeds
@pytest.mark.parametrize(
    ("algo", "layers", "steps", "least", "changes"),
    [
        ("ppo", 1, 7680, 0.01, SLOW_AND_STRONG),  # its noisy updates need more to gain
        ("sac", 2, 384, 0.02, {}),
        ("td3", 2, 384, 0.01, {}),
        ("gradient", 2, 384, 0.02, {}),
    ],
)
def test_each_recipe_learns_with_every_effect(algo, layers, steps, least, changes, seed):
    settings = MULTI_USER_EFFECTS | changes
    learner = shallow_learner(algo, FULL_DUPLEX, settings, seed, layers)
    assert gain_in_one_round(learner, steps, FULL_DUPLEX, **settings) > least


@over_seeds
def test_it_learns_from_a_trace(tmp_path, seed):
    site = {"ap_power_dbm": 40, "rician_k_db": 20}
    env = gym.make_vec(FULL_DUPLEX, 64, num_elements=12, **site)
    env.reset(seed=0)
    save_trace(tmp_path / "site.npz", env.channels[:, None])
    settings = {"trace": str(tmp_path / "site.npz"), "num_elements": 12}
    learner = shallow_learner("gradient", FULL_DUPLEX, settings, seed)
    gain = gain_in_one_round(learner, 512, FULL_DUPLEX, **settings, trace_split="train")
    assert gain > 0.2


@pytest.mark.parametrize(
    ("env_id", "model_free", "least"),
    [(DOWNLINK, True, 0.97), (DOWNLINK, False, 0.99), (FULL_DUPLEX, True, 0.98), (FULL_DUPLEX, False, 0.98)],
)
def test_the_shipped_agents_scores(env_id, model_free, least):
    env, observations = batch(128, env_id, num_elements=64)
    agent = agents.pretrained(env, model_free=model_free)
    assert (agent.info["algo"] != "gradient") == model_free
    best = baselines.solve(env.channels, "multistart", min_rates=env.min_rates).weighted_sum_rate
    info = env.step(agent.predict(observations)[0])[-1]
    assert np.mean(info["weighted_sum_rate"] * info["qos_met"]) > least * best.mean()
