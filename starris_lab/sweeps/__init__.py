"""Grids of settings, policies and seeds: planning their cells, running them, and their folder."""
