"""A channel predictor in NumPy: one small network that every element shares."""
