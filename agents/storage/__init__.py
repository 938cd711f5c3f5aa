"""Agents on disk: what one is, saving and loading it, and the shipped ones."""
