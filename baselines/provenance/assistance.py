"""What tells that a policy was trained behind `Assisted`, and what it chose there."""

from collections.abc import Sequence
from typing import Any

from baselines.assisted.assistant import ASSISTED_ATTRIBUTE, Assistant
from baselines.provenance.layers import Layer
from starris_env.simulation.simulator import Simulator

LAYER_NAME = "Assisted"


def assisted_labels(network: Any) -> dict[str, Any] | None:
    """The `config` and `chooses` of an SB3 policy whose observation was that of `Assisted`."""
    return getattr(getattr(network, "observation_space", None), ASSISTED_ATTRIBUTE, None)


def choices_of(policy: Any) -> tuple[str, ...] | None:
    """What a model or an agent chose behind `Assisted`, if it was trained there."""
    view = getattr(policy, "view", None)
    if isinstance(view, Assistant):
        return view.choices.names
    labels = assisted_labels(getattr(policy, "policy", policy))
    return None if labels is None else tuple(labels["chooses"])


def past_assistance(layers: Sequence[Layer]) -> list[Layer]:
    """The other layers, for a policy that brings its own `Assistant`."""
    return [layer for layer in layers if layer.name != LAYER_NAME]


def only_assistance(layers: Sequence[Layer]) -> list[Layer]:
    return [layer for layer in layers if layer.name == LAYER_NAME]


def is_assisted_alike(layers: Sequence[Layer], chooses: Sequence[str]) -> bool:
    """Whether an env with these layers has an `Assisted` whose action holds the same."""
    return any(list(layer.wrapper.chooses) == list(chooses) for layer in only_assistance(layers))


def assistant_for(network: Any, chooses: Sequence[str], simulator: Simulator) -> Assistant:
    """The one behind which the network can play this link."""
    assistant = Assistant(simulator.config, chooses, simulator.source.observed_size)
    own = network.observation_space.shape, network.action_space
    given = assistant.observation_space.shape, assistant.action_space
    if own != given:
        raise ValueError(
            f"behind Assisted it saw {own[0][0]} numbers and had the actions {own[1]}, and this env gives "
            f"{given[0][0]} and {given[1]}: the two differ in their users, controls or constraints"
        )
    return assistant
