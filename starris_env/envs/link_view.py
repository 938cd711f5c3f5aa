"""What the single and the vector env share: a view of the link for solvers, and settings that change on the way."""

import difflib
import warnings
from typing import Any

import numpy as np

from starris_env.envs.registration import IDS, plain_id
from starris_env.scenarios import CONFIG_TYPES, KINDS, make_config, overridden
from starris_env.simulation.observation import CONFIG_ATTRIBUTE, SHOWN_ATTRIBUTE
from starris_env.simulation.simulator import Simulator
from starris_env.surface.coefficients import Coefficients

_SETTINGS = frozenset({"channel_source"}.union(*(kind.names() for kind in CONFIG_TYPES.values())))
# On the other ids, users' wrappers and subclasses may have attributes of these names.
_OF_OWN_SYSTEMS = frozenset({"rates", "parameters", "channel_model", "system"})
_OF_BUILT_IN = _SETTINGS - _OF_OWN_SYSTEMS


def _settings_for(config: Any) -> frozenset[str]:
    return _SETTINGS if getattr(config, "rates", None) is not None else _OF_BUILT_IN


def is_setting(name: str, near: bool = False, config: Any = None) -> bool:
    """Whether `name` is a setting of a built-in id or of `config`; with `near`, or seems a slip for one."""
    names = _settings_for(config)
    return name in names or (near and bool(difflib.get_close_matches(str(name).lower(), names, 1, 0.65)))


class LinkView:
    """The part of an env that is the same for one link and for a batch."""

    simulator: Simulator
    observation_kind = "full"  # a wrapper that shows the link in another way names its own
    _upcoming: Simulator | None = None  # plays from the next reset on
    _renderer: Any = None

    def _make_spaces(self) -> tuple[Any, Any]:
        observer = self.simulator.observer
        self._labelled_space = observer.layout.space(observer.bound)
        self._shown: list[Any] = [None]
        setattr(self._labelled_space, SHOWN_ATTRIBUTE, self._shown)
        return self._labelled_space, self.simulator.actions.space()

    @property
    def config(self) -> Any:
        """The settings of the current episode."""
        return self.simulator.config

    @property
    def env_id(self) -> str:
        """The id that the link was made with, or else one that suits its settings."""
        spec = getattr(self, "spec", None)
        return spec.id if spec and spec.id in IDS else plain_id(self.config)

    @property
    def trace_fingerprints(self) -> np.ndarray | None:
        """A number for each slot that a trace plays, by which scoring knows slots that a policy was fitted to."""
        return getattr(self.simulator.source, "fingerprints", None)

    @property
    def observed_size(self) -> int | None:
        """How many numbers a source with hooks adds to the observation, after the users' sides."""
        return self.simulator.source.observed_size

    def configure(self, **settings: Any) -> None:
        """Change settings from the next episode on, as a curriculum does. The seeds go on as they would have.

        `reset(options=...)` takes the same settings. One that would change the spaces is refused.
        """
        latest = self._upcoming or self.simulator
        source = settings.pop("channel_source", latest.channel_source)
        config = make_config(overridden(latest.config.to_dict(), settings))
        if config == latest.config and source is latest.channel_source:
            return
        upcoming = Simulator(config, latest.num_envs, source)
        if upcoming.interface != latest.interface:
            raise ValueError(
                f"{', '.join(settings) or 'channel_source'} would change the spaces of this env or what they hold: "
                "make a new env, and give it to an SB3 model with agents.move"
            )
        self._upcoming = upcoming
        if not self.simulator.seeds:
            self._take_up_settings()

    def _take_up_settings(self, options: dict[str, Any] | None = None) -> None:
        """At a reset: apply its options, and whatever was changed during the episode."""
        if options:
            settings = {name: value for name, value in options.items() if is_setting(name, True, self.config)}
            for name in [name for name in options if name not in settings]:
                warnings.warn(f"the option {name!r} is no setting, so the link ignores it", stacklevel=3)
            self.configure(**settings)
        if self._upcoming is not None:
            self._upcoming.take_seeds_from(self.simulator)
            self.simulator, self._upcoming = self._upcoming, None
            setattr(self._labelled_space, CONFIG_ATTRIBUTE, self.config.stored())
            self._close_renderer()

    def _open_renderer(self) -> Any:
        self.simulator.require_reset()
        if self._renderer is None:
            self._renderer = KINDS[self.config.SCENARIO].renderer_type(self.simulator.scenario)
        return self._renderer

    def _close_renderer(self) -> None:
        if self._renderer is not None:
            self._renderer.close()
            self._renderer = None

    def _is_setting(self, name: str) -> bool:
        return name in _SETTINGS and "simulator" in vars(self) and name in _settings_for(self.config)

    def __getattr__(self, name: str) -> Any:
        if self._is_setting(name):
            latest = self._upcoming or self.simulator
            return getattr(latest if name == "channel_source" else latest.config, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        if self._is_setting(name):
            self.configure(**{name: value})
        else:
            super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_renderer": None}

    def encode_action(
        self,
        coefficients: Coefficients,
        precoder: Any = None,
        uplink_powers: Any = None,
        common_shares: Any = None,
        **controls: Any,
    ) -> np.ndarray:
        """The action that asks for these coefficients and, with `joint=True`, the rest. Leading axes are kept."""
        return self.simulator.actions.encode(
            coefficients, precoder=precoder, uplink_powers=uplink_powers, common_shares=common_shares, **controls
        )

    def decode_action(self, action: np.ndarray) -> Coefficients:
        """The coefficients that an action gives, after the protocol and the hardware. Leading axes are kept."""
        return self.simulator.actions.decode(action)

    def decode_controls(self, action: np.ndarray) -> dict[str, np.ndarray]:
        """With `joint=True`, the `precoder`, `uplink_powers` and any `common_shares` of an action, by keyword."""
        return self.simulator.actions.decode_controls(action)

    def decode_observation(self, observation: np.ndarray) -> Any:
        """The newest channels that an observation shows, or its newest `Feedback`. Leading axes are kept."""
        return self.simulator.observer.layout.channels(observation)
