"""Quasi-Newton ascent from many starts."""
