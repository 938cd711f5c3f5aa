"""The tuned settings of a learner, from the TOML files beside this one."""

import tomllib
from importlib import resources
from typing import Any

from agents.networks.feedback.policy import recurrent_network
from agents.networks.scenarios import family_of
from agents.storage.blueprint import Blueprint
from starris_env import MultiUserConfig
from starris_env.link.settings import LinkSettings

_FINE_TUNING_STEP = 0.3  # of the recipe's step size
_OF_THE_ALGORITHM = ("log_std_init", "n_critics")  # the other `policy_kwargs` shape the network
_TABLES = ("sb3", "policy_kwargs", "prediction", "slots")  # any other table of a recipe is an override
_RECIPE_FILES = {
    "per-element": "per_element_recipes.toml",
    "recurrent": "feedback_recipes.toml",
    "assisted": "assisted_recipes.toml",
}


def _traits(policy: str, config: LinkSettings, full: bool, own_channels: bool) -> dict[str, bool]:
    """Whether each override of a recipe applies. A later one wins over an earlier one."""
    network = family_of(config).suited(config)
    multi_user = isinstance(config, MultiUserConfig)
    return {
        "multi_user": multi_user,
        "downlink_only": not config.uplink_sides,
        "any_objective": multi_user and not config.is_sum_rate,
        "full": full,
        "ms": config.protocol == "ms",
        "imperfect": config.stale_or_noisy,
        "hardware": config.real_hardware,
        "sequential": config.reconfiguration_cost > 0,
        "line_of_sight": own_channels or config.trace is not None or (config.rician_k_db or 0) > 10,
        "quantised": network == "quantised",
        "predictive": network == "predictive",
        "predictive_with_history": network == "predictive" and config.csi_history > 0,
        "probing": not config.shows_channels,
        "powers": getattr(config, "feedback", None) == "powers",
        "beams": policy == "recurrent" and recurrent_network(config) == "beams",
    }


def _override(recipe: dict[str, Any], overrides: dict[str, Any]) -> None:
    for key, value in overrides.items():
        if isinstance(value, dict):
            recipe[key] = recipe.get(key, {}) | value
        else:
            recipe[key] = value


def recipe_for(algo: str, policy: str, config: LinkSettings, full: bool, own_channels: bool = False) -> dict[str, Any]:
    """The settings of `recipes.toml` for this learner, with the overrides that the config calls for."""
    return _recipe(algo, policy, _traits(policy, config, full, own_channels))


def assisted_recipe(algo: str, is_compiled: bool, is_steered: bool) -> dict[str, Any]:
    """It depends on the solver and on whether an action changes later slots, and never on the objective."""
    return _recipe(algo, "assisted", {"slow_solver": not is_compiled, "steered": is_steered})


def _recipe(algo: str, policy: str, traits: dict[str, bool]) -> dict[str, Any]:
    file = resources.files("agents.training").joinpath(_RECIPE_FILES.get(policy, "recipes.toml"))
    recipes = tomllib.loads(file.read_text("utf-8"))
    recipe = recipes["td3" if algo == "ddpg" else algo][policy]
    for trait, applies in traits.items():
        overrides = recipe.pop(trait, {})
        if applies:
            _override(recipe, overrides)
    if algo == "ddpg":  # TD3 with one critic, no delay and no noise on its target
        recipe["sb3"] = {k: v for k, v in recipe["sb3"].items() if k not in ("policy_delay", "target_policy_noise")}
        recipe["policy_kwargs"] = recipe["policy_kwargs"] | {"n_critics": 1}
    return {key: value for key, value in recipe.items() if key in _TABLES or not isinstance(value, dict)}


def for_fine_tuning(recipe: dict[str, Any], algo: str, policy: str, start: Blueprint) -> dict[str, Any]:
    """The recipe with the network of the agent that the run starts from, and with smaller steps."""
    if start.policy != policy or (policy != "elementwise" and start.algo != algo):
        raise ValueError(f"init is a {start.algo} agent with policy {start.policy!r}: train with the same")
    if start.algo == algo:
        policy_kwargs = start.policy_kwargs
    else:
        of_the_algorithm = {k: v for k, v in recipe["policy_kwargs"].items() if k in _OF_THE_ALGORITHM}
        of_the_network = {k: v for k, v in start.policy_kwargs.items() if k not in _OF_THE_ALGORITHM}
        policy_kwargs = of_the_algorithm | of_the_network
    learning_rate = [rate * _FINE_TUNING_STEP for rate in recipe["learning_rate"]]
    return recipe | {"policy_kwargs": policy_kwargs, "learning_rate": learning_rate}
