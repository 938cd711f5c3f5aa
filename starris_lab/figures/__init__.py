"""Figures, tables and pages made from sweeps."""
