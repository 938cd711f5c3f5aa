"""The link as M agents, one for each element: what each sees in its own frame, and what its action means."""
