"""One way into every method: each scenario's table, `solve`, and a method as a policy."""
