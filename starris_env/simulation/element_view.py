"""Between the link's observation and action, and those of its elements."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from starris_env.core import checks
from starris_env.core.planar import Planar, library_of
from starris_env.link.element_frames import Frames, transmitted
from starris_env.link.features import ANOTHER_LINK, refuse
from starris_env.simulation.observation import ObservationLayout
from starris_env.simulation.policy_state import Stateful, reset_policy

VIEW_ATTRIBUTE = "starris_element_view"
_WAY_OUT = "train behind baselines.Assisted (--policy assisted)"
_BOUND = 10.0
_INPUT_SCALE = 0.3  # cancelling a leak takes a linear map, which a tanh network is only for small inputs
_SPLITS = (-2.5, -1.5, -0.75, 0.0, 0.75)  # of a discrete action: the change in ln(|transmit| / |reflect|)
_MODE_PLAY = 0.3
_MAX_DISCRETE_BITS = 6


class ElementView:
    """Shows a link as M agents that can share one small network. It changes coordinates and pools; it solves nothing.

    Each element sees its own gains and a few pooled sums, and acts in its co-phased frame, where the action 0 is the
    surface that is matched to the channels and ignores all interference. Both methods take arrays or tensors.

    On the single link the sums give the direction that reduces the leak, and the powers of the action 0. With several
    users an element sees how well it serves each side, and its part in each channel and leak. Older estimates, the
    allowed phases and its present setting are added where the env has them. Saved agents depend on these inputs.

    | action | meaning |
    |---|---|
    | 0 | moves energy to the transmission, on a logarithmic scale; under MS, a large positive entry transmits |
    | 1 | a turn of the reflection |
    | 2, 3 | a relative change of the transmission, along itself and across |

    Args:
        config: an env's `config`.
        discrete: with `phase_bits`, one of a few splits and of the allowed phases next to the co-phased ones.
    """

    def __init__(self, config: Any, discrete: bool = False) -> None:
        self.config, self.discrete = config, checks.switch("discrete", discrete)
        config.require_channels("the per-element view")
        refuse(config.features & ANOTHER_LINK, "the per-element view", _WAY_OUT)
        if config.only_reflects:
            raise ValueError(
                f"the per-element view sets both sides of an element, and protocol is 'reflect': {_WAY_OUT}"
            )
        if config.protocol not in ("es", "ms") or config.joint:
            raise ValueError(
                "the elements cannot choose a time share or a precoder: the per-element view needs protocol 'es' or "
                f"'ms', and joint=False. Else {_WAY_OUT}"
            )
        if discrete and not 1 <= (config.phase_bits or 0) <= _MAX_DISCRETE_BITS:
            raise ValueError(
                f"discrete actions choose among quantised phases: set phase_bits from 1 to {_MAX_DISCRETE_BITS}"
            )
        self._layout = ObservationLayout(config)
        self._coupled = config.coupling_binds
        self._split_span = 4.0 if config.stale_or_noisy else 1.0  # a stale surface does best to transmit little
        self._reach = 2.0 if config.real_hardware else min(self._layout.scenario.element_reach, 2.0)
        self._options = self._discrete_options() if discrete else np.empty((0, 3), np.float32)

        size = self.inputs(np.zeros((1, self._layout.size), np.float32)).shape[-1]
        self.observation_space = spaces.Box(-_BOUND, _BOUND, (size,), np.float32)
        self.action_space: Any = (
            spaces.Discrete(len(self._options)) if discrete else spaces.Box(-1, 1, (4,), np.float32)
        )
        # As with the link's own space, this is how a model tells scoring and saving what it was made for.
        setattr(self.observation_space, VIEW_ATTRIBUTE, config.stored())

    @property
    def link_size(self) -> int:
        """The length of the link's own observation."""
        return self._layout.size

    def following(self, config: Any) -> "ElementView":
        """The view of another link, if its elements see and do the same."""
        view = ElementView(config, self.discrete)
        if (view.observation_space, view.action_space) != (self.observation_space, self.action_space):
            raise ValueError(
                f"an element has {self.observation_space.shape[0]} inputs and the actions {self.action_space} on the "
                f"one link, and {view.observation_space.shape[0]} and {view.action_space} on the other: they differ in "
                "the users, the hardware, csi_history or reconfiguration_cost"
            )
        return view

    def _discrete_options(self) -> np.ndarray:
        """`(options, 3)`: the split, and how many steps each phase lies from the nearest allowed one."""
        steps = (0, 1) if self.config.phase_bits == 1 else (0, 1, -1)
        if self.config.protocol == "ms":
            return np.array([(mode, step, step) for mode in (-9, 9) for step in steps], np.float32)
        half_turn = 2 ** (self.config.phase_bits - 1)
        return np.array(list(itertools.product(_SPLITS, steps, (0, half_turn) if self._coupled else steps)), np.float32)

    def _frames(self, observations: Any) -> tuple[Frames, list[Planar] | None]:
        layout, previous = self._layout, None
        if self.config.reconfiguration_cost:
            shape = -1, self.config.num_elements, 2, 2
            surface = observations[:, layout.frames_end : layout.surface_end].reshape(shape)
            previous = [Planar.from_pairs(surface[:, :, side]) for side in range(2)]
        return layout.scenario.element_frames(layout, observations, previous), previous

    def _batch(self, observations: Any) -> Any:
        if library_of(observations) is np:
            observations = self._layout.check(observations)
        return observations.reshape(-1, self._layout.size)

    def inputs(self, observations: Any) -> Any:
        """What each element sees, `(..., M, inputs)`, in the link's observations `(..., size)`."""
        xp, (frames, previous) = library_of(observations), self._frames(self._batch(observations))
        inputs, own = list(frames.inputs), (frames.reflect, frames.transmit)
        if self.config.real_hardware:  # what the hardware allows depends on the absolute phases
            for frame in own:
                inputs += frame.parts()
                for _ in range(min(self.config.phase_bits or 1, 4)):
                    frame = frame * frame
                inputs += frame.parts()
            between = own[0] * own[1].conj()
            inputs += [*between.parts(), *(between * between).parts()]
        for was, frame in zip(previous or (), own, strict=False):
            inputs += (was * frame.conj()).parts()
        stacked = (_INPUT_SCALE * xp.stack([each + 0 * frames.lean for each in inputs], -1)).clip(-_BOUND, _BOUND)
        stacked = stacked.reshape(*observations.shape[:-1], *stacked.shape[1:])
        return stacked.astype(np.float32) if xp is np else stacked

    def _continuous(self, frames: Frames, actions: Any) -> tuple[Any, Planar, Planar]:
        split, turn, along, across = (actions[..., k].clip(-1, 1) for k in range(4))
        if self.config.protocol == "ms":  # noise that flipped modes would undo the cancelling of the leak
            split = 4 * (split - split.clip(-_MODE_PLAY, _MODE_PLAY))
        reflect = frames.reflect * Planar(0 * turn + 1, 2 * turn).unit()
        transmit = frames.transmit * Planar(1 + self._reach * along, self._reach * across)
        return frames.lean + self._split_span * split, reflect, transmit

    def _quantised(self, frames: Frames, actions: Any) -> tuple[Any, Planar, Planar]:
        xp, step = library_of(frames.lean), 2 * math.pi / 2**self.config.phase_bits
        options = xp.asarray(self._options)[actions]
        grid = xp.asarray(step * np.arange(2**self.config.phase_bits, dtype=np.float32))

        def nearest(frame: Planar) -> Any:
            return (frame.real[..., None] * xp.cos(grid) + frame.imag[..., None] * xp.sin(grid)).argmax(-1)

        def phasor(steps: Any) -> Planar:
            return Planar(xp.cos(step * steps), xp.sin(step * steps))

        reflect = phasor(nearest(frames.reflect) + options[..., 1])
        if self._coupled:  # the nearer of the two quarter turns
            turn = 2.0 * ((frames.transmit * reflect.conj()).imag > 0) - 1
            return frames.lean + options[..., 0], reflect, reflect * Planar(0 * turn, turn) * phasor(options[..., 2])
        return frames.lean + options[..., 0], reflect, phasor(nearest(frames.transmit) + options[..., 2])

    def link_actions(self, observations: Any, actions: Any) -> Any:
        """The link's actions `(..., 4M)` for its elements' `(..., M, 4)`, or `(..., M)` if they are discrete."""
        xp, (frames, _) = library_of(observations), self._frames(self._batch(observations))
        own = (self.config.num_elements, *self.action_space.shape)
        if xp is np:
            actions = self._checked(actions, (*observations.shape[:-1], *own))
        read = self._quantised if self.discrete else self._continuous
        split, reflect, transmit = read(frames, actions.reshape(-1, *own))
        if self.config.protocol == "ms":
            reflect, transmit = reflect * (1.0 * (split <= 0)), transmit.unit() * (1.0 * (split > 0))
        else:  # the reflection takes what is left, so that the transmission is as asked
            transmit = transmit * transmitted(split, "es")
            transmit = transmit / transmit.power().clip(1, None) ** 0.5
            reflect = reflect * (1 - transmit.power()).clip(1e-6, None) ** 0.5
        stacked = xp.stack([*reflect.parts(), *transmit.parts()], -1).clip(-1, 1)
        stacked = stacked.reshape(*observations.shape[:-1], 4 * own[0])
        return stacked.astype(np.float32) if xp is np else stacked

    def _checked(self, actions: Any, shape: tuple[int, ...]) -> np.ndarray:
        actions = checks.finite_array("action", actions, float)
        if actions.shape != shape:
            raise ValueError(f"the elements' actions have shape {actions.shape}, expected {shape}")
        if self.discrete and not np.isin(actions, np.arange(len(self._options))).all():
            raise ValueError(f"an action is no whole number from 0 to {len(self._options) - 1}")
        return actions.astype(int) if self.discrete else actions

    def as_policy(self, act: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], np.ndarray]:
        """A policy for the link, from one that takes the inputs of many elements, `(n, inputs)`, to their actions.

        Its `reset()` calls that of `act`, if there is one.
        """
        return _LinkPolicy(self, act)


class _LinkPolicy(Stateful):
    def __init__(self, view: ElementView, act: Callable[[np.ndarray], Any]) -> None:
        super().__init__()
        self._view, self._act = view, act

    def _forget(self) -> None:
        reset_policy(self._act)

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        self._follow_episode()
        view = self._view
        inputs = view.inputs(observations := np.asarray(observations))
        actions = np.asarray(self._act(inputs.reshape(-1, inputs.shape[-1])))
        return view.link_actions(observations, actions.reshape(*inputs.shape[:-1], *view.action_space.shape))
