"""How our programs are traced and compiled: in single precision, under the quickest compiler options."""

import functools
import os
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

_Result = TypeVar("_Result")
_Arguments = ParamSpec("_Arguments")
_NARROWER = {"float64": np.float32, "complex128": np.complex64}
_CPU_OPTIONS: dict[str, str | bool] = {
    # XLA hands convolutions to YNNPACK, which runs them at half the rate of its own kernels.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # The older code generator compiles in half the time, and its programs are as fast.
    "xla_cpu_use_fusion_emitters": False,
    # A loop that is split over cores leaves a spent task in its thread's queue if the other cores are busy.
    # Once that queue is full, Eigen runs the parts of a matrix product out of order, and the result is wrong.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # On jax 0.11 an FFT waits for threads of the pool that it runs in. With an FFT on each, all wait forever.
    "xla_cpu_multi_thread_eigen": False,
}
# XLA would compile and time many forms of each of a thousand small kernels, which takes minutes.
_GPU_OPTIONS: dict[str, str | bool] = {
    "xla_gpu_enable_triton_gemm": False,
    "xla_gpu_experimental_enable_fusion_autotuner": False,
}
# LLVM unrolls short loops, which makes compiling for a small image ten times slower, and gains nothing.
_NO_UNROLLING = "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer"
_SMALL_IMAGE = 160**2  # pixels


def compile_without_unrolling() -> None:
    """For a process of our own, before JAX starts: XLA takes this option only from the environment."""
    if "xla_backend_extra_options" not in (flags := os.environ.get("XLA_FLAGS", "")):
        os.environ["XLA_FLAGS"] = f"{flags} {_NO_UNROLLING}".strip()


def compiles_slowly(pixels: int) -> bool:
    """Whether LLVM would spend minutes on unrolling the loops over an image of this size."""
    return pixels <= _SMALL_IMAGE and _NO_UNROLLING not in os.environ.get("XLA_FLAGS", "")


def single_precision(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Trace `function` in 32 bits, as the priors were trained, also in a program that has switched on 64."""

    def narrowed(leaf: Any) -> Any:
        kind = _NARROWER.get(str(getattr(leaf, "dtype", None)))
        return leaf if kind is None else leaf.astype(kind)

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        args, kwargs = jax.tree.map(narrowed, (args, kwargs))
        with jax.enable_x64(False):
            return function(*args, **kwargs)

    return call


@functools.cache
def _is_known(name: str, value: str | bool) -> bool:
    """To this jaxlib."""
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(platform: str | None = None, *, level: int | None = None) -> dict[str, Any]:
    """Those under which `reconstruct` compiles, for your own `jax.jit(..., compiler_options=...)`.

    Args:
        platform: "cpu" or "gpu"; by default that of JAX's first device.
        level: on a CPU, a low one compiles sooner. It suits a brief program, or one that is mostly FFTs.
    """
    platform = platform or jax.default_backend()
    wanted = {"cpu": _CPU_OPTIONS, "gpu": _GPU_OPTIONS}.get(platform, {})
    options: dict[str, Any] = {name: value for name, value in wanted.items() if _is_known(name, value)}
    if platform == "cpu" and level is not None and not jax.config.values["jax_disable_most_optimizations"]:
        options["xla_backend_optimization_level"] = level
    return options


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
