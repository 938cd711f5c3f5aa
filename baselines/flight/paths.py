"""The rest of a flight, planned on `lone_snr`: a path, and the users' shares of each slot."""

import cmath
import math
from typing import Any, NamedTuple

import numpy as np

from starris_env.core.jit import inlined, kernel
from starris_env.flight.model import Site, best_turn, lone_snr, moved, propulsion_w

_PAIRED = 0.3  # of its SNR that a user keeps with half of the power and half of the surface
_FEW_USERS = 8
_PARTNERS = 3  # with which one of many users may share a slot
_NUDGE_M = 1e-3
_SWEEPS = 12  # along the path, in each step of a climb
_watts = kernel(propulsion_w)


class Plan(NamedTuple):
    """For the n slots that are left, of which the first is being played."""

    places: np.ndarray  # (n + 1,): the last is where the flight ends
    facings: np.ndarray  # (n + 1,)
    uses: np.ndarray  # (U, 2): the first and the second user that a slot may serve; twice the same is alone
    shares: np.ndarray  # (n, U): of each slot for each use
    users: np.ndarray  # (n + 1, K): where they are expected
    weights: np.ndarray  # (K,): what more data is worth to each
    is_fair: bool  # the weights then follow from all that the plan still brings; else they are the sum rate's


def uses_for(users: np.ndarray) -> np.ndarray:
    """A plan's `uses`: all pairs of a few users, and of many users each one alone and with its nearest."""
    count = len(users)
    if count <= _FEW_USERS:
        return np.array(list(np.ndindex(count, count)))
    distances = abs(users - users[:, None])
    np.fill_diagonal(distances, -1)  # so that each is its own nearest, even beside another
    nearest = np.argsort(distances, axis=1)[:, : 1 + _PARTNERS]
    return np.array([(first, second) for first in range(count) for second in nearest[first]])


@kernel
def _fill_rates(site: Site, place: Any, facing: Any, users: np.ndarray, rates: np.ndarray) -> None:
    """`(3, K)`: each user's rate alone, as the first of two that share a slot, and as the second."""
    for k in range(len(users)):
        snr = lone_snr(site, place, facing, users[k]) + 1e-12
        rates[0, k], rates[1, k] = math.log2(1 + snr), math.log2(1 + _PAIRED * snr)
        rates[2, k] = math.log2(1 + _PAIRED * site.scattered * snr)


@inlined
def _worth(rates: np.ndarray, weights: np.ndarray, first: int, second: int) -> float:
    if first == second:
        return weights[first] * rates[0, first]
    return weights[first] * rates[1, first] + weights[second] * rates[2, second]


@kernel
def _best_use(rates: np.ndarray, weights: np.ndarray) -> tuple[int, int]:
    """The first and the second user of the use that is worth most. Only two users can be the best second."""
    best_second, runner_up = 0, len(weights) - 1
    for k in range(1, len(weights)):
        if weights[k] * rates[2, k] > weights[best_second] * rates[2, best_second]:
            best_second, runner_up = k, best_second
        elif weights[k] * rates[2, k] > weights[runner_up] * rates[2, runner_up]:
            runner_up = k
    first, second = 0, 0
    for one in range(len(weights)):
        for other in (one, best_second, runner_up):
            if _worth(rates, weights, one, other) > _worth(rates, weights, first, second):
                first, second = one, other
    return first, second


@kernel
def best_uses(site: Site, places: np.ndarray, facings: np.ndarray, users: np.ndarray, weights: np.ndarray) -> Any:
    """`(places, facings, K)`: the users' rates when a slot at each pose is put to its best use."""
    out, rates = np.zeros((len(places), len(facings), len(users))), np.empty((3, len(users)))
    for i, j in np.ndindex(len(places), len(facings)):
        _fill_rates(site, places[i], facings[j], users, rates)
        first, second = _best_use(rates, weights)
        out[i, j, second] = rates[2, second]
        out[i, j, first] = rates[int(first != second), first]
    return out


@kernel
def fly(site: Site, plan: Plan, speed: float) -> None:
    """Make a plan legal: go after its places and facings as far as the env allows, at most `speed` metres a slot."""
    places, facings, slots = plan.places, plan.facings, len(plan.shares)
    for t in range(slots):
        stride = places[t + 1] - places[t]
        places[t + 1] = moved(site, places[t], stride * (speed / max(abs(stride), speed)), slots - t)
        turn = (facings[t + 1] - facings[t] + math.pi / 2) % math.pi - math.pi / 2
        facings[t + 1] = facings[t] + min(max(turn, -site.turn), site.turn)


@kernel
def _share_fairly(plan: Plan, rates: np.ndarray, data: np.ndarray, rounds: int) -> float:
    """Move the shares towards the fairest, by proportional response. Returns the fair total."""
    uses, shares, weights, count = plan.uses, plan.shares, plan.weights, len(data)
    value, totals = 0.0, np.empty(count)
    for step in range(rounds + 1):
        for k in range(count):
            totals[k] = 1 + data[k]
        for t in range(len(shares)):
            own, whole = rates[t], 0.0
            for use in range(len(uses)):
                if step:
                    shares[t, use] = (shares[t, use] + 1e-5) * _worth(own, weights, uses[use, 0], uses[use, 1]) ** 2
                whole += shares[t, use]
            for use in range(len(uses)):
                first, second = uses[use, 0], uses[use, 1]
                shares[t, use] /= whole
                if first == second:
                    totals[first] += shares[t, use] * own[0, first]
                else:
                    totals[first] += shares[t, use] * own[1, first]
                    totals[second] += shares[t, use] * own[2, second]
        value = 1.0
        for k in range(count):
            value *= totals[k] ** (1 / count)
        for k in range(count):
            weights[k] = value / (count * totals[k])
    return value


