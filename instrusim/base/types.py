"""Names for plain arrays. Inside the package they hold radians, Hz, seconds, Jy and µK."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# The precision is left open, because the large solvers work in single precision where they can.
Floats: TypeAlias = NDArray[np.floating[Any]]
Complexes: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
# A kernel, or a beam's transform, is kept real wherever it has no phase.
FloatsOrComplexes: TypeAlias = NDArray[np.inexact[Any]]
