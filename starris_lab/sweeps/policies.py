"""The policies of a sweep file: their kinds, and the part of a cell's task that each decides."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

from baselines.scoring.named_policies import check_policy, is_fitted
from starris_env.core import checks
from starris_lab.sweeps.cell import AGENT_FOLDER, Luggage

SHARED = ("env", "episodes", "slots", "seeds")  # set for the file, and open to each policy
TRAINED = ("train", "trainer", "algorithm")
_KINDS = ("solver", "pretrained", "agent", "function", *TRAINED)
# The keys that only some kinds take.
_OWNERS = {
    "options": ("solver", "function", "trainer", "algorithm"),
    "steps": ("trainer", "algorithm"),
    "onnx": ("pretrained",),
}
_TYPE_NAMES: dict[type, str] = {dict: "a table", list: "a list", str: "text"}
_TRAIN = ("algo", "policy", "steps", "elements_range", "init")
_SHIPPED: dict[str, dict[str, Any]] = {
    "pretrained": {"pretrained": True},
    "model-free": {"pretrained": "model-free", "label": "model-free"},
    "hand-set": {"pretrained": "hand-set", "label": "hand-set"},
}


def typed(name: str, value: Any, kind: type, keys: tuple[str, ...] = ()) -> Any:
    if not isinstance(value, kind):
        raise ValueError(f"{name} is {value!r}, expected {_TYPE_NAMES[kind]}")
    for key in value if keys and isinstance(value, dict) else ():
        checks.known(f"key in {name}", key, keys)
    return value


def _checked(policy: Any) -> dict[str, Any]:
    """The policy with its kind and its label."""
    for key in {"solvers", "agents"} & typed("policy", policy, dict).keys():
        raise ValueError(f"{key} stands inside a [[policy]]: move that line above the first [table] of the file")
    typed("policy", policy, dict, (*SHARED, *_KINDS, *_OWNERS, "label", "config", "plot"))
    kinds = [kind for kind in _KINDS if policy.get(kind, False) is not False]
    if len(kinds) != 1:
        raise ValueError(f"the policy {policy} needs exactly one of {', '.join(_KINDS)}")
    (kind,) = kinds
    for key in [key for key, owners in _OWNERS.items() if key in policy and kind not in owners]:
        raise ValueError(f"the policy {policy} has {key}, which goes only with {' or '.join(_OWNERS[key])}")
    if kind == "train":
        if unknown := typed("train", policy["train"], dict).keys() - {*_TRAIN}:
            raise ValueError(
                f'train takes only {", ".join(_TRAIN)}: for {min(unknown)}, write algorithm = "PPO" with options'
            )
        label = policy["train"].get("algo", "ppo")
    else:
        label = kind if kind == "pretrained" else Path(typed(kind, policy[kind], str)).name.rpartition(":")[2]
    return policy | {"kind": kind, "label": typed("label", policy.get("label", label), str)}


def read_policies(document: dict[str, Any]) -> list[dict[str, Any]]:
    policies = [{"solver": name} for name in typed("solvers", document.get("solvers", []), list)]
    policies += [
        _SHIPPED[name] if isinstance(name, str) and name in _SHIPPED else {"train": {"algo": name}}
        for name in typed("agents", document.get("agents", []), list)
    ]
    policies += typed("policy", document.get("policy", []), list)
    if not policies:
        raise ValueError("it has nothing to run: add solvers = [...], agents = [...] or a [[policy]]")
    return [_checked(policy) for policy in policies]


def learns(policy: dict[str, Any]) -> bool:
    return policy["kind"] in (*TRAINED, "agent") or is_fitted(str(policy.get("solver")))


def _run(policy: dict[str, Any], link: Any, settings: dict[str, Any], seed: int) -> dict[str, Any]:
    from agents.storage.shipped import weights_checksum
    from agents.training.runs import Run

    if (init := policy["train"].get("init")) not in (None, "pretrained"):
        raise ValueError(f'init is {init!r}, expected "pretrained": fine-tune other agents with starris train')
    settings = {
        k: v for k, v in settings.items() if (k, v) not in (("trace_split", "test"), ("trace_split", "validation"))
    }
    run = Run.plan(link.get_wrapper_attr("env_id"), settings, seed=seed, **policy["train"]).stored()
    run["settings"].pop("trace", None)
    return {"train": run} | ({"init": weights_checksum(link, run["algo"] != "gradient")} if init else {})


def _shipped(policy: dict[str, Any], link: Any) -> dict[str, Any]:
    from agents.networks.hand_set import hand_set_gains
    from agents.storage.shipped import weights_checksum

    onnx = {"onnx": True} if checks.switch("onnx", policy.get("onnx", False)) else {}
    if onnx and not link.unwrapped.config.shows_channels:
        raise ValueError("onnx = true is for agents with no state, and those for this env are recurrent: leave it out")
    if policy["pretrained"] == "hand-set" and not onnx:
        return {"hand_set": hand_set_gains(link.unwrapped.config)}
    if policy["pretrained"] not in (True, "model-free"):
        raise ValueError(
            f'pretrained is {policy["pretrained"]!r}, expected true, "model-free" or, without onnx, "hand-set"'
        )
    model_free = policy["pretrained"] is not True
    return {"pretrained": weights_checksum(link, model_free), "model_free": model_free} | onnx


def _saved(folder: Path, link: Any, luggage: Luggage) -> dict[str, Any]:
    from agents.storage import saving

    saving.load(folder, link, transfer=True)
    for name in (saving.CONFIG_FILE, saving.WEIGHTS_FILE):
        luggage.files[f"{AGENT_FOLDER}/{name}"] = (folder / name).read_bytes()
    return {"agent": True}


def describe(
    policy: dict[str, Any],
    link: Any,
    settings: dict[str, Any],
    seed: int,
    folder: Path,
    luggage: Luggage,
    load: Callable[[str, str], Any],
) -> dict[str, Any]:
    """The policy's part of a task, if it can play this link. What it needs beside goes into `luggage`."""
    kind, options = policy["kind"], typed("options", policy.get("options", {}), dict)
    if kind == "solver":
        check_policy(policy["solver"], link.unwrapped.config, options)
        return {"solver": policy["solver"], "options": options}
    if kind == "train":
        return _run(policy, link, settings, seed)
    if kind == "pretrained":
        return _shipped(policy, link)
    if kind == "agent":
        return _saved(folder / policy["agent"], link, luggage)
    steps = checks.optional(checks.whole(1))("steps", policy.get("steps"))
    if kind == "algorithm":
        from starris_lab.sweeps.stock import algorithm_class

        return {
            kind: algorithm_class(policy[kind], options).__name__,
            "options": options,
            "steps": checks.whole(1)("steps", steps),
        }
    signature, given = (
        inspect.signature(load(kind, policy[kind])),
        ("env", "seed") if kind == "trainer" else ("observation",),
    )
    try:
        signature.bind(*given, **options | ({"steps": steps} if steps and "steps" in signature.parameters else {}))
    except TypeError as error:
        passed = ", ".join([*given, *options])
        raise ValueError(f"{policy[kind]}{signature} cannot be called with {passed}: {error}") from None
    return {kind: True, "options": options, "steps": steps}
