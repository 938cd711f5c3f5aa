"""The parts of `starris import`."""
