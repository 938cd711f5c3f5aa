"""Set up a user's policy, behind the wrappers that it was trained with and past those that are not for it."""

from typing import Any

import gymnasium as gym

from baselines.provenance import assistance
from baselines.provenance import policies as provenance
from baselines.provenance.layers import COMPACT_NAMES, OBSERVATION, UNDECLARED, Alignment, Layer, align, changing, names
from baselines.scoring.players import Player
from baselines.scoring.report import Notes
from starris_env.core import checks


def own_player(label: str, policy: Any, env: gym.Env, layers: list[Layer], notes: Notes) -> Player:
    """A model, an agent or a function in `env`, whose wrappers are `layers`. Any misfit goes into `notes`."""
    simulator = env.get_wrapper_attr("simulator")
    if hasattr(policy, "for_link"):
        with checks.blamed_on(f"policy {label!r}"):
            policy = policy.for_link(simulator)
    player = Player(label, policy, simulator)
    config = player.simulator.config

    provenance.check_controls(policy, f"policy {label!r}", config)
    may_normalise = any(layer.changes_the_task for layer in changing(OBSERVATION, layers))
    if not may_normalise:
        provenance.check_statistics(policy, f"policy {label!r}", notes.warn)
    trained_behind = provenance.expected_layers(label, policy, env, layers)
    if view := provenance.element_view(policy):
        with checks.blamed_on(f"policy {label!r}"):
            player.view = view.following(config)
    elif trained_behind is not None and not hasattr(policy, "expected_layers"):  # an agent brings its own assistant
        trained_behind = _assist(player, trained_behind, layers)
    if trained_behind is None:
        _note_empty_normalisers(layers, notes)
    else:
        _line_up(player, trained_behind, layers, notes)

    outside = policy.outside_training(config) if hasattr(policy, "outside_training") else []
    if outside:  # loading has warned
        notes.add(f"Policy {label!r} is outside its training: {'; '.join(outside)}.")
    if changed := provenance.other_settings(policy, config):
        notes.warn(f"policy {label!r} was made for another env, with {', '.join(changed)}")
    return player


def _assist(player: Player, trained_behind: list[Layer], given: list[Layer]) -> list[Layer]:
    """Let a model play behind the env's `Assisted`, or else behind its own. Returns the layers that it needs."""
    network = provenance.network_of(player.policy)
    labels = assistance.assisted_labels(network)
    if labels is None:
        return trained_behind
    with checks.blamed_on(f"policy {player.label!r}"):
        assistant = assistance.assistant_for(network, labels["chooses"], player.simulator)
    others = assistance.past_assistance(trained_behind)
    if assistance.is_assisted_alike(given, labels["chooses"]):
        return trained_behind if others != trained_behind else [*assistance.only_assistance(given), *others]
    player.view = assistant
    return others


def _note_empty_normalisers(layers: list[Layer], notes: Notes) -> None:
    for layer in layers:
        statistics = getattr(layer.wrapper, "obs_rms", None)
        if getattr(statistics, "count", 1) < 1:
            notes.warn(f"{layer.name} has no statistics, and scoring gathers none: give it the training's.")


def _line_up(player: Player, trained_behind: list[Layer], given: list[Layer], notes: Notes) -> None:
    """Decide which layers the player brings along, shares with the env and goes past, or refuse the env."""
    if player.view is None:
        found = align(trained_behind, given)
    else:  # its layers act on the elements' inputs, so none of the env's can stand for them
        found = Alignment(shared=[], missing=trained_behind, extra=align([], given).extra)
    player.shared = found.shared
    player.carried = [layer for layer in found.missing if layer.rule]
    player.skipped = [layer for layer in found.extra if layer.recodes and layer.name not in COMPACT_NAMES.values()]

    cannot_be_carried = any(layer.certain and not layer.rule for layer in found.missing)
    if cannot_be_carried or _skips_a_shared_layer(player, given):
        raise ValueError(
            f"policy {player.label!r} was trained behind {names(trained_behind)}, and the env has "
            f"{names(given) or 'none of it'}: score it on an env (--env) that is wrapped like its training "
            f"env. {provenance.AS_IT_IS}"
        )
    if undeclared := names([layer for layer in found.missing if not layer.certain]):
        notes.warn(f"Policy {player.label!r} {UNDECLARED.format(undeclared)}")


def _skips_a_shared_layer(player: Player, given: list[Layer]) -> bool:
    """Whether a layer that the player needs lies outside one that it skips, so that it would go past both."""
    needed = [pair.given for pair in player.shared if pair.given.certain]
    for skipped in player.skipped:
        if any(given.index(layer) > given.index(skipped) for layer in changing(skipped.changes, needed)):
            return True
    return False
