"""What every scenario's network hands to the policy classes."""

from typing import Any, NamedTuple

from torch import Tensor


class Proposal(NamedTuple):
    """The network's action `(B, size)` at unit energy, and what the policy classes need beside it."""

    action: Tensor
    slot: Any  # the channels that the network worked with, in its twin's form
    summary: Tensor | None = None  # (B, features) pooled statistics of the observation
    mode_logits: Tensor | None = None  # if the modes of MS are drawn: (B, M), positive for transmission
    modes: Tensor | None = None  # (B, M), 1 for transmission
