"""Solvers for several users and antennas."""
