"""A user's function is pure, treats each slot alone, and means the same in torch as in NumPy."""

import gymnasium as gym
import numpy as np
import pytest
import torch

import agents
from baselines import solve
from starris_env import rates

DOWN = "StarRIS-Downlink-v0"
SMALL = {"num_elements": 4, "num_antennas": 2, "downlink_sides": (0, 1), "joint": True, "ap_power_dbm": 40}
SMALL |= {"min_rates": 0}


def started(count=3, **settings):
    envs = gym.make_vec(DOWN, count, **SMALL | settings)
    actions = np.random.default_rng(0).uniform(-1, 1, envs.action_space.shape).astype(np.float32)
    return envs, envs.reset(seed=0)[0], actions


class Remembering:
    calls = 0

    def __call__(self, link):
        self.calls += 1
        return link.rates[..., 0] / self.calls


def no_axis(link):
    return link.rates[..., 0] / link.xp.sum(link.radiated_watts)


def pooled_rates(link):
    return link.rates - link.xp.mean(link.rates)


def pooled_hops(hops, controls):
    return hops.replace(ap_to_surface=hops.ap_to_surface / hops.xp.max(abs(hops.ap_to_surface)))


def noisy(link):
    return link.rates + np.random.default_rng().random()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"objective": Remembering()}, "objective Remembering gave two results"),
        ({"objective": no_axis}, "objective no_axis .* axis=-1"),
        ({"access": pooled_rates, "objective": no_axis}, "access pooled_rates .* mixes the slots"),
        ({"constraints": pooled_rates}, "constraints pooled_rates .* mixes the slots"),
        ({"constraints": noisy}, "constraints noisy .* random numbers"),
        ({"channel_map": pooled_hops}, "channel_map pooled_hops .* mixes the slots"),
        ({"constraints": lambda link: link.rates > 1}, "returned bool.* a - b"),
        ({"constraints": lambda link: link.heard}, "one real number for each constraint"),
        ({"constraints": lambda link: link.rates * np.nan}, "constraints <lambda> returned NaN"),
        ({"channel_map": lambda hops, controls: None}, r"hops.replace\(...\)"),
        ({"channel_map": lambda hops, _: hops.replace(ap_to_surfce=0)}, "did you mean 'ap_to_surface'"),
        ({"channel_map": lambda hops, _: hops.replace(ap_to_users=hops.ap_to_surface)}, "gave ap_to_users the shape"),
    ],
)
def test_a_slip_is_named_by_a_single_env_and_by_the_solver(settings, message):
    envs, _, actions = started(1, **settings)
    with pytest.raises(ValueError, match=message):
        envs.step(actions)
    with pytest.raises(ValueError, match=message):
        solve(envs.channels, "multistart", config=envs.config, effort="draft")


def test_an_axis_from_the_front_serves_an_env_and_is_refused_by_the_solver():
    envs, _, actions = started(objective=lambda link: link.xp.sum(link.rates, axis=1))
    _, rewards, _, _, info = envs.step(actions)
    np.testing.assert_allclose(rewards, info["downlink_rate"])
    with pytest.raises(ValueError, match="objective <lambda>"):
        solve(envs.channels, "multistart", config=envs.config, effort="draft")


def test_a_function_that_torch_reads_differently_is_refused():
    def spread(link):
        return link.rates.std(-1)  # torch divides by n - 1

    envs, *_ = started(objective=spread)
    with pytest.raises(ValueError, match="spread gives another result in torch"):
        solve(envs.channels, "multistart", config=envs.config, effort="draft")


def test_a_function_cannot_change_what_it_is_given():
    def vandal(link):
        for array in (link.rates, link.precoder, link.controls["x"]):
            array *= 10
        return link.xp.sum(link.rates, axis=-1)

    envs, _, actions = started(objective=vandal, controls={"x": 1}, min_rates=14)
    channels = envs.channels
    found = solve(channels, "multistart", config=envs.config, min_rates=0, effort="draft")
    np.testing.assert_allclose(found.rates, rates(channels, found.coefficients, precoder=found.precoder))
    np.testing.assert_allclose(found.objective, 10 * found.rates.sum(axis=1))
    assert found.controls["x"].max() <= 1 and not envs.step(actions)[4]["qos_met"].any()


def test_a_map_cannot_change_the_channels():
    def louder(hops, controls):
        hop = hops.ap_to_surface
        hop *= 2
        return hops

    envs, _, actions = started(channel_map=louder, channel_source=(trace := started()[0].channels[:1]))
    first = envs.step(actions)[1]
    envs.reset()
    np.testing.assert_array_equal(envs.step(actions)[1], first)
    np.testing.assert_array_equal(envs.channels.ap_to_surface[:1], trace.ap_to_surface)


