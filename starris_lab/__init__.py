"""Experiments: sweeps, figures, reports and the `starris` command."""

from starris_lab.store import load_results

__all__ = ["load_results"]
