"""Set up a named baseline: it reads the link's own observation, and acts through every wrapper that can take it."""

from typing import Any

import gymnasium as gym

from baselines.provenance.layers import ACTION, OBSERVATION, Layer, changing, names
from baselines.provenance.wrappers import own_wrappers
from baselines.scoring.named_policies import check_policy, ignored, solver_policy
from baselines.scoring.players import Player
from baselines.scoring.report import Notes
from baselines.solving.catalogue import NO_OBJECTIVE, PLAYED_WITH, reference_method
from starris_env.link.settings import LinkSettings
from starris_env.problem.functions import objective_label


def baseline_player(
    label: str, name: str, options: dict[str, Any], env: gym.Env, layers: list[Layer], notes: Notes
) -> Player:
    """The baseline `name` in `env`, whose wrappers are `layers`. What it leaves out of account goes into `notes`."""
    simulator = env.get_wrapper_attr("simulator")
    config = simulator.config
    source = simulator.channel_source
    follows = check_policy(name, config, options).follows or config.is_sum_rate
    if source is not None:
        simulator.refuse_steered(name, "score a policy of your own, perhaps behind baselines.SolvedLink")
    if name in PLAYED_WITH and config.protocol != PLAYED_WITH[name]:
        simulator = simulator.sibling(protocol=PLAYED_WITH[name])
    policy = solver_policy(name, simulator.config, channel_source=source, **options)

    player = Player(label, policy, simulator, skipped=_skipped_layers(layers))
    as_the_reference_finds_it = not config.stale_or_noisy and not config.real_hardware
    player.is_reference = name == reference_method(config) and not options and as_the_reference_finds_it
    if name not in NO_OBJECTIVE and not simulator.steered:
        player.maximised = _maximised(config, follows)

    if settings := ignored(name, config, options):
        notes.add(f"The baseline {label!r} does not plan for {', '.join(settings)}.")
    _note_wrappers(env, config, player.skipped, notes)
    return player


def _maximised(config: LinkSettings, follows: bool) -> str:
    """The name of what a baseline maximises: the link's own objective if it `follows` that, else the sum rate."""
    if follows:
        return objective_label(config.objective, unit=False)
    sum_rate = objective_label("sum-rate", unit=False)
    return sum_rate if config.access == "sdma" else f"{sum_rate} under SDMA"


def _skipped_layers(layers: list[Layer]) -> list[Layer]:
    """All that change the observation, and those that change the action from the first with coordinates of its own."""
    skipped = changing(OBSERVATION, layers)
    in_other_coordinates = False
    for layer in changing(ACTION, layers):
        if layer.recodes or layer.wrapper.action_space != layer.wrapper.env.action_space:
            in_other_coordinates = True
        if in_other_coordinates and layer.certain:
            skipped.append(layer)
    return skipped


def _note_wrappers(env: gym.Env, config: LinkSettings, skipped: list[Layer], notes: Notes) -> None:
    if unseen := ", ".join(own_wrappers(env)):
        notes.add(
            f"The named baselines cannot see {unseen}. Their actions pass through, but they read the link's own "
            f"observation and still maximise its {objective_label(config.objective, unit=False)}."
        )
    if unmet := names([layer for layer in skipped if layer.changes_the_task]):
        notes.warn(
            f"The named baselines read the link's own observation and set the surface directly, so they do not "
            f"meet {unmet}. To put one behind that, pass a function that calls baselines.solver_policy's."
        )
