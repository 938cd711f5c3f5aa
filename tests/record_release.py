"""Record what a release offers, for `test_releases.py` to hold every later one to.

Run it with the released tree first on the path:

    PYTHONPATH=RELEASED_TREE python tests/record_release.py tests/data/release_0_5
"""

import dataclasses
import importlib
import inspect
import json
import pickle
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
from support import EVERY_EFFECT, MULTI_USER_EFFECTS, rollout

import agents
import baselines
import starris_env
from starris_lab.command.cli import build_parser

PACKAGES = ("starris_env", "baselines", "agents", "starris_lab")
UNEXPORTED = ("baselines.SolvedLink",)  # the manual of 0.4.0 lists it, and its `__all__` does not
SINGLE, MULTI_USER, DOWNLINK = "StarRIS-FD-v0", "StarRIS-FD-MultiUser-v0", "StarRIS-Downlink-v0"
PILOTS, FLIGHT = "StarRIS-FD-Pilots-v0", "StarRIS-Flight-v0"
EPISODE_SEEDS = (11, None)  # the second episode follows from the first one's seed
ROLLOUT_SLOTS = 4

# These are played beside every id at its own settings. A case whose id the release lacks is left out.
VARIANTS = [
    (SINGLE, EVERY_EFFECT),
    (SINGLE, {"protocol": "ts"}),
    (MULTI_USER, MULTI_USER_EFFECTS),
    (MULTI_USER, {"joint": True, "objective": "energy-efficiency"}),
    (DOWNLINK, {"joint": True, "objective": "max-min", "access": "rsma"}),
    (DOWNLINK, {"joint": True, "access": "noma"}),
    (FLIGHT, {"flies": "ap", "direct_paths": True, "energy_price": 0.001}),
    (FLIGHT, {"landing_m": (30, 0), "flight_slots": 4, "min_rates": 0.5, "user_speeds_mps": 1.4}),
]
BASELINES = {
    SINGLE: ("oracle-es", "oracle-ms", "conventional", "hd", "cophase"),
    "StarRIS-FD-Hardware-v0": ("search",),
    PILOTS: ("dither",),
    MULTI_USER: ("multistart", "wmmse", "conventional", "hd", "no-surface"),
    FLIGHT: ("hover", "greedy"),
}


def registered_ids():
    return [env_id for env_id in gym.registry if env_id.startswith("StarRIS-")]


def small_env(env_id, **settings):
    """An env of a size that keeps the stored files small."""
    sizes = {"num_elements": 4}
    if env_id in (MULTI_USER, DOWNLINK, FLIGHT):
        sizes["num_antennas"] = 2
    return gym.make(env_id, **sizes | settings)


def started(env_id):
    env = small_env(env_id)
    env.reset(seed=0)
    return env


def a_vector_env():
    envs = gym.make_vec(SINGLE, 2, num_elements=4)
    envs.reset(seed=0)
    return envs.unwrapped


def a_reception():
    seen = []

    def objective(link):
        seen.append(link)
        return link.rates[..., 0]

    rollout(small_env(DOWNLINK, objective=objective), 0, 1)
    return seen[-1]


# An instance has attributes that its class does not show. The configs wait in lambdas, as a release may lack one.
INSTANCES = {
    "starris_env.Channels": lambda: started(SINGLE).unwrapped.channels,
    "starris_env.MultiUserChannels": lambda: started(MULTI_USER).unwrapped.channels,
    "starris_env.Coefficients": lambda: baselines.solve(started(SINGLE).unwrapped.channels, "cophase").coefficients,
    "starris_env.Config": lambda: starris_env.Config(),
    "starris_env.MultiUserConfig": lambda: starris_env.MultiUserConfig(),
    "starris_env.FlightConfig": lambda: starris_env.FlightConfig(),
    "starris_env.Reception": a_reception,
    "starris_env.ElementView": lambda: starris_env.ElementView(starris_env.Config()),
    "starris_env.CompactAction": lambda: starris_env.CompactAction(small_env(SINGLE)),
    "starris_env.CompactObservation": lambda: starris_env.CompactObservation(small_env(SINGLE)),
    "starris_env.StarRISEnv": lambda: started(SINGLE).unwrapped,
    "starris_env.StarRISVectorEnv": a_vector_env,
    "baselines.BeliefProbing": lambda: baselines.BeliefProbing(small_env(PILOTS)),
    "baselines.OracleInfo": lambda: baselines.OracleInfo(small_env(SINGLE)),
    "baselines.SolvedLink": lambda: baselines.SolvedLink(small_env(FLIGHT)),
    "baselines.Solution": lambda: baselines.solve(started(SINGLE).unwrapped.channels, "cophase"),
    "baselines.Report": lambda: baselines.evaluate({"p": "cophase"}, small_env(SINGLE), episodes=2, sca_slots=0),
    "agents.Agent": lambda: agents.pretrained(SINGLE),
    "agents.DifferentiableLink": lambda: agents.DifferentiableLink(small_env(SINGLE)),
}


def owner_of_attributes(name):
    """An id's `unwrapped`, an instance of a public class, or else the class itself."""
    if name in gym.registry:
        return started(name).unwrapped
    if name in INSTANCES:
        return INSTANCES[name]()
    package, member = name.split(".")
    return getattr(importlib.import_module(package), member)


