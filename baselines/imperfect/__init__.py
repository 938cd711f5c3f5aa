"""Baselines for stale channels and real hardware."""
