"""The result of an evaluation: per-episode rows, their summary with intervals, and their files."""

import csv
import dataclasses
import io
import json
import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from baselines.scoring.latex import latex_table
from starris_env.core import checks
from starris_env.files import storage
from starris_env.files.console import printable
from starris_env.files.storage import StrPath
from starris_env.problem.functions import objective_label
from starris_env.problem.objectives import of_one_slot

FORMAT_VERSION = 2  # 1 has no "objective", "maximised" or "metrics"
MEANS = ("downlink_rate", "uplink_rate", "weighted_sum_rate", "served_rate", "reward", "qos_met", "decision_s")
# Each ratio is the mean of one column over the mean of another, in the same slots.
RATIOS = {"score": ("served_rate", "reference_rate"), "sca_ratio": ("sampled_rate", "sca_rate")}
COLUMNS = ("policy", "episode", "env_seed", "slots", *MEANS, "reference_rate", "sampled_rate", "sca_rate")
_RATES = {"down": "downlink_rate", "up": "uplink_rate", "weighted": "weighted_sum_rate"}
_OWN_RATES = {"sum": "sum_rate", "weighted": "weighted_sum_rate"}
_IMPAIRMENTS = ("csi_delay", "phase_bits", "coupled_phases", "lossy_amplitude")


class Notes:
    """What a reader of a report must know beside its figures, each sentence once."""

    def __init__(self) -> None:
        self.lines: list[str] = []

    def add(self, text: str) -> None:
        if text not in self.lines:
            self.lines.append(text)

    def warn(self, text: str) -> None:
        """Also as a warning, for whoever reads only the figures."""
        if text not in self.lines:
            self.add(text)
            warnings.warn(text, stacklevel=3)


class Estimate(NamedTuple):
    """A mean with half the width of its 95 % interval over episodes. Either is `None` where it is undefined."""

    mean: float | None
    margin: float | None

    def text(self, digits: int = 3, factor: float = 1.0, sign: str = "") -> str:
        """With `digits` decimals, and at any scale as many significant digits. A percentage keeps its decimals."""
        if self.mean is None:
            return "-"
        size = max(abs(self.mean), self.margin or 0)
        form = f".{digits}f"
        if factor == 1 and 1e-4 <= size < 1e9:
            decimals = max(digits, digits - 1 - math.floor(math.log10(size)))
            for_margin = -math.floor(math.log10(self.margin or 1))
            if decimals < for_margin <= decimals + 3:  # a margin that is smaller still is noise
                decimals = for_margin
            form = f".{decimals}f"
        elif factor == 1 and size:
            form = f".{digits}e"
        margin = "" if self.margin is None else f" ± {self.margin * factor:{form}}"
        return f"{self.mean * factor:{sign}{form}}{margin}"


def sum_rate(row: dict[str, Any]) -> float:
    """The plain sum of all users' rates. An own system has no directions, and its rows hold the sum itself."""
    return row["sum_rate"] if row["downlink_rate"] is None else row["downlink_rate"] + row["uplink_rate"]


def estimate(values: Any, over: Any = 1.0) -> Estimate:
    """mean(values) / mean(over) with Student's interval. For a ratio the residuals are paired (the delta method)."""
    values, over = np.broadcast_arrays(np.asarray(values, float), np.asarray(over, float))
    known = ~np.isnan(values + over)
    values, over = values[known], over[known]
    if not values.size or not over.mean():
        return Estimate(None, None)
    mean = float(values.mean() / over.mean())
    if np.count_nonzero(over) < 2:  # episodes with nothing to be a share of say nothing of a ratio's spread
        return Estimate(mean, None)
    error = np.std(values - mean * over, ddof=1) / over.mean() / math.sqrt(values.size)
    return Estimate(mean, float(stdtrit(values.size - 1, 0.975) * error))


def qos_text(share: float, digits: int = 1) -> str:
    """The share of slots that meet the QoS, in percent. It reads 100 only if all do."""
    highest = 100 - 10**-digits if share < 1 else 100
    return f"{min(100 * share, highest):.{digits}f}"


def check_suffix(path: StrPath) -> str:
    return checks.one_of(".json", ".csv", ".tex")(f"the suffix of {path}", Path(path).suffix.lower())


def duration_text(seconds: float) -> str:
    return f"{seconds * 1e6:.0f} µs" if seconds < 1e-3 else f"{seconds * 1e3:.1f} ms"


