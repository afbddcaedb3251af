"""Names for plain arrays. Inside the package they hold radians, Hz, seconds, Jy and µK."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

# The dtype is left open: numpy's stubs lose track of it in most expressions.
Floats: TypeAlias = NDArray[Any]
Complexes: TypeAlias = NDArray[Any]
Indices: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[Any]
