"""A batch of links in time: where their channels come from, what is observed, and a step."""
