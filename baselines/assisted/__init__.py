"""The agent makes the few decisions that depend on the objective, and a solver sets the surface and the precoder."""
