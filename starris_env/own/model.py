"""A user's `channel_model` on the one fading engine."""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from starris_env.core import checks
from starris_env.link.fading import FadingModel
from starris_env.link.scenario import Episodes
from starris_env.own.channels import OwnChannels, forms_of, in_forms
from starris_env.own.config import OwnConfig
from starris_env.problem import functions

_SAMPLED_SLOTS = 256  # which give even a single fading path's RMS to about 3 %
_SAMPLED_NUMBERS = 2**22  # beyond which fewer slots will do
_LEAST_SLOTS = 8
_MOST_FADING = 2**24  # coefficients in a slot


class Draw:
    """What a `channel_model` is given for one slot. All its chance must come from `fading` and `rng`.

    Attributes:
        config: the env's settings, such as `num_elements` and `parameters`.
    """

    def __init__(
        self, config: OwnConfig, take: Callable[[int, int], np.ndarray], rewound: Callable[[], np.random.Generator]
    ) -> None:
        self.config = config
        self._take = take  # the slot's fading coefficients between two positions
        self._rewound = rewound
        self._taken = 0

    @classmethod
    def names(cls) -> list[str]:
        """All that a model can use."""
        return ["fading", "rng", "config"]

    @functools.cached_property
    def rng(self) -> np.random.Generator:
        """It gives the same numbers in every slot of an episode, as for the users' places."""
        return self._rewound()

    def fading(self, *shape: int) -> np.ndarray:
        """Independent CN(0, 1) numbers of this shape. They move from slot to slot under `doppler_hz`."""
        if len(shape) == 1 and isinstance(shape[0], tuple | list):
            shape = tuple(shape[0])
        if not all(isinstance(size, numbers.Integral) and size >= 0 for size in shape):
            raise ValueError(f"draw.fading got the shape {shape}, expected whole numbers")
        first = self._taken
        self._taken += math.prod(shape)
        if self._taken > _MOST_FADING:
            raise ValueError(f"draw.fading is asked for {self._taken:,} numbers, and the limit is {_MOST_FADING:,}")
        values = self._take(first, self._taken)
        if len(values) < self._taken - first:
            raise ValueError(_OTHER_FADING)
        return values.reshape(shape)


_OTHER_FADING = (
    "draw.fading is asked for another count of numbers than in the first slot: ask for the same shapes every time, and "
    "multiply what is absent by 0"
)


def _run(draw: Draw) -> Any:
    return functions.run(draw.config, "channel_model", np, lambda _: (draw,))


def _independent_slot(config: OwnConfig, seed: int) -> tuple[Any, int]:
    """What the model returns for a slot of an episode of its own, and how many fading coefficients it took."""
    fading = np.random.default_rng([seed, 1])

    def take(first: int, end: int) -> np.ndarray:
        return fading.standard_normal((end - first, 2)).view(complex)[:, 0] / math.sqrt(2)

    draw = Draw(config, take, lambda: np.random.default_rng([seed, 0]))
    return _run(draw), draw._taken


def _first_slot(config: OwnConfig) -> OwnChannels:
    """It is drawn twice, to see that the model takes all its chance from the draw."""
    name = functions.describe(config, "channel_model")
    slots = []
    for _ in range(2):
        returned, _ = _independent_slot(config, 0)
        with checks.blamed_on(name):
            slots.append(OwnChannels(returned)[()])  # a copy
    first, again = (dict(slot.items()) for slot in slots)
    differing = [array for array in first if not np.array_equal(first[array], again.get(array, ()))]
    if differing:
        raise ValueError(
            f"{name} gave two values of {differing[0]} for the same draw, so it keeps a state or has random numbers of "
            "its own, and no seed would repeat its channels: take them all from draw.fading and draw.rng"
        )
    return slots[0]


def sample_of(config: OwnConfig) -> OwnChannels:
    """Typical slots of the model, each from another episode. A model that breaks its contract is refused."""
    first = _first_slot(config)
    # An array may happen to be real in the first slot, so its type is settled by all of them.
    forms = {name: form._replace(is_complex=True) for name, form in forms_of(first).items()}
    numbers_in_a_slot = max(sum(array.size for array in first.arrays()), 1)
    count = min(max(_SAMPLED_NUMBERS // numbers_in_a_slot, _LEAST_SLOTS), _SAMPLED_SLOTS)
    slots, fading_counts = [], set()
    for seed in range(count):
        returned, taken = _independent_slot(config, seed)
        fading_counts.add(taken)
        with checks.blamed_on(functions.describe(config, "channel_model")):
            slots.append([array.copy() for array in in_forms(returned, forms)])
            if len(fading_counts) > 1:
                raise ValueError(_OTHER_FADING)
    stacked = {name: np.stack(arrays) for name, arrays in zip(forms, zip(*slots, strict=True), strict=True)}
    with checks.blamed_on(functions.describe(config, "channel_model")):
        return OwnChannels(stacked, 1)


class _EpisodeRng:
    """One env's generator, which goes back to the start of its episode's stream in every slot."""

    def __init__(self, key: np.uint64) -> None:
        self._generator = np.random.default_rng(key)
        self._start = self._generator.bit_generator.state

    def __call__(self) -> np.random.Generator:
        self._generator.bit_generator.state = self._start
        return self._generator


class OwnFading(FadingModel):
    """Calls the model for each env and slot. `blank` is one slot of the system."""

    def __init__(self, config: OwnConfig, blank: OwnChannels, num_envs: int) -> None:
        self._config = config
        _, self._count = _independent_slot(config, 0)
        checks.fits_in_memory(f"the fading of {num_envs:,} envs", 700 * num_envs * self._count, "use fewer envs")
        super().__init__(config, [self._count], [config.doppler_hz])
        self.slot = blank.with_arrays([np.zeros((num_envs, *each.shape), each.dtype) for each in blank.arrays()])

    def _begin(self, episodes: Episodes) -> None:
        self._rngs = [_EpisodeRng(key) for key in episodes.keys]

    def _fill_env(self, env: int, fading: np.ndarray) -> None:
        draw = Draw(self._config, lambda first, end: fading[first:end], self._rngs[env])
        returned = _run(draw)
        try:
            if draw._taken != self._count:
                raise ValueError(_OTHER_FADING)
            for stored, array in zip(self.slot.arrays(), in_forms(returned, self._config.forms), strict=True):
                stored[env] = array
        except ValueError as error:
            raise ValueError(f"{functions.describe(self._config, 'channel_model')}: {error}") from None

    def _fill(self, slot: int, gaussian: np.ndarray) -> None:
        fading = np.empty((len(gaussian), self._count), complex)
        fading.real = gaussian[:, 0]
        fading.imag = gaussian[:, 1]
        for env, own in enumerate(fading):
            self._fill_env(env, own)
        if not all(np.vdot(array, array).real < math.inf for array in self.slot.arrays()):
            with checks.blamed_on(functions.describe(self._config, "channel_model")):
                self.slot.checked()
