"""Names for types that many folders use."""

from typing import Any, TypeAlias

import jax
import numpy as np

Array: TypeAlias = jax.Array | np.ndarray
PyTree: TypeAlias = Any  # nested containers of arrays, which Python's types cannot spell
