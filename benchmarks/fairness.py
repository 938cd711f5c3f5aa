"""Is each baseline as strong as its name promises? Plain local searches try to beat it on the env's own reward.

They polish its action, and where the phases have a grid they also restart from it with some elements drawn anew. They
keep to the baseline's own rules: `conventional` keeps its modes, and `random-phases` its surface.

The cases cover every pair of a scenario, an effect, an objective, an access and a baseline that the envs allow, each
with equal or unequal weights and with or without floors. `--all` runs every combination, and words such as `noisy` pick
the cases that have one of them. Where the channels are exact, the challenger may gain at most 1 %. Elsewhere it would
see the true channels, so `robust` is held against `multistart`.

The word `looser` picks the last check: a problem that allows more designs must earn no less, to within 1 %.
"""

import itertools
import sys
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np

import baselines
import starris_env

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from challenger import challenge

BOTH, DOWN = "StarRIS-FD-MultiUser-v0", "StarRIS-Downlink-v0"
SMALL = {"num_elements": 16, "ap_power_dbm": 30}
TWO_SURFACES = {
    "ap_at_m": (0, 0, 10),
    "surfaces_at_m": ((40, 10, 5), (50, -10, 5)),
    "surfaces_facing_deg": (-90, 0),
    "downlink_at_m": ((38, 4, 1.5), (44, -8, 1.5), (42, 16, 1.5), (56, -8, 1.5)),
    "user_spread_m": 2,
}
HUGE_GAIN = {"joint": True, "amplifier_gain_db": 100, "surface_power_dbm": 30}


def with_bandwidth(link):
    """Each user's band is best at a few units, whatever its upper bound."""
    band = link.controls["band"]
    return link.rates[..., :4] * 2 * band / (1 + band + band**2 / 20)


def bands(most):
    return {"joint": True, "controls": {"band": gym.spaces.Box(0, most, (4,))}, "access": with_bandwidth}


SCENARIOS = {
    "full duplex": (BOTH, {}),
    "full duplex, joint": (BOTH, {"joint": True}),
    "half duplex": (BOTH, {"joint": True, "protocol": "ts"}),
    "downlink": (DOWN, {}),
    "downlink, joint": (DOWN, {"joint": True}),
    "crowded": (DOWN, {"joint": True, "num_antennas": 2}),
    "two surfaces": (DOWN, {"joint": True} | TWO_SURFACES),
    "active": (DOWN, {"joint": True, "amplifier_gain_db": 20, "surface_power_dbm": -20}),
    "huge gain": (DOWN, HUGE_GAIN),
    "huge power": (BOTH, {"joint": True, "ap_power_dbm": 70, "user_power_dbm": 70}),
    "wide controls": (DOWN, bands(1e6)),
}
EFFECTS = {
    "ideal": {},
    "MS": {"protocol": "ms"},
    "coupled": {"coupled_phases": True},
    "one bit": {"phase_bits": 1},
    "lossy": {"lossy_amplitude": True},
    "all three": {"phase_bits": 2, "coupled_phases": True, "lossy_amplitude": True},
    "MS, one bit": {"protocol": "ms", "phase_bits": 1},
    "MS, two bits": {"protocol": "ms", "phase_bits": 2},
    "cost of change": {"reconfiguration_cost": 0.3},
    "noisy": {"csi_nmse_db": -10},
    "delayed": {"csi_delay": 1},
}
OBJECTIVES = ("sum-rate", "max-min", "proportional-fair", "energy-efficiency", "secrecy")
ACCESS = ("sdma", "noma", "rsma", "oma")
BASELINES = ("best", "conventional", "random-phases", "no-surface")  # in half duplex, the best is `hd`
RESTARTS = 30
EFFICIENCY = {"joint": True, "objective": "energy-efficiency"}
# Each a list of problems, from the tightest to the loosest.
LOOSER = {
    "gain": (DOWN, [HUGE_GAIN | EFFICIENCY | {"amplifier_gain_db": gain} for gain in (20, 60, 100)]),
    "power": (BOTH, [EFFICIENCY | {"ap_power_dbm": dbm, "user_power_dbm": dbm} for dbm in (20, 50, 80)]),
    "range of a control": (DOWN, [bands(most) for most in (1, 100, 1e6)]),
    "bits": (BOTH, [{"phase_bits": bits} for bits in (1, 2, 3, None)]),
    "modes": (BOTH, [{"phase_bits": 1, "protocol": protocol} for protocol in ("ms", "es")]),
    "coupling": (BOTH, [{"phase_bits": 2, "coupled_phases": coupled} for coupled in (True, False)]),
}


