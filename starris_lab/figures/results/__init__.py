"""The results page: its sweeps, tables and pictures."""
