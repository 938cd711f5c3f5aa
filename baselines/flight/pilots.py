"""The baselines of a flight. Each reads the observation alone, and leaves the link to the solver of `SolvedLink`."""

import abc
import itertools
import math
from typing import NamedTuple

import numpy as np

from baselines.flight.paths import Plan, best_uses, climb, fly
from baselines.flight.solved_link import actor_of, check_solvable, solved_action
from starris_env import FlightConfig
from starris_env.core import checks
from starris_env.flight.model import Site, State, best_turn, fair_total, moved, propulsion_w
from starris_env.propagation.geometry import bounce
from starris_env.simulation.policy_state import Stateful
from starris_env.simulation.simulator import Simulator

_THRIFTY_MPS = 10.2  # where the propulsion is least
_ORDERS = 12  # of the users: the shortest


class Move(NamedTuple):
    """What a pilot decides in a slot."""

    stride: complex  # in metres
    turn: float  # in radians
    weights: np.ndarray  # of the users' rates


class Route(NamedTuple):
    order: np.ndarray  # in which the users are served
    stops: np.ndarray  # where each user is served


class Manner(NamedTuple):
    """How a route is flown, in metres a slot."""

    speed: float
    sway: float  # to and fro, in place of a halt


class Flown(NamedTuple):
    route: Route
    plan: Plan
    value: float


class Pilot(Stateful):
    """A policy for the flight's own observation and action."""

    def __init__(self, config: FlightConfig) -> None:
        super().__init__()
        check_solvable("a flight's baseline", config)
        self.config = config
        self.site = Site.of(config)
        self._actor = actor_of(Simulator(config, 1))
        self._last: State | None = None  # of the slot before, if this policy played it

    def _forget(self) -> None:
        self._last = None

    @abc.abstractmethod
    def _decide(self, state: State) -> Move: ...

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        observation = self._actor.layout.check(observation)
        if observation.ndim != 1:
            raise ValueError("a flight's baseline plays one env at a time, and got a batch of observations")
        self._follow_episode()
        state = State.read(self.config, observation)
        if self._last is not None and self._last.slot + 1 != state.slot:
            self._last = None
        move = self._decide(state)
        self._last = state

        velocity = move.stride / self.site.stride
        steering = [velocity.real, velocity.imag]
        if self.site.surface_flies:
            steering.append(move.turn / (self.site.turn or 1))
        priorities = 2 * move.weights / move.weights.max() - 1
        return solved_action(self._actor, observation, np.concatenate([steering, priorities]))


class Greedy(Pilot):
    """Makes the move after which the next slot can earn most.

    A user's weight is 1 / (1 + its data), counting the rate `outlook` for each slot still to come.
    """

    def __init__(self, config: FlightConfig, outlook: float = 3.3) -> None:
        super().__init__(config)
        self._outlook = checks.real(0, 1000)("outlook", outlook)
        lengths = {*np.minimum(self.site.stride, config.slot_s * np.array([5, _THRIFTY_MPS, math.inf]))}
        self._strides = np.append(0, np.outer(sorted(lengths), np.exp(2j * np.pi * np.arange(24) / 24)))

    def _decide(self, state: State) -> Move:
        site, left = self.site, self.config.flight_slots - state.slot
        counted = 1 + state.data + self._outlook * max(left - 1, 0)
        weights = 1 / counted
        rates_now = best_uses(site, np.array([state.place]), np.array([state.facing]), state.users, weights)[0, 0]
        counted = counted + rates_now
        places = np.array([moved(site, state.place, stride, left) for stride in self._strides])
        turns = np.unique(site.turn * np.linspace(-1, 1, 11))
        gains = fair_total(counted - 1 + best_uses(site, places, state.facing + turns, state.users, 1 / counted))
        gains -= site.price * propulsion_w(abs(places - state.place) / site.slot_s)[:, None]
        move, turn = np.unravel_index(gains.argmax(), gains.shape)
        return Move(complex(places[move]) - state.place, float(turns[turn]), weights)


