"""What a problem can have beyond the weighted sum rate through one ideal surface, with exact channels.

A config gives its `features`. Whatever serves only some problems names the features that it knows, and the choice of
a solver, the refusals and a report's notes follow from the two sets.
"""

import enum
from collections.abc import Set


class Feature(enum.StrEnum):
    """Each value is what a message calls the feature."""

    OBJECTIVE = "objective"  # other than the weighted sum rate and the next two
    FAIRNESS = "a fair objective"  # max-min or proportional fairness, which are means of the rates as the sum is
    ACCESS = "access"  # other than SDMA
    CONSTRAINTS = "constraints"

    FLIGHT = "a flight"
    OWN_SYSTEM = "rates of your own"
    CONTROLS = "controls"
    CHANNEL_MAP = "channel_map"
    SURFACES = "several surfaces"
    AMPLIFIER = "an active surface (amplifier_gain_db)"

    PHASE_BITS = "phase_bits"
    COUPLED_PHASES = "coupled_phases"
    LOSSY_AMPLITUDE = "lossy_amplitude"

    CSI_DELAY = "csi_delay"
    CSI_ERROR = "csi_nmse_db"
    CHANGE_COST = "reconfiguration_cost"
    FLOORS = "min_rates"


Features = frozenset[Feature]

EVERYTHING = frozenset(Feature)
# The same link, on which something else is wanted or the streams are decoded otherwise.
ANOTHER_OBJECTIVE = frozenset({Feature.OBJECTIVE, Feature.FAIRNESS})
ANOTHER_GOAL = ANOTHER_OBJECTIVE | {Feature.ACCESS, Feature.CONSTRAINTS}
# Another link than the one that the compiled solvers and our networks were made for.
ANOTHER_LINK = frozenset(
    {Feature.FLIGHT, Feature.OWN_SYSTEM, Feature.CONTROLS, Feature.CHANNEL_MAP, Feature.SURFACES, Feature.AMPLIFIER}
)
ANOTHER_PROBLEM = ANOTHER_GOAL | ANOTHER_LINK
# Variables that reach the rates only through a user's function or through a source that they steer.
OWN_VARIABLES = frozenset({Feature.FLIGHT, Feature.CONTROLS})
# What the compiled rates cannot compute, so that an env takes `physics.play`.
ARRAY_PATH = ANOTHER_PROBLEM - OWN_VARIABLES
HARDWARE = frozenset({Feature.PHASE_BITS, Feature.COUPLED_PHASES, Feature.LOSSY_AMPLITUDE})
STALE_OR_NOISY = frozenset({Feature.CSI_DELAY, Feature.CSI_ERROR})


def in_order(features: Set[Feature]) -> list[str]:
    """The features' names, in the order in which messages list them."""
    return [feature.value for feature in Feature if feature in features]


def refuse(features: Set[Feature], what: str, way_out: str) -> None:
    """Say that `what` cannot serve a link with these features, if there are any."""
    if features:
        raise ValueError(f"{what} cannot serve a link with {' and '.join(in_order(features))}: {way_out}")
