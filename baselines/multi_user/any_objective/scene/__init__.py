"""All that the general solver knows of the built-in scene: its precoder, its leaks and its hops."""