class Hover(Pilot):
    """Flies to the best spot and stays. In each slot it plans the turns and the priorities for all that are left."""

    plan: Plan
    _boldness = 0.0

    def _grid(self, points: int) -> np.ndarray:
        axis = np.linspace(-self.site.half, self.site.half, points)
        return (axis + 1j * axis[:, None]).ravel()

    def _expected(self, state: State) -> np.ndarray:
        """The users' places in the slots that are left, if they walk on as they did."""
        slots_left = max(self.config.flight_slots - state.slot, 1)
        strides = state.users - (self._last or state).users
        walked = state.users + np.outer(np.arange(slots_left + 1), strides)
        return bounce(walked.view(float), self.site.half).view(complex)

    def _manners(self) -> list[Manner]:
        """Where energy has a price, a route is also flown with a sway, and at the thrifty speed."""
        site = self.site
        if not site.price:
            return [Manner(site.stride, 0.0)]
        thrifty = min(_THRIFTY_MPS * site.slot_s, site.stride)
        return [Manner(site.stride, 0.0), Manner(site.stride, thrifty), Manner(thrifty, thrifty)]

    def _flown(self, state: State, route: Route, manner: Manner, users: np.ndarray) -> Flown:
        """A route with equal times for all users, who are expected at `users` `(slots + 1, K)`."""
        slots, count = len(users) - 1, len(state.users)
        served = route.order[np.arange(slots) * count // slots]
        pairs = zip(route.stops, state.users, strict=True)
        facings = np.array([best_turn(self.site, stop, 0.0, user) for stop, user in pairs])
        sways = 0.5j * manner.sway * (-1) ** np.arange(slots)
        plan = Plan(
            places=np.append(state.place, route.stops[served] + sways),
            facings=np.append(state.facing, facings[served]),
            shares=np.ones((slots, count, count)),
            users=users,
            weights=np.ones(count),
        )
        fly(self.site, plan, manner.speed)
        return Flown(route, plan, climb(self.site, plan, state.data, 5, 0.0))

    def _ranked(self, state: State, routes: list[Route]) -> list[Flown]:
        """Each route in each manner, the best first."""
        users = self._expected(state)
        flown = [self._flown(state, route, manner, users) for route in routes for manner in self._manners()]
        return sorted(flown, key=lambda each: -each.value)

    def _best_spot(self, state: State, spots: np.ndarray) -> Flown:
        order = np.arange(len(state.users))
        return self._ranked(state, [Route(order, np.full(len(order), spot)) for spot in spots])[0]

    def _plans(self, state: State) -> list[Plan]:
        rough = self._best_spot(state, self._grid(9))
        return [self._best_spot(state, rough.route.stops[0] + self._grid(7) / 4).plan]

    def _rest_of_plan(self, state: State) -> Plan:
        """The last slot's plan, from where the flight now is."""
        old = self.plan
        plan = Plan(old.places[1:], old.facings[1:], old.shares[1:], self._expected(state), old.weights)
        plan.places[0] = state.place
        plan.facings[0] = state.facing
        fly(self.site, plan, self.site.stride)
        return plan

    def _decide(self, state: State) -> Move:
        if self._last is not None and len(self.plan.shares) > 1:
            self.plan = self._rest_of_plan(state)
            climb(self.site, self.plan, state.data, 8, self._boldness / 4)
        else:
            plans = self._plans(state)
            values = [climb(self.site, plan, state.data, 60, self._boldness) for plan in plans]
            self.plan = plans[int(np.argmax(values))]
        return Move(self.plan.places[1] - state.place, self.plan.facings[1] - state.facing, self.plan.weights)


def _orders(users: np.ndarray) -> np.ndarray:
    """The orders in which a tour may serve the users: all of them, or for many users the ways around their centre."""
    count = len(users)
    if count <= 6:
        return np.array(list(itertools.permutations(range(count))))
    around = np.argsort(np.angle(users - users.mean()))
    return np.array([np.roll(way, first) for way in (around, around[::-1]) for first in range(count)])


class Tour(Hover):
    """Visits a stop for each user, in the best order and for equal times. It turns and ranks as `Hover` does."""

    def _tours(self, state: State) -> list[Plan]:
        site = self.site
        grid = self._grid(33)
        turns = np.linspace(0, math.pi, 13)[:-1] if site.turn else np.zeros(1)
        alone = [best_uses(site, grid, state.facing + turns, np.array([user]), np.ones(1)) for user in state.users]
        rates = np.hstack([each.max(axis=1) for each in alone])  # (places, K), at the best facing
        from_centre = abs(grid - state.users.mean())[:, None]
        orders = _orders(state.users)
        routes = []
        for pull in (0.0, 0.2, 0.5, 0.8):  # of the stops towards the users' centre, in bit/s/Hz for each height
            stops = grid[(rates - pull * from_centre / site.height).argmax(axis=0)]
            ways = abs(np.diff(stops[orders], prepend=state.place)).sum(axis=1)
            ways += np.nan_to_num(abs(stops[orders[:, -1]] - site.landing))
            routes += [Route(order, stops) for order in orders[np.argsort(ways)[:_ORDERS]]]
        return [each.plan for each in self._ranked(state, routes)]

    def _plans(self, state: State) -> list[Plan]:
        return self._tours(state)[:1]


class Planner(Tour):
    """Climbs from the best tours to the best path and priorities, and climbs on in every slot."""

    _boldness = 0.2

    def _plans(self, state: State) -> list[Plan]:
        return self._tours(state)[:12]
