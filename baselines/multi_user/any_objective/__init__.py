"""The general solver: its gradient comes from torch, so nothing need be known of the problem.

It climbs from several starts, through stages in which the problem becomes ever more like the true one. Each minimum in
the objective starts soft. Floors and constraints are held by the method of multipliers. Modes and few-bit phases are
fixed a share at a time, while the rest climb on and make up for them.

    search.py       the entry
    variables.py    a design as a point, made of the angles of elements.py and the entries of coordinates.py
    landscape.py    what a design earns; a scenario's subclass supplies the physics
    starts.py       the points to start from
    stages.py       the schedule, which climb.py follows
    merit.py        what is climbed, and stepper.py how
    grids.py        moves on the grids of modes and phases
    ladders.py      jumps of wide controls and of powers, a decade at a time
    repair.py       last steps onto the floors and constraints
    best.py         the best point so far
    gradients.py    the check that a user's functions can be climbed
    memory.py       the size of a batch, and the limit for one slot
    scene/          all that knows the built-in scene: its precoder, its leaks and its hops
"""