def public_names():
    """Each public object of this release, by its path."""
    paths = [f"{package}.{name}" for package in PACKAGES for name in importlib.import_module(package).__all__]
    found = {}
    for path in [*paths, *UNEXPORTED]:
        package, name = path.split(".")
        module = importlib.import_module(package)
        if hasattr(module, name):
            found[path] = getattr(module, name)
    return found


def is_config(found):
    return inspect.isclass(found) and found.__name__.endswith("Config")


def own_members(kind):
    """The public names that our own classes define, without those of Gymnasium, SB3 or torch."""
    ours = [base for base in kind.__mro__ if base.__module__.split(".")[0] in PACKAGES]
    return sorted({name for base in ours for name in vars(base) if not name.startswith("_")})


def signature(found):
    parameters = inspect.signature(found.__init__ if inspect.isclass(found) else found).parameters.values()
    named = [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    return {
        "positional": [each.name for each in named if each.kind is each.POSITIONAL_OR_KEYWORD],
        "keywords": [each.name for each in named if each.kind is each.KEYWORD_ONLY],
        "required": [each.name for each in named if each.default is each.empty],
        "defaults": {each.name: each.default for each in named if isinstance(each.default, str | int | float)},
        "takes_any_keyword": any(each.kind is each.VAR_KEYWORD for each in parameters),
    }


def record_signatures():
    """A config's settings are recorded apart, and the signature of a protocol or an exception is Python's."""
    names = {}
    for path, found in public_names().items():
        is_class = inspect.isclass(found)
        is_pythons = is_class and (issubclass(found, Exception) or getattr(found, "_is_protocol", False))
        names[path] = signature(found) if callable(found) and not is_pythons and not is_config(found) else None
        if not is_class:
            continue
        for name in own_members(found):
            member = getattr(found, name)
            if inspect.isfunction(member) or inspect.ismethod(member):
                names[f"{path}.{name}"] = signature(member)
    return names


def is_readable(owner, name):
    try:
        return hasattr(owner, name)
    except ValueError:  # a property that refuses this link
        return False


def record_attributes():
    classes = [path for path, found in public_names().items() if inspect.isclass(found)]
    attributes = {}
    for name in [*classes, *(env_id for env_id in (MULTI_USER, PILOTS, FLIGHT) if env_id in gym.registry)]:
        owner = owner_of_attributes(name)
        if inspect.isclass(owner):
            attributes[name] = own_members(owner)
        else:
            held = [each for each in vars(owner) if not each.startswith("_")]
            readable = [each for each in own_members(type(owner)) if is_readable(owner, each)]
            attributes[name] = sorted({*held, *readable})
    return attributes


def record_flags():
    commands = build_parser()._subparsers._group_actions[0].choices
    return {command: sorted(parser._option_string_actions) for command, parser in commands.items()}


def played_envs():
    cases = [(env_id, {}) for env_id in registered_ids()] + VARIANTS
    return [small_env(env_id, **settings) for env_id, settings in cases if env_id in gym.registry]


def record_rollouts(envs):
    """The arrays of `rollouts.npz`, and the keys of each env's `info`."""
    arrays, info_keys = {}, []
    for index, env in enumerate(envs):
        for name, space in (("observation", env.observation_space), ("action", env.action_space)):
            arrays[f"{index}_{name}_bounds"] = np.array([space.low, space.high])
        for episode, seed in enumerate(EPISODE_SEEDS):
            observations, rewards, infos = rollout(env, seed, ROLLOUT_SLOTS)
            arrays[f"{index}_{episode}_observations"] = observations
            arrays[f"{index}_{episode}_rewards"] = rewards
        info_keys.append(list(infos[0]))
    return arrays, info_keys


def mean_reward(env_id, baseline):
    """What a named baseline earns in two episodes. They are short, unless a tracker needs time to find the channels."""
    slots = 500 if env_id == PILOTS else 4
    length = {"flight_slots" if env_id == FLIGHT else "max_episode_steps": slots}
    report = baselines.evaluate({"p": baseline}, env_id, episodes=2, sca_slots=0, num_elements=16, **length)
    return report.estimate("p", "reward").mean


def record_rewards():
    cases = [(env_id, name) for env_id, names in BASELINES.items() for name in names if env_id in gym.registry]
    return {f"{env_id} {name}": mean_reward(env_id, name) for env_id, name in cases}


def record(folder):
    envs = played_envs()
    arrays, info_keys = record_rollouts(envs)
    configs = [env.unwrapped.config for env in envs]
    kinds = [found for found in public_names().values() if is_config(found)]
    interface = {
        "version": starris_env.__version__,
        "names": record_signatures(),
        "attributes": record_attributes(),
        "methods": list(baselines.METHODS),
        "defaults": {kind.__name__: dataclasses.asdict(kind()) for kind in kinds},
        "flags": record_flags(),
        "specs": [env.spec.to_json() for env in envs],
        "info": info_keys,
        "stored_configs": [{"class": type(config).__name__, "settings": config.stored()} for config in configs],
        "least_rewards": record_rewards(),
    }
    folder.mkdir(exist_ok=True)
    np.savez_compressed(folder / "rollouts.npz", **arrays)
    (folder / "configs.pickle").write_bytes(pickle.dumps(configs, protocol=4))
    (folder / "interface.json").write_text(json.dumps(interface) + "\n", "utf-8")


if __name__ == "__main__":
    target = Path(sys.argv[1])
    if (target / "interface.json").exists():
        sys.exit(f"{target} already holds a record, which is never made again: name a new folder")
    record(target)
    print(f"Recorded {starris_env.__version__} from {Path(starris_env.__file__).parent.parent}")