@pytest.mark.parametrize(
    "function",
    [
        lambda link: link.rates @ link.xp.asarray([0.3, 0.7]),
        lambda link: link.xp.sum(link.xp.array(link.config.user_weights) * link.rates, axis=-1) / link.xp.log(2),
        lambda link: link.xp.abs(link.reflect @ link.xp.exp(0.9j * link.xp.arange(4))),
        lambda link: link.xp.abs(link.precoder @ link.xp.ones(2))[..., 0],
        lambda link: link.xp.maximum(
            0.1, link.xp.sum(link.xp.asarray([link.rates[..., 0], link.rates[..., 1]]), axis=0)
        ),
        lambda link: link.xp.amin(link.xp.power(link.rates, 0.5) + link.xp.linspace(0, 1, 2), axis=-1),
    ],
)
def test_what_works_in_the_env_works_in_torch(function):
    envs, seen, actions = started(objective=function)
    tensor = torch.tensor(actions, requires_grad=True)
    rewards = agents.DifferentiableLink(envs)(seen, tensor)
    rewards.sum().backward()
    np.testing.assert_allclose(rewards.detach(), envs.step(actions)[1], rtol=1e-4)
    assert tensor.grad.any() and torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize("protocol", ["es", "ms", "ts"])
@pytest.mark.parametrize("size", [0, 1e-9, 1e25])
def test_the_torch_link_pays_the_envs_reward_at_any_size_of_action(protocol, size):
    envs = gym.make_vec("StarRIS-FD-v0", 3, protocol=protocol)
    seen, actions = envs.reset(seed=0)[0], size * np.random.default_rng(0).uniform(-1, 1, envs.action_space.shape)
    np.testing.assert_allclose(agents.DifferentiableLink(envs)(seen, actions), envs.step(actions)[1], atol=1e-3)


def test_the_torch_link_names_a_function_whose_gradient_is_nan():
    def root_above(link):
        return link.xp.sum(link.xp.where(link.rates > 99, link.xp.sqrt(link.rates - 99), 0.0), axis=-1)

    envs, seen, actions = started(objective=root_above)
    with pytest.raises(ValueError, match="gradient through the objective root_above"):
        agents.DifferentiableLink(envs)(seen, torch.tensor(actions, requires_grad=True)).sum().backward()


def own_streams(link):
    return link.xp.linalg.diagonal(link.xp.log2(1 + link.heard))  # a view, which NumPy makes read-only


def test_a_function_may_return_a_view():
    envs, *_ = started(access=own_streams)
    found = solve(envs.channels, "multistart", config=envs.config, min_rates=(0, 50), effort="draft")
    assert not found.feasible.any() and not found.rates.any()
    found = solve(envs.channels, "multistart", config=envs.config, effort="draft")
    paid = envs.step(envs.encode_action(found.coefficients, precoder=found.precoder))[1]
    np.testing.assert_allclose(found.objective, paid, rtol=1e-4)


def test_no_function_can_change_the_users_sides():
    def behind(hops, controls):
        hops.downlink_sides[:] = 1
        return hops

    def sum_behind(link):
        link.hops.downlink_sides[:] = 1
        return link.xp.sum(link.rates, axis=-1)

    envs, _, actions = started(channel_map=behind)
    with pytest.raises(ValueError, match="behind changed the users' sides"):
        envs.step(actions)
    assert envs.channels.downlink_sides.tolist() == [0, 1]
    envs, _, actions = started(objective=sum_behind)
    np.testing.assert_allclose(envs.step(actions)[1], started()[0].step(actions)[4]["downlink_rate"])
    solve(envs.channels, "multistart", config=envs.config, effort="draft")
    assert envs.channels.downlink_sides.tolist() == [0, 1]


def test_every_array_has_all_the_batch_axes_in_a_solver():
    def stacked(link):
        xp = link.xp
        parts = [link.weights, link.rates, link.controls["x"], link.surface_watts[..., None]]
        return xp.sum(xp.concat(parts, axis=-1), axis=-1)

    envs, *_ = started(objective=stacked, controls={"x": 1})
    found = solve(envs.channels, "multistart", config=envs.config, effort="quick")
    np.testing.assert_allclose(found.objective, 1 + found.rates.sum(axis=1) + found.controls["x"][:, 0])


def test_a_solver_takes_numpy_arrays_beside_its_own():
    envs, *_ = started(objective=lambda link: link.xp.sum(np.array([0.9, 0.1]) * link.rates, axis=-1))
    own = solve(envs.channels, "multistart", config=envs.config, effort="medium").objective
    named = solve(envs.channels, "multistart", weights=(0.9, 0.1), min_rates=0, joint=True).weighted_sum_rate
    np.testing.assert_allclose(own, named, rtol=0.01)
