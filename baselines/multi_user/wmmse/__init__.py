"""Alternating weighted minimum mean-square error (WMMSE) and surface updates."""
