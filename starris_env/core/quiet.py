"""Leave out warnings for a while, from any thread."""

import contextlib
import threading
import warnings
from collections.abc import Iterator

# The filters belong to the process. Two threads that each saved and restored them could leave the other's in place.
_FILTERS_LOCK = threading.RLock()


@contextlib.contextmanager
def without_warnings(*beginnings: str) -> Iterator[None]:
    """Ignore the warnings whose text begins in one of these ways, or all if none is given. Threads take turns."""
    with _FILTERS_LOCK, warnings.catch_warnings():
        for beginning in beginnings or ("",):
            warnings.filterwarnings("ignore", beginning)
        yield
