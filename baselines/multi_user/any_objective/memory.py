"""How many slots the solver takes at once, and what it refuses. Importing this module loads no torch."""

from baselines.core.problem import Problem
from starris_env.core import checks

SLOTS_AT_ONCE = 64  # that scoring hands over, between which it shows its progress
_MOST_SLOTS = 2 * SLOTS_AT_ONCE  # in a batch, as a slot with discrete choices often has two finalists
MOST_BYTES = 8 * 2**30  # for one slot
_BATCH_BYTES = 2**29  # within which slots are solved together
_BYTES_PER_NUMBER = 100  # of a slot's channels at each start: the complex temporaries, and their gradients
_BYTES_PER_ENTRY = 400  # of a point at each start: above all, the steps that its ascent remembers


def _channel_numbers(problem: Problem) -> int:
    return sum(array[:1].size for array in problem.channels.arrays())


def numbers_per_point(problem: Problem, size: int) -> int:
    """About how many numbers it takes to play one point of this `size`."""
    return size + _channel_numbers(problem)


def slots_at_once(problem: Problem, size: int, starts: int) -> int:
    """The slots of a batch, for points of this `size`. A slot beyond `MOST_BYTES` or the free memory is refused."""
    numbers = _channel_numbers(problem)
    needed = starts * (_BYTES_PER_NUMBER * numbers + _BYTES_PER_ENTRY * size)
    what = f"solving a slot of {numbers:,} channel coefficients and {size:,} variables from {starts} starts"
    way_out = "use fewer elements, antennas, users or controls, or a lower effort"
    if needed > MOST_BYTES:
        raise ValueError(
            f"{what} would need about {needed / 2**30:,.1f} GiB of memory, and the general solver takes at most "
            f"{MOST_BYTES // 2**30} GiB: {way_out}"
        )
    checks.fits_in_memory(what, needed, way_out)
    return max(min(_BATCH_BYTES // max(needed, 1), _MOST_SLOTS), 1)
