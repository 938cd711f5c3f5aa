"""Experiments: sweeps, figures, reports and the `starris` command."""

from starris_env.core.moved_modules import keep_importable
from starris_lab.sweeps.store import load_results

__all__ = ["load_results"]

keep_importable(__name__, {"cli": "command.cli"})  # an installed `starris` script names it
