"""The paper's claims, held against the results of its two figures."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from baselines.scoring.report import Estimate, estimate

GROWTH_TOLERANCE = 0.02  # a growth holds within two percentage points
LEVEL_TOLERANCE = 0.02  # two schemes are level within 2 %

STARTS = {"random start": ", random start", "co-phased start": ""}  # and the suffix of their policies' labels
_GROWTH = {("ES", 32): 0.293, ("ES", 64): 0.223, ("MS", 32): 0.403, ("MS", 64): 0.271}
_LEVEL_UP_TO = 48


class Verdict(NamedTuple):
    claim: str
    figure: str
    holds: bool


def _curves(results: pd.DataFrame, axis: str, suffix: str) -> dict[str, dict[float, np.ndarray]]:
    """For each scheme and point, the weighted sum rate of each episode."""
    labels = {"ES": f"SCA-ES{suffix}", "MS": f"SCA-MS{suffix}", "RIS": f"conventional RIS{suffix}", "HD": "half duplex"}
    return {
        scheme: {x: rows["served_rate"].to_numpy() for x, rows in results[results["policy"] == label].groupby(axis)}
        for scheme, label in labels.items()
    }


def _lead(first: np.ndarray, second: np.ndarray) -> Estimate:
    """How far the first is above the second, as a share of the second, paired by episode."""
    lead = estimate(first - second, second)
    return lead if lead.mean is not None else Estimate(np.inf if first.any() else 0.0, 0.0)


def _mean(lead: Estimate) -> float:
    return lead.mean or 0.0


def _lower_end(lead: Estimate) -> float:
    return _mean(lead) - (lead.margin or 0)


def _percent(lead: Estimate) -> str:
    return f"{lead.text(1, 100, '+')} %"


def _beats(claim: str, leads: list[Estimate]) -> Verdict:
    """The claim holds if every lead's interval is above zero; the least certain lead is shown."""
    weakest = min(leads, key=_lower_end)
    return Verdict(claim, f"{'weakest ' * (len(leads) > 1)}{_percent(weakest)}", _lower_end(weakest) > 0)


def verdicts(by_snr: pd.DataFrame, by_size: pd.DataFrame, suffix: str) -> Iterator[Verdict]:
    """Each claim for one start. One scheme beats another where the paired 95 % interval is above zero."""
    snr, size = _curves(by_snr, "snr_db", suffix), _curves(by_size, "num_elements", suffix)
    for (scheme, count), stated in _GROWTH.items():
        growth = _lead(size[scheme][2 * count], size[scheme][count])
        claim = f"{scheme} grows {100 * stated:.1f} % from M = {count} to {2 * count}{' (*)' * (scheme == 'ES')}"
        yield Verdict(claim, _percent(growth), abs(_mean(growth) - stated) <= GROWTH_TOLERANCE)

    leads = [_lead(curves["ES"][x], curves["MS"][x]) for curves in (snr, size) for x in curves["ES"]]
    yield _beats("ES beats MS throughout", leads)

    small, large = (
        [_lead(size["MS"][m], size["RIS"][m]) for m in size["MS"] if (m > _LEVEL_UP_TO) == above]
        for above in (False, True)
    )
    widest = max(small, key=lambda lead: abs(_mean(lead)))
    level = abs(_mean(widest)) <= LEVEL_TOLERANCE
    yield Verdict(f"MS is level with the conventional RIS up to M = {_LEVEL_UP_TO}", f"up to {_percent(widest)}", level)
    yield _beats("MS is ahead of it beyond", large)

    low, high = min(snr["HD"]), max(snr["HD"])
    yield _beats(f"Half duplex beats MS at low SNR ({low:g} dB)", [_lead(snr["HD"][low], snr["MS"][low])])
    leads = [_lead(snr[scheme][high], snr["HD"][high]) for scheme in ("ES", "MS")]
    yield _beats(f"ES and MS beat half duplex at high SNR ({high:g} dB)", leads)


def ms_share_of_es(by_size: pd.DataFrame, suffix: str) -> dict[float, float]:
    """MS over ES at the three sizes of the growth claims."""
    size = _curves(by_size, "num_elements", suffix)
    return {count: 1 + _mean(_lead(size["MS"][count], size["ES"][count])) for count in (32, 64, 128)}
