"""Set up a named baseline: it reads the link's own observation, and acts through every wrapper that can take it."""

from typing import Any

import gymnasium as gym

from baselines.core.baseline import Baseline
from baselines.provenance.layers import ACTION, OBSERVATION, Layer, changing, names
from baselines.provenance.wrappers import own_wrappers
from baselines.scoring.players import Player
from baselines.scoring.report import Notes
from baselines.solving.catalogue import ignored
from baselines.solving.caveats import left_by_the_surface
from baselines.solving.named_policies import check_policy, solver_policy
from baselines.solving.references import reference_method
from starris_env.link.features import ANOTHER_OBJECTIVE, Feature, Features, in_order
from starris_env.link.settings import LinkSettings
from starris_env.problem.functions import objective_label
from starris_env.simulation.simulator import Simulator


def baseline_player(
    label: str, name: str, options: dict[str, Any], env: gym.Env, layers: list[Layer], notes: Notes
) -> Player:
    """The baseline `name` in `env`, whose wrappers are `layers`. What it leaves out of account goes into `notes`."""
    simulator = env.get_wrapper_attr("simulator")
    config = simulator.config
    source = simulator.channel_source
    row = check_policy(name, config, options, source)
    if row.own_protocol not in (None, config.protocol):
        simulator = simulator.sibling(protocol=row.own_protocol)
        _check_wrappers_fit(name, simulator, env, layers)
    policy = solver_policy(name, simulator.config, channel_source=source, **_wrapper_options(row, env) | options)

    player = Player(label, policy, simulator, skipped=_skipped_layers(layers))
    as_the_reference_finds_it = not (config.stale_or_noisy or config.real_hardware or config.reconfiguration_cost)
    player.is_reference = name == reference_method(config) and not options and as_the_reference_finds_it
    left_out = ignored(row, config, options)
    if row.maximises and not simulator.source.is_steered:
        player.maximised = _maximised(config, left_out)

    settings = in_order(left_out - ANOTHER_OBJECTIVE - {Feature.ACCESS})  # those show in `maximised`
    if row.maximises and source is not None and simulator.source.pays:
        settings.append("the reward of channel_source")
    if settings:
        notes.add(f"The baseline {label!r} does not plan for {', '.join(settings)}.")
    if source is None and config.trace is None:
        for caveat in left_by_the_surface(simulator.config):
            notes.add(f"The baseline {label!r} {caveat}")
    _note_wrappers(env, config, player.skipped, notes)
    return player


def _wrapper_options(row: Baseline, env: gym.Env) -> dict[str, Any]:
    """Behind `Assisted`, the zero action is that of the env's own choices."""
    if "chooses" in row.options and env.has_wrapper_attr("chooses"):
        return {"chooses": env.get_wrapper_attr("chooses")}
    return {}


def _check_wrappers_fit(name: str, sibling: Simulator, env: gym.Env, layers: list[Layer]) -> None:
    """With a cost of change the observation shows the surface, which is half as long for an ordinary RIS."""
    observing = changing(OBSERVATION, layers)
    if observing and env.unwrapped.observation_space.shape != (sibling.observer.layout.size,):
        raise ValueError(
            f"{name} plays protocol={sibling.config.protocol!r}, whose observation has another size than "
            f"{names(observing)} expects: score it on the env without that"
        )


def _maximised(config: LinkSettings, left_out: Features) -> str:
    """The name of what a baseline maximises, which does not plan for the features that are `left_out`."""
    objective = "sum-rate" if left_out & ANOTHER_OBJECTIVE else config.objective
    label = objective_label(objective, unit=False)
    return f"{label} under SDMA" if Feature.ACCESS in left_out else label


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
    """Each of the user's wrappers is named once: as one that a baseline goes through, or as one that it goes past."""
    unmet = [layer for layer in skipped if layer.changes_the_task]
    gone_past = {layer.name for layer in unmet}
    if unseen := ", ".join(name for name in own_wrappers(env) if name not in gone_past):
        # An action that skips a wrapper does not exist outside it.
        they = "They" if changing(ACTION, skipped) else "Their actions pass through, but they"
        notes.add(
            f"The named baselines cannot see {unseen}. {they} read the link's own "
            f"observation and still maximise its {objective_label(config.objective, unit=False)}."
        )
    if unmet:
        directly = " and set the surface directly" if changing(ACTION, skipped) else ""
        notes.warn(
            f"The named baselines read the link's own observation{directly}, so they do not meet {names(unmet)}. "
            "To put one behind that, pass a function that calls baselines.solver_policy's."
        )
