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
_GPU_OPTIONS = {"xla_gpu_enable_triton_gemm": False, "xla_gpu_experimental_enable_fusion_autotuner": False}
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


def _is_known(name: str) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: _CPU_OPTIONS[name]}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _cpu_options() -> dict[str, Any]:
    """Those that this jaxlib knows."""
    return {name: value for name, value in _CPU_OPTIONS.items() if _is_known(name)}


def compiler_options(platform: str, *, level: int | None = None) -> dict[str, Any]:
    """A low `level` compiles sooner. It suits a program that is brief, or spends its time in FFTs."""
    if platform != "cpu":
        return _GPU_OPTIONS if platform == "gpu" else {}
    level = None if jax.config.values["jax_disable_most_optimizations"] else level
    return _cpu_options() | ({} if level is None else {"xla_backend_optimization_level": level})


def tuned_jit(function: Callable[..., _Result], **jit_options: Any) -> Callable[..., _Result]:
    """Jit an outermost function: JAX refuses compiler options on a nested one.

    The backend starts at the first call, so this is safe as a decorator before `jax.distributed` is up.
    """

    @functools.cache
    def jitted() -> Callable[..., _Result]:
        return jax.jit(function, compiler_options=compiler_options(jax.default_backend()), **jit_options)

    @functools.wraps(function)
    def call(*args: object, **kwargs: object) -> _Result:
        return jitted()(*args, **kwargs)

    return call
