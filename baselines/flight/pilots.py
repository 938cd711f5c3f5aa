"""The baselines of a flight. Each reads the observation alone, and leaves the link to the solver of `SolvedLink`."""

import abc
import heapq
import itertools
import math
import warnings
from typing import NamedTuple

import numpy as np

from baselines.flight.paths import Plan, best_uses, climb, fly, uses_for
from baselines.flight.solved_link import actor_of, check_solvable, solved_action
from starris_env import FlightConfig
from starris_env.core import checks
from starris_env.flight.model import Site, State, best_turn, fair_total, moved, propulsion_w
from starris_env.propagation.geometry import bounce
from starris_env.simulation.policy_state import Stateful
from starris_env.simulation.simulator import Simulator

_THRIFTY_MPS = 10.2  # where the propulsion is least
_ORDERS = 12  # of the users: the shortest
_STARTS = 12  # of the planner's climbs
_WORTH_A_VISIT = 5  # users, under the sum rate
_OUTLOOK = 3.3
_FACINGS = np.linspace(0, math.pi, 13)[:-1]  # both faces are alike
_SHARES_PER_SLOT = 16_000  # a plan with more shares is not improved in every slot
MAX_USER_SLOTS = 100_000  # users times slots, of a flight that is planned to its end


class Move(NamedTuple):
    """What a pilot decides in a slot."""

    stride: complex  # in metres
    turn: float  # in radians
    weights: np.ndarray  # of the users' rates


