"""Each scenario's networks and torch twin, what they share, and the SB3 policy classes around them."""
