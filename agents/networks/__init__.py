"""The networks, the torch twin of the link that they read it through, and their SB3 policy classes."""
