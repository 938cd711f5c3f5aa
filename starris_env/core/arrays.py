"""Names for what formulas take that run on NumPy and torch alike. No static type covers both libraries."""

from typing import Any, TypeAlias

Array: TypeAlias = Any  # a NumPy array or a torch tensor
Namespace: TypeAlias = Any  # the functions of the array API standard, for the one or the other
