"""The best design that a search has met in each slot, so that no later step can lose it."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from baselines.multi_user.model.algebra import copy
from baselines.multi_user.model.means import WEIGHTED_SUM, Mean, curved_mean
from starris_env.core.jit import summing_kernel

INFEASIBLE = -1e4  # ranks a design that misses a floor below all that do not


class Record(NamedTuple):
    """A problem's weights, floors and price of a shortfall, and the best points for them."""

    weights: np.ndarray  # (slots, K + L)
    floors: np.ndarray  # (slots, K + L)
    qos_penalty: float
    points: np.ndarray
    merits: np.ndarray  # the `mean` where the floors are met; elsewhere negative, and ranked by the reward
    mean: Mean

    @contextlib.contextmanager
    def part(self, slots: np.ndarray) -> Iterator["Record"]:
        """A record of these slots alone, which is written back at the end."""
        part = self._replace(
            weights=self.weights[slots], floors=self.floors[slots], points=self.points[slots], merits=self.merits[slots]
        )
        yield part
        self.points[slots] = part.points
        self.merits[slots] = part.merits


def make_record(
    weights: np.ndarray, floors: np.ndarray, size: int, qos_penalty: float = 1.0, mean: Mean = WEIGHTED_SUM
) -> Record:
    """An empty record, whose points of `size` entries are NaN."""
    return Record(
        weights=np.array(weights, float, order="C"),
        floors=np.array(floors, float, order="C"),
        qos_penalty=float(qos_penalty),
        points=np.full((len(floors), size), np.nan),
        merits=np.full(len(floors), -np.inf),
        mean=mean,
    )


@summing_kernel
def offer(record: Record, slot: int, point: np.ndarray, rates: np.ndarray) -> None:
    """Keep a legal point with these rates if it is the best so far."""
    earned, missed = 0.0, 0.0
    for r in range(rates.size):
        earned += record.weights[slot, r] * rates[r]
        missed += max(record.floors[slot, r] - rates[r], 0.0)
    if record.mean.exponent != 1:
        earned = curved_mean(record.mean.exponent, record.mean.offset, record.weights[slot], rates)
    reward = earned - record.qos_penalty * missed
    merit = min(reward + INFEASIBLE, -1.0) if missed > 0 else earned
    if merit > record.merits[slot]:
        record.merits[slot] = merit
        copy(point, record.points[slot])
