"""The solvers' fused objective against the env's rates, and its gradient against finite differences."""

import numpy as np
import pytest
from slots import gaussian

from baselines.multi_user.model.network import make_network
from baselines.multi_user.model.objective import Stage, UserGoals, evaluate, split_penalty
from baselines.multi_user.model.points import make_tangent, normalise
from baselines.multi_user.model.sums import make_cascade, take_slot
from starris_env import MultiUserChannels, rates
from starris_env.multi_user.channels import HOPS

COUNT = 5
LINKS = {
    "both sides": (3, (0, 1), (0, 1, 1), False),
    "downlink": (3, (0, 1), (), False),
    "uplink": (2, (), (1, 0), False),
    "more users than antennas": (2, (0, 0, 1, 1), (1,), False),
    "half duplex": (2, (0, 0), (1, 1), True),
}


class Case:
    def __init__(self, link, joint):
        antennas, down, up, self.half_duplex = LINKS[link]
        self.rng, self.joint = np.random.default_rng(3), joint
        sizes = {"M": COUNT, "N": antennas, "K": len(down), "L": len(up)}
        hops = {name: gaussian(self.rng, 1, sizes[rows], sizes[columns]) for name, (rows, columns) in HOPS.items()}
        self.channels = MultiUserChannels(**hops, downlink_sides=down, uplink_sides=up)
        cascade = make_cascade(self.channels)
        self.cascade = cascade.divided_in_time() if self.half_duplex else cascade
        self.layout, self.users = self.cascade.layout, len(down) + len(up)
        self.point = self.rng.normal(size=self.layout.size)
        if self.half_duplex:
            surface = self.layout.surfaces(self.point)
            surface[0, :, COUNT:] = surface[1, :, :COUNT] = 0
        normalise(self.point, self.layout.elements, self.users)

    def evaluate(self, point, goal, exposure=1.0):
        stage = Stage(0, self.joint, self.half_duplex, floor_stiffness=0.5)
        net, gradient = make_network(*self.layout[1:]), np.empty_like(point)
        return evaluate(take_slot(self.cascade, 0, exposure), goal, stage, point, net, gradient), gradient, net


def differences(function, point, step=1e-6):
    return np.array([function(point + move) - function(point - move) for move in step * np.eye(point.size)]) / (
        2 * step
    )


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("link", LINKS)
def test_the_objective_is_the_envs_weighted_sum_rate(link, joint):
    case = Case(link, joint)
    weights = case.rng.dirichlet(np.ones(case.users))
    value, _, net = case.evaluate(case.point, UserGoals(weights, np.zeros(case.users), np.zeros(case.users)))

    design = case.layout.designs(case.point[None], joint, case.half_duplex)
    controls = {name: values for name, values in design.controls.items() if name != "downlink_share"}
    expected = rates(case.channels, design.coefficients, **controls)[0]
    np.testing.assert_allclose(net.users.rates, expected, rtol=1e-10)
    assert value == pytest.approx(weights @ expected, rel=1e-10)


@pytest.mark.parametrize("exposure", [0.5, 1.0])
@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("link", LINKS)
def test_the_gradient_matches_finite_differences_under_floors(link, joint, exposure):
    case = Case(link, joint)
    floors = np.resize([0.5, 6.0, 0.0], case.users)
    goal = UserGoals(case.rng.dirichlet(np.ones(case.users)), floors, case.rng.random(case.users))
    expected = differences(lambda point: case.evaluate(point, goal, exposure)[0], case.point)
    np.testing.assert_allclose(case.evaluate(case.point, goal, exposure)[1], expected, atol=1e-6)


def test_the_split_penalty_has_its_gradient_along_the_spheres():
    case = Case("downlink", False)

    def penalty(point):
        normalise(point, COUNT, case.users)
        return split_penalty(point, COUNT, 0.7, np.zeros_like(point))

    gradient = np.zeros_like(case.point)
    split_penalty(case.point, COUNT, 0.7, gradient)
    make_tangent(case.point, COUNT, case.users, gradient)
    np.testing.assert_allclose(gradient, differences(penalty, case.point), atol=1e-7)
