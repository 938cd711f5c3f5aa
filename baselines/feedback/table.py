"""The trackers, each with the options that were tuned for it."""

import tomllib
from pathlib import Path
from typing import Any, NamedTuple

from baselines.feedback.policies import BeamTracker, Dither, EstimateFirst, FeedbackPolicy, SampleMean

_TUNED = tomllib.loads(Path(__file__).with_name("tuned.toml").read_text("utf-8"))


def kind_of(config: Any) -> str:
    """Which tuned options a link gets: "pilots", "powers", or "moving" for the pilots of users who walk."""
    return "moving" if config.feedback == "pilots" and config.users_move else config.feedback


class TunedTracker(NamedTuple):
    build: type[FeedbackPolicy]
    tuned: dict[str, dict[str, Any]]  # the options for each kind of link that it plays

    @property
    def options(self) -> tuple[str, ...]:
        return tuple(sorted({"seed"}.union(*self.tuned.values())))

    def policy_for(self, config: Any, **options: Any) -> FeedbackPolicy:
        """With its tuned options where no others are given."""
        return self.build(config, **self.tuned[kind_of(config)] | options)


FEEDBACK_BASELINES = {
    "greedy": TunedTracker(Dither, _TUNED["greedy"]),
    "estimate-first": TunedTracker(EstimateFirst, _TUNED["estimate-first"]),
    "dither": TunedTracker(Dither, _TUNED["dither"]),
    "sample-mean": TunedTracker(SampleMean, _TUNED["sample-mean"]),
    "beam-tracker": TunedTracker(BeamTracker, _TUNED["beam-tracker"]),
}