class Route(NamedTuple):
    order: np.ndarray  # in which the users are served, each entry for an equal time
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
        self._weights = np.array(config.user_weights)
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

    For fair data, a user's weight is 1 / (1 + its data), counting the rate `outlook` for each slot still to come.
    """

    def __init__(self, config: FlightConfig, outlook: float = _OUTLOOK) -> None:
        super().__init__(config)
        self._outlook = checks.real(0, 1000)("outlook", outlook)
        if outlook != _OUTLOOK and not config.is_fair:
            warnings.warn(f"outlook={outlook!r} has no effect on the objective {config.objective!r}", stacklevel=2)
        lengths = {*np.minimum(self.site.stride, config.slot_s * np.array([5, _THRIFTY_MPS, math.inf]))}
        self._strides = np.append(0, np.outer(sorted(lengths), np.exp(2j * np.pi * np.arange(24) / 24)))

    def _fair_totals(self, state: State, counted: np.ndarray, places: np.ndarray, facings: np.ndarray) -> np.ndarray:
        """`(places, facings)`: after this slot and the next, for users whose 1 + data is `counted`."""
        now = best_uses(self.site, np.array([state.place]), np.array([state.facing]), state.users, 1 / counted)[0, 0]
        counted = counted + now
        return fair_total(counted - 1 + best_uses(self.site, places, facings, state.users, 1 / counted))

    def _decide(self, state: State) -> Move:
        site, left = self.site, self.config.flight_slots - state.slot
        places = np.array([moved(site, state.place, stride, left) for stride in self._strides])
        turns = np.unique(site.turn * np.linspace(-1, 1, 11))
        if self.config.is_fair:
            counted = 1 + state.data + self._outlook * max(left - 1, 0)
            weights = 1 / counted
            gains = self._fair_totals(state, counted, places, state.facing + turns)
        else:
            weights = self._weights
            gains = best_uses(site, places, state.facing + turns, state.users, weights) @ weights
        gains -= site.price * propulsion_w(abs(places - state.place) / site.slot_s)[:, None]
        move, turn = np.unravel_index(gains.argmax(), gains.shape)
        return Move(complex(places[move]) - state.place, float(turns[turn]), weights)


class Hover(Pilot):
    """Flies to the best spot and stays. In each slot it plans the turns and the priorities for all that are left."""

    plan: Plan
    _boldness = 0.0

    def __init__(self, config: FlightConfig) -> None:
        if config.num_users * config.flight_slots > MAX_USER_SLOTS:
            raise ValueError(
                f"{type(self).__name__.lower()} plans the whole flight, and {config.num_users:,} users times "
                f"flight_slots={config.flight_slots:,} passes its limit of {MAX_USER_SLOTS:,}: use greedy, or fewer "
                "and longer slots"
            )
        super().__init__(config)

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

    def _turns(self) -> np.ndarray:
        """To each facing that the flight can reach."""
        return _FACINGS if self.site.turn else np.zeros(1)

    def _best_stops(self, state: State, pulls: tuple[float, ...] = (0.0,)) -> list[np.ndarray]:
        """Where each user is served best, for each pull towards the users' centre in bit/s/Hz for each height."""
        grid = self._grid(33)
        facings = state.facing + self._turns()
        alone = [best_uses(self.site, grid, facings, np.array([user]), np.ones(1)).max(axis=1) for user in state.users]
        rates = np.hstack(alone)  # (places, K), at the best facing
        from_centre = abs(grid - state.users.mean())[:, None]
        return [grid[(rates - pull * from_centre / self.site.height).argmax(axis=0)] for pull in pulls]

    def _facings_at(self, state: State, stops: np.ndarray) -> np.ndarray:
        """For fair data each stop is its own user's. For the sum rate, it serves whoever pays most there."""
        if self.config.is_fair:
            pairs = zip(stops, state.users, strict=True)
            return np.array([best_turn(self.site, stop, 0.0, user) for stop, user in pairs])
        return _FACINGS[self._sum_rates(state, stops, _FACINGS).argmax(axis=1)]

    def _sum_rates(self, state: State, places: np.ndarray, facings: np.ndarray) -> np.ndarray:
        """`(places, facings)`: the weighted sum rate of a slot at each pose."""
        return best_uses(self.site, places, facings, state.users, self._weights) @ self._weights

    def _flown(self, state: State, route: Route, manner: Manner, users: np.ndarray, uses: np.ndarray) -> Flown:
        """A route past users who are expected at `users` `(slots + 1, K)`."""
        slots = len(users) - 1
        served = route.order[np.arange(slots) * len(route.order) // slots]
        sways = 0.5j * manner.sway * (-1) ** np.arange(slots)
        plan = Plan(
            places=np.append(state.place, route.stops[served] + sways),
            facings=np.append(state.facing, self._facings_at(state, route.stops)[served]),
            uses=uses,
            shares=np.ones((slots, len(uses))),
            users=users,
            weights=np.ones(len(state.users)) if self.config.is_fair else self._weights,
            is_fair=self.config.is_fair,
        )
        fly(self.site, plan, manner.speed)
        return Flown(route, plan, climb(self.site, plan, state.data, 5, 0.0))

    def _best(self, count: int, state: State, routes: list[Route]) -> list[Flown]:
        """The best of these routes in any manner, the best first."""
        users = self._expected(state)
        uses = uses_for(state.users)
        manners = self._manners()
        if len(users) * len(uses) > _SHARES_PER_SLOT and len(manners) > 1:  # one manner will do to make a short list
            roughly = (self._flown(state, route, manners[1], users, uses) for route in routes)
            routes = [each.route for each in heapq.nlargest(count + 2, roughly, key=lambda each: each.value)]
        flown = (self._flown(state, route, manner, users, uses) for route in routes for manner in manners)
        return heapq.nlargest(count, flown, key=lambda each: each.value)

    def _best_spot(self, state: State, spots: np.ndarray) -> Flown:
        order = np.arange(len(state.users))
        return self._best(1, state, [Route(order, np.full(len(order), spot)) for spot in spots])[0]

    def _hovering(self, state: State) -> Plan:
        spots = self._grid(9)
        if not self.config.is_fair:  # the sum rate has a narrow peak at each user
            spots = np.append(spots, self._best_stops(state))
        rough = self._best_spot(state, spots)
        return self._best_spot(state, rough.route.stops[0] + self._grid(7) / 4).plan

    def _plans(self, state: State) -> list[Plan]:
        return [self._hovering(state)]

    def _rest_of_plan(self, state: State) -> Plan:
        """The last slot's plan, from where the flight now is."""
        old = self.plan
        plan = old._replace(
            places=old.places[1:], facings=old.facings[1:], shares=old.shares[1:], users=self._expected(state)
        )
        plan.places[0] = state.place
        plan.facings[0] = state.facing
        fly(self.site, plan, self.site.stride)
        return plan

    def _decide(self, state: State) -> Move:
        if self._last is not None and len(self.plan.shares) > 1:
            self.plan = self._rest_of_plan(state)
            period = math.ceil(self.plan.shares.size / _SHARES_PER_SLOT)
            if state.slot % period == 0:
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
    """Visits a stop for each user, in the best order and for equal times. It turns and ranks as `Hover` does.

    For the sum rate it may leave users out, and so stay with one or two.
    """

    def _full_tours(self, state: State) -> list[Route]:
        orders = _orders(state.users)
        routes = []
        for stops in self._best_stops(state, pulls=(0.0, 0.2, 0.5, 0.8)):
            ways = abs(np.diff(stops[orders], prepend=state.place)).sum(axis=1)
            ways += np.nan_to_num(abs(stops[orders[:, -1]] - self.site.landing))
            routes += [Route(order, stops) for order in orders[np.argsort(ways)[:_ORDERS]]]
        return routes

    def _short_tours(self, state: State) -> list[Route]:
        """To each user alone, and to each two of those who pay most on such a visit."""
        (stops,) = self._best_stops(state)
        visits = [Route(np.array([user]), stops) for user in range(len(stops))]
        ranked = [int(each.route.order[0]) for each in self._best(_STARTS, state, visits)]
        best = list(dict.fromkeys(ranked))[:_WORTH_A_VISIT]
        return visits + [Route(np.array(pair), stops) for pair in itertools.permutations(best, 2)]

    def _tours(self, count: int, state: State) -> list[Plan]:
        routes = self._full_tours(state) if self.config.is_fair else self._short_tours(state)
        return [each.plan for each in self._best(count, state, routes)]

    def _plans(self, state: State) -> list[Plan]:
        return self._tours(1, state)


class Planner(Tour):
    """Climbs from the best tours to the best path and priorities, and climbs on in every slot."""

    _boldness = 0.2

    def _plans(self, state: State) -> list[Plan]:
        tours = self._tours(_STARTS, state)
        return tours if self.config.is_fair else [*tours, self._hovering(state)]
