"""Training runs: their recipes, the learners, validation and checkpoints."""
