"""The Gymnasium and SB3 shells around the simulator, with their ids, wrappers and pictures."""
