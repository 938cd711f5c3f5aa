"""The problem as the solvers see it: a design as a vector, and the rates with their gradient."""