def settings_of(case, rng):
    """The id and settings of a case, or `None` if no env has them."""
    scenario_name, effect_name, objective, access, baseline = case
    env_id, scenario = SCENARIOS[scenario_name]
    effect = EFFECTS[effect_name]
    settings = SMALL | {"objective": objective, "access": access, "min_rates": rng.choice([0, 0.5])} | effect | scenario
    weights = np.array([10.0, 1, 3, 2] if rng.random() < 0.6 else [1.0] * 4)
    if objective == "secrecy":
        settings["eavesdroppers"] = (3,)
        weights[3] = 0
    if objective not in ("max-min", "energy-efficiency"):
        settings["weights"] = tuple(weights / weights.sum())
    if "access" in scenario and access != "sdma":
        return None
    if "protocol" in scenario and effect.keys() - {"phase_bits", "lossy_amplitude"}:
        return None
    if baseline != "best" and effect.keys() & {"csi_nmse_db", "csi_delay", "reconfiguration_cost"}:
        return None  # the others do not plan for these, and a table says so
    if baseline in ("conventional", "no-surface") and "protocol" in scenario:
        return None
    if baseline in ("random-phases", "no-surface") and not scenario.get("joint"):
        return None  # nothing is left to choose
    if baseline == "no-surface":
        if effect:
            return None
        settings["protocol"] = "off"
    try:
        starris_env.MultiUserConfig(**gym.spec(env_id).kwargs | settings)
    except ValueError:
        return None
    return env_id, settings


def pairs(case):
    return set(itertools.combinations(case, 2))


def cases(every):
    """Greedily, the case that covers most of the pairs that are missing."""
    rng = np.random.default_rng(0)
    posed = {c: settings_of(c, rng) for c in itertools.product(SCENARIOS, EFFECTS, OBJECTIVES, ACCESS, BASELINES)}
    allowed = [case for case, found in posed.items() if found]
    left = {allowed[index]: pairs(allowed[index]) for index in rng.permutation(len(allowed))}
    missing = set().union(*left.values())
    while left and (every or missing):
        case = max(left, key=lambda each: len(left[each] & missing))
        missing -= left.pop(case)
        yield case, *posed[case]


def judged(env_id, settings, baseline):
    """The baseline's reward, the verdict in words, and whether it is unfair."""
    if settings.keys() & {"csi_nmse_db", "csi_delay"}:
        env = gym.make(env_id, max_episode_steps=1, **settings)
        report = baselines.evaluate({name: name for name in ("robust", "multistart")}, env, episodes=32, score=False)
        own = report.estimate("robust", "reward").mean
        lead = report.difference("multistart", "robust")
        return own, f"multistart {lead.text(1, 100 / abs(own), '+')} %", lead.mean > lead.margin
    own, best = challenge(env_id, settings, policy=None if baseline == "best" else baseline, restarts=RESTARTS)
    gain = (best - own) / max(abs(own), 1e-9)
    return own, f"challenger {gain:+.2%}", gain > 0.01


def looser_problems():
    """How many of the lists earn less somewhere on their way."""
    failed = 0
    for name, (env_id, problems) in LOOSER.items():
        means = []
        for settings in problems:
            envs = gym.make_vec(env_id, 8, **SMALL | settings, min_rates=0)
            envs.reset(seed=0)
            means.append(baselines.solve(envs.channels, "multistart", config=envs.config).objective.mean())
        unfair = bool((means < 0.99 * np.maximum.accumulate(means)).any())
        failed += unfair
        print(f"looser {name}: {', '.join(f'{mean:.3f}' for mean in means)}{'  UNFAIR' if unfair else ''}", flush=True)
    return failed


def main():
    warnings.simplefilter("ignore")
    words = set(sys.argv[1:]) - {"--all"}
    failed = 0
    for case, env_id, settings in cases("--all" in sys.argv):
        if words and words.isdisjoint(case):
            continue
        own, verdict, unfair = judged(env_id, settings, baseline=case[-1])
        failed += bool(unfair)
        labels = list(case)
        if len(set(settings.get("weights", [0])) - {0}) > 1:
            labels.append("unequal")
        if settings["min_rates"]:
            labels.append("floors")
        print(f"{', '.join(labels):100}{own:8.3f}  {verdict}{'  UNFAIR' if unfair else ''}", flush=True)
    if not words or "looser" in words:
        failed += looser_problems()
    return failed


if __name__ == "__main__":
    sys.exit(main())
