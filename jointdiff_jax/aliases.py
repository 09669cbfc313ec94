"""Names for types that many folders use."""

import dataclasses
import functools
from typing import Any, TypeAlias

import jax
import numpy as np

Array: TypeAlias = jax.Array | np.ndarray
PyTree: TypeAlias = Any  # nested containers of arrays, which Python's types cannot spell


static = functools.partial(dataclasses.field, metadata={"static": True})  # a field that shapes a program
