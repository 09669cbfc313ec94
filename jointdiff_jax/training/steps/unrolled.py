"""The error of a whole run of `fast` on a simulated scan, and its gradient through every step."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jointdiff_jax.aliases import Array, PyTree
from jointdiff_jax.compilation import tuned_jit
from jointdiff_jax.physics.filters import blur
from jointdiff_jax.physics.fourier import centred_ifft
from jointdiff_jax.physics.model import Measurement, energy, rss
from jointdiff_jax.pipeline.api import prepare
from jointdiff_jax.pipeline.problem import Setup, Window
from jointdiff_jax.pipeline.solve.completion import complete
from jointdiff_jax.pipeline.solve.stages import Controls, Run, begin, in_physical_coils
from jointdiff_jax.prior.compact import CompactNet
from jointdiff_jax.prior.guide import STEP_SHAPES
from jointdiff_jax.prior.model import Prior
from jointdiff_jax.samplers.fast import FastSettings, FastState, estimate_of, fast_step, forecast_of
from jointdiff_jax.samplers.series import frame_of
from jointdiff_jax.samplers.step_parameters import POSITIVE, StepParameters, Weights
from jointdiff_jax.training.steps.scans import Kind, SimulatedScan

_COMPLEX_SHARE = 0.1  # of the coil images' error, which holds the phase, beside that of their RSS
_FORECAST_SHARE = 0.15
# A squared error alone is least where faint lesions fade. So their pixels count more, and their means most.
_LESION_WEIGHT, _CONTRAST_WEIGHT, _LESION_WIDTH = 5.0, 200.0, 2.0
# Where learning starts: each parameter at the first step and at the last.
_FIRST_GUESS = StepParameters(
    *np.array(
        [
            (0.5, 1),
            (1, 1),
            (1, 1),
            (1.5, 1.5),
            (1e-7, 2.5e-10),
            (5e-6, 5e-6),
            (3, 3),
            (0.05, 0.05),
            (2e-5, 2e-5),
            (0.36, 0.36),
            (1.0, 0.6),
            (0.2, 0.44),
            (1, 1),
            (0.5, 0.5),
            (1, 1),
            (0.3, 0.5),
        ]
    )
)


class Example(NamedTuple):
    window: Window
    settings: FastSettings
    full: Array  # (coil, row, column): the fully sampled k-space
    lesions: Array  # (row, column), from 0 to 1


def first_step_weights(rng: np.random.Generator) -> dict[str, np.ndarray]:
    ends = np.array(_FIRST_GUESS)
    ends[:POSITIVE] = np.log(ends[:POSITIVE])
    linear, at = np.zeros(STEP_SHAPES["linear"]), StepParameters._fields.index
    linear[0] = ends[:, 1] - ends[:, 0]
    linear[3, [at("momentum"), at("dual_weight"), at("coupling")]] = -0.5, -1, 1.5  # the last step only fits
    linear[9, [at("coil_penalty"), at("coil_penalty_per_misfit")]] = np.log(40)  # stiff coils part layers
    hidden = rng.normal(0, 0.5, STEP_SHAPES["hidden"])
    weights = {
        "base": ends[:, 0],
        "linear": linear,
        "hidden": hidden,
        "output": np.zeros(STEP_SHAPES["output"]),
    }
    return {name: value.astype(np.float32) for name, value in weights.items()}


def first_guide(network: CompactNet, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """One that changes nothing yet. Only the free hidden maps start at random, or none would be learnt."""
    guide = {name: np.zeros(shape, np.float32) for name, shape in network.guide_shapes().items()}
    hidden = guide["notes"].reshape(len(guide["notes"]), 4, -1)
    hidden[..., 2:] = rng.normal(0, 0.5 / len(hidden) ** 0.5, hidden[..., 2:].shape)
    return guide | first_step_weights(rng)


def example_of(scan: SimulatedScan, kind: Kind, *, steps: int, temperature: float) -> Example:
    """Prepared as any scan is, but for what `kind` fixes."""
    fixed: dict[str, Any] = dict(zip(("row_margin", "column_margin"), kind.margins, strict=True))
    settings = FastSettings(steps=steps, temperature=temperature, **fixed)
    coils = len(scan.kspace)
    # The strongest components only, so that the number of physical coils does not compile anew.
    mixing = (
        np.linalg.svd(scan.kspace.reshape(coils, -1)[:, ::3], full_matrices=False)[0][:, : kind.coils]
        .conj()
        .T
    )
    full = np.tensordot(mixing, scan.kspace, 1)
    calibration = None if scan.calibration is None else np.tensordot(mixing, scan.calibration, 1)
    problem = prepare(
        full, scan.mask, calibration=calibration, virtual_coils=kind.coils, centre_echo=False, settings=fixed
    )
    return Example(jax.tree.map(lambda leaf: leaf[0], problem.window), settings, full, scan.lesions)


def _setup(example: Example) -> Setup:
    """Without refinement, which would compile anew for each spacing of lines."""
    return Setup("fast", False, example.window.frames.encoding.shape, None, False)


@tuned_jit
def _begin(key: jax.Array, example: Example) -> Run:
    return begin(_setup(example), None, example.window, Controls(key, 0, None, example.settings, 0, 0))


@functools.partial(tuned_jit, static_argnums=0)
def _step(
    is_frozen: bool,
    learnt: PyTree,
    state: FastState,
    fixed: tuple[jax.Array, jax.Array, Measurement, Prior, FastSettings],
) -> tuple[FastState, PyTree]:
    """The next state, and the function that pulls a gradient back through this step."""
    key, index, measurement, prior, settings = fixed

    def step(learnt: PyTree, state: FastState) -> FastState:
        weights, denoiser = (learnt, prior) if is_frozen else (None, learnt)
        return fast_step(
            jax.random.fold_in(key, index), state, index, measurement, denoiser, settings, weights
        )

    return jax.vjp(step, learnt, state)


@tuned_jit
def _pull_back(pull: PyTree, state_gradient: FastState, total: PyTree) -> tuple[PyTree, FastState]:
    gradient, earlier = pull(state_gradient)
    return jax.tree.map(jnp.add, total, gradient), earlier


def _loss(
    state: FastState, physical: Measurement, virtual: Measurement, example: Example
) -> tuple[jax.Array, jax.Array]:
    """The logarithm of the error, so that every scan counts alike, and the PSNR."""
    setup, window = _setup(example), example.window
    estimate = in_physical_coils(window, estimate_of(virtual, state.coils, state.iterate.fitted))
    physical, frame = frame_of((physical, window.frames), 0)
    completed = complete(estimate.coil_images, physical, frame, None, setup)
    truth = centred_ifft(jnp.asarray(example.full)) / physical.scale
    errors = completed.image - rss(truth)
    squares, in_lesions = errors**2, jnp.multiply(errors, example.lesions)
    in_coils = energy(truth - completed.coil_images).sum(0)
    lost = _LESION_WEIGHT * in_lesions**2 + _CONTRAST_WEIGHT * blur(in_lesions, _LESION_WIDTH) ** 2
    loss = jnp.log(jnp.mean(squares + _COMPLEX_SHARE * in_coils + lost))
    # The forecast is the scale of a Laplace distribution of each pixel's error.
    forecast, errors = (
        forecast_of(virtual, state.iterate.hidden) + 1e-9,
        jax.lax.stop_gradient(jnp.abs(errors)),
    )
    loss += _FORECAST_SHARE * jnp.mean(errors / forecast + jnp.log(forecast))
    return loss, 10 * jnp.log10(rss(truth).max() ** 2 / squares.mean())


_loss_gradient = tuned_jit(jax.grad(_loss, has_aux=True))


def run_gradient(
    key: jax.Array, learnt: Prior | Weights, example: Example, *, frozen: Prior | None = None
) -> tuple[float, PyTree]:
    """The PSNR, and the loss's gradient in `learnt`: a guided prior, or step weights for a `frozen` prior.

    The steps are unrolled in Python, since the CPU's convolution gradients are slow inside a compiled loop.
    """
    physical, virtual, state = _begin(key, example)
    pulls = []
    for index in range(example.settings.steps):
        state, pull = _step(
            frozen is not None, learnt, state, (key, index, virtual, frozen, example.settings)
        )
        pulls.append(pull)
    state_gradient, psnr = _loss_gradient(state, physical, virtual, example)
    total = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), learnt)
    while pulls:
        total, state_gradient = _pull_back(pulls.pop(), state_gradient, total)
    return float(psnr), total
