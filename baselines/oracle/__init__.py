"""The single link's certified optimum. docs/oracles.md explains the search."""
