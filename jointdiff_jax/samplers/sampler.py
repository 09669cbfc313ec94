"""What every sampler consists of, and the loop that folds its steps."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jointdiff_jax.aliases import PyTree
from jointdiff_jax.bounded_loop import bounded_loop
from jointdiff_jax.compilation import single_precision
from jointdiff_jax.physics.filters import blur
from jointdiff_jax.physics.model import Measurement, energy
from jointdiff_jax.prior.model import Prior
from jointdiff_jax.prior.schedule import Denoiser

_PHASE_WIDTH = 4.0  # pixels
_FAINTEST_PHASE = 0.02  # a brightness, below which the phase is that of noise and is left alone


class HasSteps(Protocol):
    @property
    def steps(self) -> int: ...


Result = TypeVar("Result")
State = TypeVar("State")
Settings = TypeVar("Settings", bound=HasSteps)


class Estimate(NamedTuple):
    """A sampler's answer for one slice."""

    image: jax.Array  # (row, column)
    sensitivities: jax.Array  # (coil, row, column), of unit root sum of squares
    coil_images: jax.Array  # (coil, row, column): their product, and whatever else the model holds


class Sampler(NamedTuple, Generic[State, Settings]):
    """Pure functions. State and settings are pytrees."""

    start: Callable[..., State]
    """(key, measurement, settings) -> state"""
    step: Callable[[jax.Array, State, jax.Array, Measurement, Any, Settings], State]
    """(key, state, index, measurement, denoiser or None, settings) -> state"""
    estimate: Callable[[State, Measurement, Settings], Estimate]
    """(state, measurement, settings) -> estimate, at the measurement's scale"""
    with_reference: Callable[[State, Measurement], State] | None = None
    """(state, a separate reference scan) -> state, if the steps can learn the coils from one"""
    forecast: Callable[[State, Measurement], jax.Array] | None = None
    """(state, measurement) -> the error (row, column) that the estimate is expected to have"""
    second_sensitivities: Callable[[State, Measurement], jax.Array] | None = None
    """(state, measurement) -> the coils (coil, row, column) of anatomy that folds in, and zeros elsewhere"""
    floor_factor: Callable[[State, Measurement], jax.Array] | None = None
    """(state, measurement) -> the power (row, column) of what was not measured, over that of its noise"""
    with_noise_level: Callable[[State, Measurement, jax.Array], State] | None = None
    """(state, measurement, a sample's noise at its scale) -> state, for a scan with one coil"""


def progress(index: ArrayLike, steps: ArrayLike) -> jax.Array:
    """How far along its schedules a step is: 0 for the first and 1 for the last."""
    return 1 - jnp.subtract(steps - 1, index) / jnp.maximum(steps - 1, 1)


def if_positive(setting: ArrayLike, then: Callable[[], Result], otherwise: Callable[[], Result]) -> Result:
    """A part that a setting of zero switches off. If that is known while tracing, it is not compiled."""
    if isinstance(setting, int | float):
        return then() if setting > 0 else otherwise()
    return jax.lax.cond(jnp.greater(setting, 0), then, otherwise)


def phase_to_spare(denoiser: Denoiser, image: jax.Array) -> jax.Array | float:
    """The smooth phase factor that is taken off an image before the denoiser, and put on again after it.

    It does not change the noise, and a `Prior` has learnt nearly real images best. A function gets none.
    """
    if not (isinstance(denoiser, Prior) and jnp.iscomplexobj(image)):
        return 1.0
    smooth = blur(image, _PHASE_WIDTH) + _FAINTEST_PHASE
    return smooth * jax.lax.rsqrt(energy(smooth) + 1e-6 * _FAINTEST_PHASE**2)


def advance(
    sampler: Sampler[State, Settings],
    key: jax.Array,
    state: State,
    first: ArrayLike,
    stop: ArrayLike,
    measurement: Measurement,
    denoiser: Denoiser | None,
    settings: Settings,
    most: int | None = None,
) -> State:
    """Take steps first, ..., stop - 1. A run cut into pieces equals the whole, random numbers included.

    For a gradient with a traced `stop`, give its bound as `most`, and a denoiser that is a pytree.
    """

    def step(index: jax.Array, state: State, denoiser: Denoiser | None, fixed: PyTree) -> State:
        key, measurement, settings = fixed
        return sampler.step(jax.random.fold_in(key, index), state, index, measurement, denoiser, settings)

    fixed = key, measurement, settings
    if most is not None:
        return bounded_loop(step, most, first, stop, state, denoiser, fixed)
    # A gradient then keeps only the states between steps.
    body = jax.checkpoint(lambda index, state: step(index, state, denoiser, fixed))
    return jax.lax.fori_loop(first, stop, body, state)


@single_precision
def run(
    sampler: Sampler[State, Settings],
    key: jax.Array,
    measurement: Measurement,
    denoiser: Denoiser | None,
    settings: Settings,
) -> Estimate:
    """Start, fold all steps, and return the estimate in the units of the data."""
    start_key, step_key = jax.random.split(key)
    state = sampler.start(start_key, measurement, settings)
    state = advance(sampler, step_key, state, 0, settings.steps, measurement, denoiser, settings)
    image, sensitivities, coil_images = sampler.estimate(state, measurement, settings)
    scale = jnp.asarray(measurement.scale)[..., None, None]  # frames have one each
    return Estimate(image * scale, sensitivities, coil_images * scale[..., None])
