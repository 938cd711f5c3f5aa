"""Slots for the solver tests: the reference file, and seeded slots of each of its kinds."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from starris_env import Channels

KINDS = ("plain", "strong-interference", "no-direct", "dead-elements", "collinear", "equal-gains")


def reference_slots():
    slots = []
    for line in (Path(__file__).parent / "data" / "slots.jsonl").read_text("utf-8").splitlines():
        row = json.loads(line)
        parts = (np.array(row.pop(name)) @ [1, 1j] for name in ("direct", "downlink", "interference", "uplink"))
        channels = Channels(*parts)
        goal = {"weights": row["weights"], "min_rates": row["min_rates"]}
        slots.append(SimpleNamespace(channels=channels, goal=goal, **row))
    return slots


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def random_slot(rng, kind, count, snr_db):
    h, q, z = gaussian(rng, 3, count)
    direct = gaussian(rng) * (kind != "no-direct")
    if kind == "strong-interference":
        q *= 10
    elif kind == "dead-elements":
        h, q, z = (part * (rng.random(count) < 0.6) for part in (h, q, z))
    elif kind == "collinear":
        q = z * gaussian(rng)
    elif kind == "equal-gains":
        h, q, z = (part / abs(part) for part in (h, q, z))
    gains = 10 ** (snr_db / 20) * 10 ** rng.uniform(-1.5, 0, 4)
    return Channels(direct * gains[0], h * gains[1], q * gains[2], z * gains[3], rng.choice([0, 2 * rng.random()]))


def random_goal(rng, channels):
    """Weights (0 and 1 too), and floors that are absent, loose, binding or out of reach."""
    weight = float(rng.choice([0, 0.1, 0.3, 0.5, 0.7, 0.9, 1]))
    best = np.array([abs(channels.direct) + abs(channels.downlink).sum(), abs(channels.uplink).sum()]) ** 2
    shares = rng.choice([0, 0, 0.3, 0.6, 0.9, 0.99], 2) * rng.uniform(0.95, 1, 2)
    return {
        "weights": (weight, 1 - weight),
        "min_rates": shares * np.log2(1 + best / (1, 1 + channels.self_interference)),
    }
