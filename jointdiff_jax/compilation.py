"""`jax.jit` with the compiler options under which our programs run fastest."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

_Result = TypeVar("_Result")
_CPU_OPTIONS: dict[str, str | bool] = {
    # XLA hands convolutions to YNNPACK, which runs them at half the rate of its own kernels.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # The older code generator compiles in half the time, and its programs are as fast.
    "xla_cpu_use_fusion_emitters": False,
}


def _is_known(name: str) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: _CPU_OPTIONS[name]}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def compiler_options() -> dict[str, str | bool]:
    """The options for the default backend that this jaxlib knows."""
    if jax.default_backend() != "cpu":
        return {}
    return {name: value for name, value in _CPU_OPTIONS.items() if _is_known(name)}


def tuned_jit(function: Callable[..., _Result], **jit_options: Any) -> Callable[..., _Result]:
    """Jit an outermost function: JAX refuses compiler options on a nested one.

    The backend starts at the first call, so this is safe as a decorator before `jax.distributed` is up.
    """

    @functools.cache
    def jitted() -> Callable[..., _Result]:
        return jax.jit(function, compiler_options=compiler_options(), **jit_options)

    @functools.wraps(function)
    def call(*args: object, **kwargs: object) -> _Result:
        return jitted()(*args, **kwargs)

    return call
