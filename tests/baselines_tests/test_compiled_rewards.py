"""Every kernel of a solver that computes the reward, against its one definition in `starris_env.problem.reward`."""

import math

import numpy as np
import pytest
from slots import gaussian

from baselines.feedback import planning
from baselines.imperfect import element_search
from baselines.imperfect.expected_reward import ChannelForecast, ExpectedReward
from baselines.multi_user.model.record import INFEASIBLE, make_record, offer
from baselines.oracle.hardware.goal import Goal, reward_of
from starris_env import Channels, Coefficients, Config, rates
from starris_env.problem.reward import shortfall, slot_reward, surface_change

COUNT = 5
# No floor is missed, either one, and both.
FLOORS = pytest.mark.parametrize("floors", [(0.0, 0.0), (9.0, 1e-3), (1e-3, 9.0), (9.0, 8.0)])
PENALTIES = pytest.mark.parametrize("penalty", [0.0, 2.5])


def defined_reward(config, found, floors, change=0.0):
    return slot_reward(config, found @ config.weights, shortfall(found, np.array(floors), np.empty(0)), change)


def a_slot(penalty, self_interference=0.4):
    """A config, channels, and two legal surfaces `(M, 2)`."""
    rng = np.random.default_rng(0)
    config = Config(num_elements=COUNT, weights=(0.7, 0.3), qos_penalty=penalty, reconfiguration_cost=0.6)
    surfaces = gaussian(rng, 2, COUNT, 2)
    surfaces /= np.linalg.norm(surfaces, axis=-1, keepdims=True)
    return config, Channels(0.3 - 0.2j, *gaussian(rng, 3, COUNT), self_interference), *surfaces


@FLOORS
@PENALTIES
def test_the_hardware_oracles_reward(floors, penalty):
    config, channels, surface, _ = a_slot(penalty, self_interference=0.0)
    reflect, transmit = surface.T
    sums = channels.direct + reflect @ channels.downlink, transmit @ channels.interference, transmit @ channels.uplink
    expected = defined_reward(config, rates(channels, Coefficients(reflect, transmit)), floors)
    assert reward_of(Goal.of(config.weights, floors, penalty), *sums) == pytest.approx(expected, rel=1e-10)


@FLOORS
@PENALTIES
def test_the_element_searchs_reward(floors, penalty):
    config, channels, surface, _ = a_slot(penalty)
    reflect, transmit = surface.T
    sums = channels.direct + reflect @ channels.downlink, transmit @ channels.interference, transmit @ channels.uplink
    found = element_search._reward(sums, 0.4, 1.0, Goal.of(config.weights, floors, penalty))
    assert found == pytest.approx(defined_reward(config, rates(channels, Coefficients(reflect, transmit)), floors))


@FLOORS
@PENALTIES
def test_the_expected_reward_of_a_certain_forecast(floors, penalty):
    config, channels, surface, previous = a_slot(penalty)
    expected = ExpectedReward(ChannelForecast(channels, np.zeros((3, COUNT)), 0.0), config, np.array(floors), previous)
    found, change = rates(channels, Coefficients(*surface.T)), surface_change(surface.T, previous.T)
    assert expected(surface, 0.6) == pytest.approx(defined_reward(config, found, floors, change), rel=1e-10)


@PENALTIES
@pytest.mark.parametrize("snr", [0.2, 500.0])
def test_the_trackers_slope_on_either_side_of_a_floor(snr, penalty):
    config = Config(weights=(0.7, 0.3), qos_penalty=penalty)
    low, high = (defined_reward(config, np.log2([1 + snr + step, 2]), (4.0, 0.0)) for step in (-1e-4, 1e-4))
    assert planning._worth(snr, 0.7, 4.0, penalty) / math.log(2) == pytest.approx((high - low) / 2e-4, rel=1e-6)


@FLOORS
@PENALTIES
def test_the_records_merit(floors, penalty):
    config, found = Config(weights=(0.7, 0.3), qos_penalty=penalty), np.array([2.0, 3.5])
    record = make_record(np.array([config.weights]), np.array([floors]), 1, penalty)
    offer(record, 0, np.zeros(1), found)
    rank = 0.0 if (found >= floors).all() else INFEASIBLE
    assert record.merits[0] - rank == pytest.approx(defined_reward(config, found, floors))
