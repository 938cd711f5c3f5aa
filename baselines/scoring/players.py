"""A policy that is ready to play in the user's env, and how it stands to that env's wrappers."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from baselines.assisted.assistant import Assistant
from baselines.provenance.layers import Layer, SharedLayer, carry
from baselines.provenance.policies import network_of
from starris_env.simulation.element_view import ElementView
from starris_env.simulation.policy_state import for_one_episode
from starris_env.simulation.simulator import Simulator

Act = Callable[[np.ndarray], Any]  # from an observation to an action


@dataclasses.dataclass
class Player:
    """One row of a table. `baseline_player` and `own_player` set one up, and `recording` plays it.

    Attributes:
        simulator: the env's own, or its sibling with the protocol that a baseline needs.
        carried: the policy's own layers, which the env lacks.
        skipped: the env's layers that are not for this policy.
        shared: the layers that both have.
        view: the per-element view or the assistant, for a model that was trained behind one.
        is_reference: it is the reference solver and sees the true channels, so it may play the reference's solutions.
        maximised: the objective of a named baseline.
        decision_s: the time for one decision, if it was measured apart from the play.
    """

    label: str
    policy: Any
    simulator: Simulator
    carried: list[Layer] = dataclasses.field(default_factory=list)
    skipped: list[Layer] = dataclasses.field(default_factory=list)
    shared: list[SharedLayer] = dataclasses.field(default_factory=list)
    view: ElementView | Assistant | None = None
    is_reference: bool = False
    maximised: str | None = None
    decision_s: float | None = None

    def begin(self) -> Act:
        """The policy as a function, for one episode."""
        if not hasattr(self.policy, "predict"):
            return for_one_episode(self.policy, self.policy)
        act = carry(self.carried, _Predictions(self.policy, per_element=isinstance(self.view, ElementView)))
        if self.view is not None:
            act = self.view.as_policy(act)
        return for_one_episode(self.policy, act)


class _Predictions:
    """The actions of a model's `predict` through one episode, with any recurrent state passed on."""

    def __init__(self, model: Any, per_element: bool) -> None:
        self._model = model
        self._per_element = per_element
        self._state = None
        self._is_first = True

    def __call__(self, observation: np.ndarray) -> Any:
        if self._is_first:
            self._check_shape(observation)
        episode_start = np.full(len(observation) if self._per_element else 1, self._is_first)
        action, self._state = self._model.predict(
            observation, state=self._state, episode_start=episode_start, deterministic=True
        )
        self._is_first = False
        return action

    def _check_shape(self, observation: np.ndarray) -> None:
        if getattr(self._model, "view", None):  # such an agent reads the link's observation itself
            return
        space = getattr(network_of(self._model), "observation_space", None)
        expected = getattr(space, "shape", None)
        if not expected:
            return
        given = np.shape(observation)[-len(expected) :]
        if given != expected:
            raise ValueError(
                f"it takes observations of shape {expected}, and the env's have {given}: score it with the env id "
                "(--env), settings and wrappers that it was made for"
            )