@kernel
def _give_to_the_best(plan: Plan, rates: np.ndarray) -> float:
    """Give each whole slot to the use that is worth most. Returns the weighted sum of the rates."""
    uses, value = plan.uses, 0.0
    for t in range(len(plan.shares)):
        best, most = 0, 0.0
        for use in range(len(uses)):
            plan.shares[t, use] = 0.0
            worth = _worth(rates[t], plan.weights, uses[use, 0], uses[use, 1])
            if worth > most:
                best, most = use, worth
        plan.shares[t, best] = 1.0
        value += most
    return value


@kernel
def _share(site: Site, plan: Plan, data: np.ndarray, rounds: int) -> float:
    """Improve the shares for the plan's objective. Returns the plan's value."""
    slots = len(plan.shares)
    rates = np.empty((slots, 3, len(data)))
    for t in range(slots):
        _fill_rates(site, plan.places[t], plan.facings[t], plan.users[t], rates[t])
    value = _share_fairly(plan, rates, data, rounds) if plan.is_fair else _give_to_the_best(plan, rates)
    if site.price:
        for t in range(slots):
            value -= site.price * _watts(abs(plan.places[t + 1] - plan.places[t]) / site.slot_s)
    return value


@kernel
def _fill_roles(uses: np.ndarray, shares: np.ndarray, roles: np.ndarray) -> None:
    """`(3, K)`: each user's share of one slot alone, as the first of two, and as the second."""
    for role, k in np.ndindex(roles.shape):
        roles[role, k] = 0.0
    for use in range(len(uses)):
        first, second = uses[use, 0], uses[use, 1]
        roles[1, first] += shares[use]
        roles[2, second] += shares[use]
        if first == second:
            roles[0, first] = shares[use]
    for k in range(roles.shape[1]):
        roles[1, k] -= roles[0, k]
        roles[2, k] -= roles[0, k]


@kernel
def _tighten(site: Site, plan: Plan) -> None:
    """Draw neighbours together that are more than a stride apart, as in a rope whose first end is held."""
    places, slots = plan.places, len(plan.shares)
    for sweep in range(_SWEEPS):
        places[slots] = places[slots] if cmath.isnan(site.landing) else site.landing
        for i in range(slots):
            t = i if sweep % 2 else slots - 1 - i
            gap = places[t + 1] - places[t]
            length = math.sqrt(gap.real**2 + gap.imag**2)
            if length > site.stride:
                excess = gap * (1 - site.stride / length) * (0.5 if t else 1.0)
                places[t], places[t + 1] = places[t] + excess * (t > 0), places[t + 1] - excess


@kernel
def climb(site: Site, plan: Plan, data: np.ndarray, steps: int, boldness: float) -> float:
    """Improve a legal plan in place, and return its value. With no `boldness` its places stay as they are."""
    places, facings, slots, count = plan.places, plan.facings, len(plan.shares), len(data)
    roles = np.empty((3, count))
    for step in range(steps):
        _share(site, plan, data, 3)
        pulls = np.zeros(slots + 1, np.complex128)
        served_weight = plan.weights.sum() / count if plan.is_fair else plan.weights.max()
        for t in range(1, slots):
            aim = 0j
            _fill_roles(plan.uses, plan.shares[t], roles)
            for k in range(count):
                user = plan.users[t, k]
                alone, first, second = roles[0, k], roles[1, k], roles[2, k]
                if alone + first + second > 0.02:
                    snr = lone_snr(site, places[t], facings[t], user)
                    slope = alone / (1 + snr) + first / (1 / _PAIRED + snr)  # of the user's data, by its SNR
                    slope += second * _PAIRED * site.scattered / (1 + _PAIRED * site.scattered * snr)
                    slope *= plan.weights[k] / math.log(2)
                    aim += slope * (snr + 1) * cmath.rect(1.0, 2 * best_turn(site, places[t], facings[t], user))
                    for axis in (1 + 0j, 1j):
                        there = lone_snr(site, places[t] + _NUDGE_M * axis, facings[t], user)
                        pulls[t] += axis * slope * (there - snr) / _NUDGE_M
            facings[t] += cmath.phase(aim) / 4
        for t in range(slots if site.price else 0):
            length = abs(places[t + 1] - places[t]) + _NUDGE_M
            cost = site.price * (_watts((length + _NUDGE_M) / site.slot_s) - _watts(length / site.slot_s)) / _NUDGE_M
            pulls[t] += cost * (places[t + 1] - places[t]) / length
            pulls[t + 1] -= cost * (places[t + 1] - places[t]) / length
        # A rate bends over about the flight's height, and the propulsion by up to 2 W for each (m/s)².
        size = boldness * (1 - step / steps) / (served_weight / site.height**2 + 2 * site.price / site.slot_s**2)
        for t in range(1, slots + 1):
            places[t] += pulls[t] * (size / max(1.0, size * abs(pulls[t]) / min(site.stride, site.height)))
        if boldness:
            _tighten(site, plan)
        fly(site, plan, site.stride)
    return _share(site, plan, data, 10)
