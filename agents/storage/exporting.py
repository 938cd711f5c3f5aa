"""Any agent as one ONNX file, which runs with neither torch nor starris."""

import importlib.util
import io
import itertools
import warnings
from typing import Any, cast

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy
from torch import Tensor, nn

from agents.networks.feedback.policy import RecurrentPolicy
from agents.storage.agent import Agent
from baselines.assisted.assistant import Assistant
from baselines.provenance.assistance import assisted_labels
from baselines.provenance.layers import ACTION, COMPACT_NAMES, OBSERVATION, Layer, names
from baselines.provenance.policies import check_statistics, element_view
from baselines.provenance.wrappers import layers_of
from starris_env import ElementView
from starris_env.files import storage
from starris_env.files.storage import StrPath

_OPSET = 17
_INPUT, _OUTPUT = "observations", "actions"


def _constant(values: Any, like: Tensor) -> Tensor:
    return like.new_tensor(np.asarray(values, np.float32))


def _rescaled(values: Tensor, layer: Layer) -> Tensor:
    rule = layer.rule or {}
    values = values * _constant(rule["scale"], values) + _constant(rule["shift"], values)
    return values.clamp(-rule["limit"], rule["limit"]) if "limit" in rule else values


class _Decision(nn.Module):
    """What `Agent.predict` does to a batch, in torch alone."""

    def __init__(self, agent: Agent) -> None:
        super().__init__()
        self.policy, self._layers = agent.policy, agent.built_in
        self._view = agent.view if isinstance(agent.view, ElementView) else None

    def _within_bounds(self, actions: Tensor) -> Tensor:
        space = self.policy.action_space
        if not isinstance(space, spaces.Box):
            return actions
        low, high = _constant(space.low, actions), _constant(space.high, actions)
        actions = actions.reshape(-1, *space.shape)
        if self.policy.squash_output:
            return actions * ((high - low) / 2) + (high + low) / 2
        return torch.minimum(torch.maximum(actions, low), high)

    def _act(self, values: Tensor) -> Tensor:
        for layer in [layer for layer in self._layers if layer.changes == OBSERVATION]:
            values = _rescaled(values, layer)
        values = self._within_bounds(self.policy._predict(values, deterministic=True))
        for layer in [layer for layer in reversed(self._layers) if layer.changes == ACTION]:
            values = _rescaled(values, layer)
        return values

    def forward(self, observations: Tensor) -> Tensor:
        view = self._view
        if view is None:
            return self._act(observations)
        actions = self._act(view.inputs(observations).flatten(0, 1))
        return view.link_actions(observations, actions.reshape(-1, view.config.num_elements, *view.action_space.shape))


def _with_outer_rescaling(model: BaseAlgorithm) -> tuple[Agent, list[Layer]]:
    """A model with the normalising and rescaling wrappers that stand next to it; and its other layers."""
    check_statistics(model, "the model")
    if hasattr(model.policy, "follow_model"):
        cast(Any, model.policy).follow_model(model)
    env = model.get_env() or model.get_vec_normalize_env()
    layers, kept = [] if env is None else layers_of(env), list[Layer]()
    for part in (OBSERVATION, ACTION):
        outside_in = (each for each in reversed(layers) if each.changes == part and each.certain)
        kept += itertools.takewhile(lambda layer: layer.is_affine, outside_in)
    others = [each for each in layers if each not in kept]
    return Agent(model.policy, {}, tuple(reversed(kept)), element_view(model)), others


def _as_agent(model: Any) -> Agent:
    if isinstance(model, Agent):
        agent, outside = model, model.expected_layers or []
    elif isinstance(model, BasePolicy):
        agent, outside = Agent(model, {}, (), element_view(model)), []
    elif isinstance(model, BaseAlgorithm):
        agent, outside = _with_outer_rescaling(model)
    else:
        raise ValueError(f"agent is {model!r}, expected an Agent (see agents.load), an SB3 model or an SB3 policy")
    if isinstance(agent.view, Assistant) or assisted_labels(agent.policy):
        raise ValueError("an assisted agent cannot be exported: a solver makes its inputs and most of its action")
    if hasattr(agent.policy, "lstm_actor"):
        raise ValueError("sb3-contrib's recurrent policies cannot be exported: the file would lack their state")
    if left_out := names([layer for layer in outside if layer.name not in COMPACT_NAMES.values()]):
        warnings.warn(
            f"the file leaves out {left_out}: whoever runs it must do the same to its input and output", stacklevel=3
        )
    return agent


def export_onnx(agent: Agent | BaseAlgorithm | BasePolicy, path: StrPath) -> None:
    """Write an agent, an SB3 model or an SB3 policy as one ONNX file. It needs the `onnx` extra.

    The file takes float32 `observations`, with a first axis of any length, to the deterministic `actions`. It holds
    the link's settings, and any normalising and rescaling that the agent was trained behind. A recurrent agent's
    file also takes a `state`, which is zero when an episode begins, and gives the `next_state`.
    """
    if importlib.util.find_spec("onnx") is None:
        raise ValueError("exporting needs ONNX: install starris with its extra, as in pip install '.[onnx]'")
    import onnx

    agent, graph = _as_agent(agent), io.BytesIO()
    shape = (agent.view.link_size,) if agent.view else agent.policy.observation_space.shape or ()
    decision: nn.Module = _Decision(agent)
    examples, outputs = {_INPUT: torch.ones(2, *shape, device=agent.policy.device)}, [_OUTPUT]
    if isinstance(agent.policy, RecurrentPolicy):
        decision, outputs = agent.policy, [_OUTPUT, "next_state"]
        examples["state"] = torch.zeros(2, agent.policy.state_size, device=agent.policy.device)
    decision.training = agent.policy.training  # the exporter leaves every part in this mode
    # The tracing exporter is many times quicker than the default one. It warns of each size that it takes as fixed.
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        results = decision(*examples.values())
        torch.onnx.export(
            decision,
            tuple(examples.values()),
            graph,  # type: ignore[arg-type]
            input_names=list(examples),
            output_names=outputs,
            dynamic_axes={name: {0: "batch"} for name in (*examples, *outputs)},
            opset_version=_OPSET,
            dynamo=False,
        )
    model = onnx.load_from_string(graph.getvalue())
    for output, result in zip(model.graph.output, results if len(outputs) > 1 else [results], strict=True):
        for axis, length in zip(output.type.tensor_type.shape.dim[1:], result.shape[1:], strict=True):
            axis.dim_value = length
    with storage.atomic_path(path) as temporary:
        temporary.write_bytes(model.SerializeToString())