def aligned_table(rows: list[list[str]]) -> str:
    """Columns of text, the first flush left and the rest flush right."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
    return "\n".join([lines[0], "-" * len(lines[0]), *lines[1:]])


@dataclasses.dataclass
class Report:
    """What `evaluate` measured. `print` shows it as a table; docs/scoring.md describes each column.

    Attributes:
        rows: one dict for each policy and episode, ready for `pandas.DataFrame`.
        meta: the env id, config, seeds, reference solvers and library versions.
    """

    rows: list[dict[str, Any]] = dataclasses.field(repr=False)
    meta: dict[str, Any] = dataclasses.field(repr=False)

    @property
    def policies(self) -> list[str]:
        return list(dict.fromkeys(row["policy"] for row in self.rows))

    @property
    def metrics(self) -> list[str]:
        """The names that `estimate` and `difference` take."""
        return list(dict.fromkeys([*MEANS, *RATIOS, "objective", "sum_rate", *self.meta.get("metrics", ())]))

    def _terms(self, policy: str, metric: str) -> tuple[np.ndarray, np.ndarray | float]:
        """A metric's value in each episode, and what it is a share of."""
        checks.known("policy", policy, self.policies)
        checks.known("metric", metric, self.metrics)
        own = [row for row in self.rows if row["policy"] == policy]
        rows = [{"objective": row["weighted_sum_rate"], "sum_rate": sum_rate(row)} | row for row in own]

        def column(name: str) -> np.ndarray:
            return np.array([row[name] for row in rows], float)

        if metric in RATIOS:
            numerator, denominator = RATIOS[metric]
            return column(numerator), column(denominator)
        return column(metric), 1.0

    def estimate(self, policy: str, metric: str = "score") -> Estimate:
        """One policy's mean of a metric, with its interval."""
        return estimate(*self._terms(policy, metric))

    def difference(self, policy: str, other: str, metric: str = "reward") -> Estimate:
        """`policy` minus `other`, paired by episode.

        It compares these two policies, and not the methods that trained them: for that, see `starris_lab.compare`.
        """
        first, over = self._terms(policy, metric)
        second, _ = self._terms(other, metric)
        return estimate(first - second, over)

    def summary(self) -> dict[str, dict[str, float | None]]:
        """For each policy, every metric's mean, and under `METRIC_ci95` half the width of its interval."""
        table: dict[str, dict[str, float | None]] = {policy: {} for policy in self.policies}
        for policy, entry in table.items():
            for metric in self.metrics:
                entry[metric], entry[f"{metric}_ci95"] = self.estimate(policy, metric)
        return table

    @property
    def _objective(self) -> str:
        return of_one_slot(self.meta["config"].get("objective", "sum-rate"))

    @property
    def _has_directions(self) -> bool:
        return self.rows[0]["downlink_rate"] is not None

    def _column(self, head: str, metric: str, digits: int = 3, factor: float = 1.0) -> list[str]:
        return [head, *(self.estimate(policy, metric).text(digits, factor) for policy in self.policies)]

    def _means(self, metric: str) -> list[float | None]:
        return [self.estimate(policy, metric).mean for policy in self.policies]

    def _label_columns(self) -> list[list[str]]:
        """Who played, and what each baseline maximised if that is not the env's objective for all."""
        columns = [["policy", *(" ".join(policy.split()) for policy in self.policies)]]
        maximised = {row["policy"]: row.get("maximised") for row in self.rows}
        if set(maximised.values()) - {None, objective_label(self._objective, unit=False)}:
            columns.append(["maximised", *(each or "" for each in maximised.values())])
        return columns

    def cells(self) -> list[list[str]]:
        """The table as text, with its heads first."""
        first, *others = self.policies
        columns = self._label_columns()
        for head, metric in (_RATES if self._has_directions else _OWN_RATES).items():
            columns.append([head, *(Estimate(mean, None).text(2) for mean in self._means(metric))])
        if self._objective != "sum-rate":
            columns.append(self._column(objective_label(self._objective), "objective"))
        for name in self.meta.get("metrics", ()):
            columns.append(self._column(name, name))
        columns.append(self._column("reward", "reward"))
        columns.append(["vs first", "", *(self.difference(policy, first).text(sign="+") for policy in others)])
        columns.append(["QoS %", *(qos_text(share or 0.0) for share in self._means("qos_met"))])
        if self.meta["reference"]:
            columns.append(self._column("score %", "score", digits=2, factor=100))
        if self.meta["sca"]:
            columns.append(self._column("% of SCA", "sca_ratio", digits=2, factor=100))
        columns.append(["decision", *(duration_text(seconds or 0.0) for seconds in self._means("decision_s"))])
        return [list(row) for row in zip(*columns, strict=True)]

    def _title(self) -> str:
        meta = self.meta
        config = meta["config"]
        kind = meta["split"]
        if meta.get("own_channels"):  # seeds hold nothing out of a trace
            kind = "own" if config.get("trace_split") in (None, "all") else f"own {config['trace_split']}"
        link = f"{meta['env']}, M = {config['num_elements']}"
        physics = config.get("rates") or config.get("access", "sdma")
        if physics != "sdma":
            link += f", {physics.removeprefix('own ')}"
        return f"{link}: {len(meta['env_seeds'])} {kind} episodes of {self.rows[0]['slots']} slots"

    def _what_the_score_is(self) -> str:
        meta = self.meta
        config = meta["config"]
        text = f"Score is against {meta['reference']} on the true channels."
        is_impaired = any(config.get(name) for name in _IMPAIRMENTS) or config.get("csi_nmse_db") is not None
        is_blind = config.get("feedback", "channels") != "channels"
        if is_impaired or is_blind:
            text += " It knows the slot and has ideal elements, so it is a ceiling: compare rewards."
        elif config.get("reconfiguration_cost"):
            text += " It changes the surface for free, so it is a ceiling: compare rewards."
        if meta["sca"]:
            text += f" % of SCA is against {meta['sca']} on {meta['sca_slots']} of the slots."
        return text

    def __str__(self) -> str:
        sums = "'down' and 'up' sum each direction's rates" if self._has_directions else "'sum' adds the users' rates"
        lines = [
            self._title(),
            aligned_table(self.cells()),
            f"{sums} in bit/s/Hz; 'weighted' sums all, with weights that sum to 1.",
            "± is a 95 % interval over episodes; 'vs first' is the paired difference in reward.",
        ]
        if self.meta["reference"]:
            lines.append(self._what_the_score_is())
        lines += [f"Note: {note}" for note in self.meta.get("notes", ())]
        return printable("\n".join(lines))

    def to_latex(self, label: str = "report") -> str:
        """The main columns as a table for a paper, with the notes in its caption. Refer to it as `tab:LABEL`."""
        heads, *rows = self.cells()
        if heads[1] == "maximised":  # it joins the policy's name
            for row in rows:
                if row[1] not in ("", objective_label(self._objective, unit=False)):
                    row[0] += f" (for the {row[1]})"
        left_out = ["maximised", "down", "up", "sum", "vs first", "% of SCA", "decision"]
        if self._objective != "sum-rate":
            left_out.append("weighted")
        kept = [index for index, head in enumerate(heads) if head not in left_out]
        heads = ["weighted sum rate" if head == "weighted" else head for head in heads]
        table = [[row[index] for index in kept] for row in (heads, *rows)]

        caption = [f"{self._title()}. Rates are in bit/s/Hz, and ± is a 95 % interval over episodes."]
        if self.meta["reference"]:
            caption.append(f"The score is a share of {self.meta['reference']}, and counts 0 where the QoS is missed.")
        caption += self.meta.get("notes", ())
        return latex_table(table, " ".join(caption), label)

    def to_dict(self) -> dict[str, Any]:
        """The JSON document that `save` writes."""
        contents = {"meta": self.meta, "summary": self.summary(), "rows": self.rows}
        return storage.header("report", FORMAT_VERSION) | contents

    def save(self, path: StrPath) -> None:
        """Write `.json`, `.csv` or `.tex`. The first two hold every row, the config, the seeds and the versions."""
        suffix = check_suffix(path)
        if suffix == ".tex":
            storage.write_text(path, self.to_latex(Path(path).stem))
        elif suffix == ".json":
            storage.write_json(path, self.to_dict())
        else:
            storage.write_text(path, self._to_csv())

    def _to_csv(self) -> str:
        """A line for each row, which also repeats what the rows have in common."""
        common = {
            "format_version": FORMAT_VERSION,
            "env": storage.spreadsheet_text(self.meta["env"]),
            "reference": self.meta["reference"],
            "config": json.dumps(self.meta["config"]),
            "versions": json.dumps(self.meta["versions"]),
        }
        if self.meta.get("notes"):
            common["notes"] = storage.spreadsheet_text(" ".join(self.meta["notes"]))
        text = io.StringIO()
        columns = list(dict.fromkeys([*COLUMNS, *self.rows[0], *common]))
        writer = csv.DictWriter(text, columns)
        writer.writerow({name: storage.spreadsheet_text(name) for name in columns})
        writer.writerows(row | common | {"policy": storage.spreadsheet_text(row["policy"])} for row in self.rows)
        return text.getvalue()

    @classmethod
    def load(cls, path: StrPath) -> "Report":
        """Read a report that was saved as JSON."""
        document = storage.read_document(path, "report", FORMAT_VERSION)
        rows, meta = document.get("rows"), document.get("meta")
        whole = isinstance(rows, list) and rows and all(isinstance(r, dict) and r.keys() >= set(COLUMNS) for r in rows)
        if not whole or not isinstance(meta, dict):
            raise ValueError(f"{path} is damaged: its rows or its meta are incomplete")
        return cls(list(document["rows"]), meta)
