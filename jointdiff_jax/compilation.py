"""`jax.jit` with the compiler options under which our programs run fastest."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# XLA's CPU backend hands convolutions to YNNPACK, which runs them at half the rate of its own kernels.
_CPU_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Options for the default backend; none if this jaxlib does not know them."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: 0, compiler_options=_CPU_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _CPU_OPTIONS


def tuned_jit(function: Callable[..., Any], **jit_options: Any) -> Callable[..., Any]:
    """Jit an outermost function: JAX refuses compiler options on a nested one.

    The backend starts at the first call, so this is safe as a decorator before `jax.distributed` is up.
    """

    @functools.cache
    def jitted() -> Callable[..., Any]:
        return jax.jit(function, compiler_options=compiler_options(), **jit_options)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return jitted()(*args, **kwargs)

    return call
