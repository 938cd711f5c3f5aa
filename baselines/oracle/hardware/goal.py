"""How a surface is judged, in terms of the two SINRs."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from starris_env.core.jit import kernel
from starris_env.core.phasors import power
from starris_env.single_link.rates import rate_pair
from starris_env.surface.coefficients import FULL_DUPLEX


class Goal(NamedTuple):
    """The env's reward: the weights, the floors in bit/s/Hz, and the price of a shortfall."""

    downlink_weight: float
    uplink_weight: float
    downlink_floor: float
    uplink_floor: float
    penalty: float

    @classmethod
    def of(cls, weights: Iterable[float], floors: Iterable[float], penalty: float) -> "Goal":
        """In Python's own floats, as Numba would compile its kernels again for each other type."""
        downlink_weight, uplink_weight = map(float, weights)
        downlink_floor, uplink_floor = map(float, floors)
        return cls(downlink_weight, uplink_weight, downlink_floor, uplink_floor, float(penalty))


@kernel
def sinr_for(rate: float) -> float:
    return math.expm1(rate * math.log(2))


@kernel
def reward_of_rates(goal: Goal, downlink: float, uplink: float) -> float:
    """The single link's compiled form of `starris_env.problem.reward`, for all its solvers."""
    missing = max(goal.downlink_floor - downlink, 0.0) + max(goal.uplink_floor - uplink, 0.0)
    return goal.downlink_weight * downlink + goal.uplink_weight * uplink - goal.penalty * missing


@kernel
def reward_at(goal: Goal, downlink_sinr: float, uplink_sinr: float) -> float:
    downlink, uplink = rate_pair(downlink_sinr, 0.0, uplink_sinr, 0.0, FULL_DUPLEX)
    return reward_of_rates(goal, downlink, uplink)


@kernel
def reward_of(goal: Goal, downlink: complex, leak: complex, uplink: complex) -> float:
    """The reward of a surface with these three sums."""
    return reward_at(goal, power(downlink) / (1 + power(leak)), power(uplink))


@kernel
def peak_on_line(first_weight: float, second_weight: float, height: float, drop: float) -> float:
    """The x at which w₁ log(1 + x) + w₂ log(1 + y) peaks on the line y = height - drop · x."""
    return (first_weight * (1 + height) / drop - second_weight) / (first_weight + second_weight)


@kernel
def best_on_line(goal: Goal, height: float, drop: float) -> float:
    """The downlink SINR x with the best reward on the line y = height - drop · x, a hair inside a floor that binds."""
    first, second, penalty = goal.downlink_weight, goal.uplink_weight, goal.penalty
    low, high = sinr_for(goal.downlink_floor) * 1.0002, (height - sinr_for(goal.uplink_floor) * 1.0002) / drop
    # The reward is concave, and each floor that is missed adds the penalty to its rate's weight.
    between = peak_on_line(first + penalty * (high < low), second + penalty * (high < low), height, drop)
    x = min(max(between, min(low, high)), max(low, high))
    x = min(x, peak_on_line(first + penalty, second, height, drop))
    x = max(x, peak_on_line(first, second + penalty, height, drop))
    return min(max(x, 0.0), height / drop)
