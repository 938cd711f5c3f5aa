"""Fit a policy's `Predictor` to later observations, which with a delay show the channels that were played."""

from typing import NamedTuple, cast

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from agents.networks.phasors import as_tensor, joined, times_conj
from agents.networks.single_link.predictor import Predictor, frame_scale
from agents.networks.single_link.twin import Frames, LinkTwin
from agents.training.rotated_adam import RotatedAdam
from agents.training.runs import Run
from starris_env import StarRISVectorEnv
from starris_env.core.planar import Planar

_ENVS = 64
_EPISODE_SLOTS = 8  # that are learned from; short, so that a round meets many episodes
_BATCH_ROWS = 1024  # a row is one element in one slot
_WARM_UP_STEPS = 30
_EMPHASIS = (0.2, 1.0, 0.2)  # the interference's error costs the most
_LATER_EMPHASIS = 0.1
_TAIL = 6.0  # degrees of freedom of the errors, which are rarely large
_FULL_SURFACE = 64  # a larger one gives more rows in a slot, so fewer slots are watched
_TARGETS = 15  # the last columns of a row
_LEAST_ERROR = 1e-3


class _Examples(NamedTuple):
    """Observed frames, and what later observations showed of that slot and the next: `(B, 6, M)` and `(B, 1)`."""

    frames: Frames
    cascades: Planar
    direct: Planar


def _taps(frames: Planar, wanted: Planar) -> Tensor:
    """The real least-squares filter over axis 1 of `frames`."""
    rows = torch.cat(frames.parts()).double().movedim(1, 0).flatten(1)
    gram = rows @ rows.T
    ridge = (1e-6 * gram.diagonal().mean() + 1e-30) * torch.eye(len(gram)).to(gram)
    return torch.linalg.solve(gram + ridge, rows @ torch.cat(wanted.parts()).double().flatten())


class PredictorFit:
    """Watches the link under the zero action, as actions do not affect the channels, and sees only observations."""

    def __init__(self, run: Run, predictor: Predictor, twin: LinkTwin) -> None:
        self._predictor, self._twin, self._showings = predictor, twin, run.recipe["prediction"]["showings"]
        self._env = cast(StarRISVectorEnv, gym.make_vec(run.env, _ENVS, **run.training_settings()))
        self.optimiser = RotatedAdam(predictor.parameters())
        self._looks_further = bool(twin.config.reconfiguration_cost)
        self._lag = twin.config.csi_delay + self._looks_further
        self._slots = int(min(_EPISODE_SLOTS + self._lag, self._env.simulator.source.episode_slots))

    def _watch(self, seed: int) -> _Examples:
        simulator, twin = self._env.simulator, self._twin
        shown, idle = [self._env.reset(seed=seed)[0]], np.zeros((_ENVS, simulator.actions.size), np.float32)
        shown += [simulator.step(idle)[0] for _ in range(self._slots - 1)]
        observations, count = as_tensor(np.concatenate(shown), twin.weights.device), (self._slots - self._lag) * _ENVS
        played, after = (twin.frames(observations[lag * _ENVS :][:count]) for lag in (twin.config.csi_delay, self._lag))
        cascades = joined(played.cascades[:, :, 0], after.cascades[:, :, 0])
        return _Examples(twin.frames(observations[:count]), cascades, played.direct[:, :1])

    def _rows(self, examples: _Examples) -> Tensor:
        """For each element: its inputs, Re and Im of what the filter misses, and the noise on that, in its units."""
        inputs, linear, units = self._predictor.features(self._twin, examples.frames)
        both = joined(units, units)
        missed = times_conj(examples.cascades, both) / both.power() + -torch.cat([linear, linear], dim=1)
        nmse_db = self._twin.config.csi_nmse_db
        noise = (0.0 if nmse_db is None else 10 ** (nmse_db / 10)) / units.power()
        return torch.cat([inputs, torch.cat([*missed.parts(), noise], dim=1).transpose(1, 2)], dim=2).flatten(0, 1)

    def _calibrate(self, watched: list[_Examples]) -> None:
        """Set the linear filters, which then stay, since the network's inputs rest on them."""
        predictor = self._predictor
        scales = [frame_scale(each.frames.cascades) for each in watched]
        history = [each.frames.cascades / scale[..., None] for each, scale in zip(watched, scales, strict=True)]
        wanted = [each.cascades[:, :3] / scale for each, scale in zip(watched, scales, strict=True)]
        for k in range(3):
            predictor.taps[k] = _taps(*(joined(*(each[:, k] for each in part), dim=0) for part in (history, wanted)))
        direct = [each.frames.direct for each in watched], [each.direct for each in watched]
        predictor.taps[3] = _taps(*(joined(*part, dim=0) for part in direct))
        missed = self._rows(watched[0])[:, -_TARGETS:]
        errors = Planar(missed[:, :3], missed[:, 6:9]).power().mean(dim=0).sqrt()
        predictor.errors[:, 0] = errors.clamp_min(_LEAST_ERROR)

    def _loss(self, rows: Tensor) -> Tensor:
        """The negative log-likelihood of heavy-tailed errors, and the squared error of the slot after."""
        corrections, variances = self._predictor.corrections(rows[None, :, :-_TARGETS])
        wanted, errors = rows[:, -_TARGETS:].T / self._predictor.errors.repeat(5, 1), self._predictor.errors
        squares = (corrections[0] - Planar(wanted[:6], wanted[6:12])).power()
        variances = variances[0] + wanted[12:] / errors
        surprise = _TAIL * torch.log1p(squares[:3] / variances / _TAIL)
        loss = (surprise + variances.log()).mean(dim=1) @ rows.new_tensor(_EMPHASIS)
        return loss + _LATER_EMPHASIS * squares[3::2].mean(dim=1).sum() if self._looks_further else loss

    def learn(self, seed: int, slots: int, learning_rate: float) -> int:
        """Watch about this many slots of the episodes from `seed` on, and learn from them. Returns how many."""
        if self._slots <= self._lag:  # a trace's episodes end before any observation shows what was played
            return 0
        share = min(_FULL_SURFACE / self._twin.config.num_elements, 1)
        batches = max(round(share * slots / (_ENVS * self._slots)), 1)
        watched = [self._watch(seed + index * _ENVS) for index in range(batches)]
        if not self._predictor.errors.any():
            self._calibrate(watched)
        rows = torch.cat([self._rows(each) for each in watched])
        generator = torch.Generator().manual_seed(seed)
        for _ in range(self._showings):
            for batch in torch.randperm(len(rows), generator=generator).split(_BATCH_ROWS):
                done = next((int(state["step"]) for state in self.optimiser.state.values()), 0)
                self.optimiser.param_groups[0]["lr"] = learning_rate * min((done + 1) / _WARM_UP_STEPS, 1)
                self._loss(rows[batch]).backward()
                self.optimiser.step()
                self.optimiser.zero_grad()
        return batches * _ENVS * self._slots
