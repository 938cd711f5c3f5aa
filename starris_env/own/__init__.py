"""A system that the user writes: any channels, and any rates."""
