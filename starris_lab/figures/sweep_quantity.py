"""What a sweep's figure shows: which metric, in which unit, and under which label."""

from typing import Any, NamedTuple

import pandas as pd

from starris_env.core import checks
from starris_env.problem.functions import objective_label
from starris_env.problem.objectives import of_one_slot
from starris_lab.figures.standings import IGNORE_QOS
from starris_lab.sweeps.statistics import METRICS, column_of


class Quantity(NamedTuple):
    """The metric as the figure and the tables show it."""

    metric: str
    label: str
    column: str  # in the figure's CSV file
    scale: float  # from the metric's own unit
    is_negated: bool


def _usual_metric(manifest: dict[str, Any], results: pd.DataFrame) -> str:
    is_bare = manifest.get("negate") or results["served_rate"].isna().any()
    return manifest.get("metric") or ("objective" if is_bare else "served_rate")


def _check_metric(metric: str, results: pd.DataFrame) -> None:
    checks.known("metric", metric, METRICS)
    if results[column_of(metric)].isna().any() or (metric == "score" and results["reference_rate"].isna().any()):
        raise ValueError(
            f"this sweep has no {metric}, as it is not scored or its objective can be negative: use --metric objective"
        )


def _in_megabits(quantity: Quantity, bandwidth_hz: float) -> Quantity:
    label = quantity.label.replace("bit/s/Hz/W", "Mbit/J").replace("bit/s/Hz", "Mbit/s")
    unit = "mbit_per_j" if "Mbit/J" in label else "mbit_per_s"
    return quantity._replace(label=label, column=f"{quantity.column}_{unit}", scale=bandwidth_hz / 1e6)


def _qos_remark(metric: str, results: pd.DataFrame) -> str:
    """A second line for the label, on how the slots that miss the QoS are counted."""
    if not (results["qos_met"] < 1).any():
        return ""
    if metric in ("served_rate", "score"):
        return "\n0 where the QoS is missed"
    return "\neven where the QoS is missed" if metric in IGNORE_QOS else ""


def choose_quantity(manifest: dict[str, Any], results: pd.DataFrame, asked: str | None) -> Quantity:
    """The metric that was asked for, or else the sweep's usual one. The file's `y_label` is that of the usual one."""
    usual = _usual_metric(manifest, results)
    metric = asked or usual
    _check_metric(metric, results)
    objectives = results["objective"].map(of_one_slot).unique()
    objective = objective_label(objectives[0]) if len(objectives) == 1 else "objective"
    quantity = Quantity(metric, METRICS[metric].format(objective=objective), metric, scale=1.0, is_negated=False)
    if "bandwidth_hz" in manifest and "(bit/s/Hz" in quantity.label:
        quantity = _in_megabits(quantity, manifest["bandwidth_hz"])
    if manifest.get("negate") and metric == "objective":
        quantity = quantity._replace(
            label=f"minus {quantity.label}", column=f"minus_{quantity.column}", is_negated=True
        )
    if metric == usual and manifest.get("y_label"):
        quantity = quantity._replace(label=manifest["y_label"])
    return quantity._replace(label=quantity.label + _qos_remark(metric, results))
