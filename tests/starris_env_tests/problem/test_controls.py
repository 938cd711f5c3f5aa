"""The kinds of control: what an action's entries give, on NumPy and in torch."""

import json

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete, MultiBinary, MultiDiscrete

from baselines.core.namespace import TorchNamespace
from starris_env import Beams, Coefficients, MultiUserConfig, Phases, Shares
from starris_env.problem.declarations import own_controls

CASES = [
    (Beams((2, 1)), [0.3, 0, 0, -0.4], [[0.3], [-0.4j]]),
    (Beams(2), [0.9, 0, 0, -1.2], [0.6, -0.8j]),
    (Phases(3), [0.3, 0.4, 0, 0, -1e-9, 0], [0.6 + 0.8j, 1, -1]),
    (Shares((2, 2)), [0, 1, -1, -1], [[1 / 3, 2 / 3], [0.5, 0.5]]),
    (Discrete(3), [0.1, 0.2, -1], [0, 1, 0]),
    (MultiDiscrete([2, 2]), [0, 0, -0.5, -0.4], [[1, 0], [0, 1]]),
    (MultiBinary(3), [0.1, 0, -0.1], [1, 0, 0]),
]
EVERY_KIND = {f"number {index}": kind for index, (kind, _, _) in enumerate(CASES)}


def link(**settings):
    return gym.make("StarRIS-Downlink-v0", num_elements=1, min_rates=0, **settings).unwrapped


@pytest.mark.parametrize(("kind", "entries", "values"), CASES)
def test_entries_give_the_values_by_hand(kind, entries, values):
    seen = []

    def objective(reception):
        seen.append(reception.controls["it"])
        return reception.rates[..., 0]

    env = link(controls={"it": kind}, objective=objective)
    env.reset(seed=0)
    env.step(np.array([1, 0, 0, 0, *entries]))
    np.testing.assert_allclose(seen[-1][0], values, atol=1e-12)

    (control,) = own_controls(env.config)
    in_torch = control.decode(TorchNamespace(), torch.tensor(entries, dtype=torch.float64, requires_grad=True))
    np.testing.assert_allclose(in_torch.detach(), values, atol=1e-12)
    assert in_torch.requires_grad


def test_drawn_values_are_legal_and_come_back_from_their_action():
    env = link(controls=EVERY_KIND)
    drawn = {each.name: each.drawn(np.random.default_rng(0), (5,)) for each in own_controls(env.config)}
    action = env.encode_action(Coefficients(np.ones((5, 1)), np.zeros((5, 1))), controls=drawn)
    for name, values in env.decode_controls(action)["controls"].items():
        np.testing.assert_allclose(values, drawn[name], atol=1e-6)


def test_a_file_holds_every_kind():
    config = MultiUserConfig(controls=lambda config: EVERY_KIND | {"each": Phases(config.num_elements)})
    assert MultiUserConfig(**json.loads(json.dumps(config.stored()))) == config
    assert config.controls["each"] == {"kind": "phases", "shape": [64]}


@pytest.mark.parametrize(
    ("kind", "values", "message"),
    [
        (Beams(2), [1, 1], "norm 1.41"),
        (Phases(2), [0.5, 1], "size is not 1"),
        (Shares(2), [0.5, 0.6], "sums to"),
        (MultiDiscrete([2, 2]), [0, 1], r"expected \(\.\.\., 2, 2\)"),
        (Discrete(2), [1, 1], r"np.eye\(2\)"),
        (MultiBinary(2), [0.5, 1], "other numbers than 0 and 1"),
    ],
)
def test_illegal_values_are_refused(kind, values, message):
    with pytest.raises(ValueError, match=message):
        link(controls={"it": kind}).encode_action(Coefficients([1], [0]), controls={"it": values})


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        ({"it": MultiDiscrete([2, 3])}, "one control for each number"),
        ({"it": Discrete(3, start=1)}, "starts at 1"),
        ({"it": Box(0, 4, dtype=int)}, "MultiDiscrete"),
        ({"it": Beams((2, 0))}, "a size of"),
        ({"it": Beams((2, 1.5))}, "a size of"),
        ({"it": Shares(())}, "no shape"),
        ({"it": Beams}, "Beams, Phases or Shares"),
        ({"it": {"kind": "beam", "shape": [2]}}, "did you mean 'beams'"),
        (lambda config: {"it": config.users}, "controls <lambda> failed in .* no 'users'"),
        (lambda config: [Beams(2)], "controls <lambda>: "),
    ],
)
def test_a_wrong_declaration_is_refused(controls, message):
    with pytest.raises(ValueError, match=message):
        link(controls=controls)
