"""What every method consists of, and the loop that folds its steps."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jointdiff_jax.aliases import PyTree
from jointdiff_jax.compilation import single_precision
from jointdiff_jax.control_flow import varying_like
from jointdiff_jax.physics.factors import Overlap
from jointdiff_jax.physics.filters import blur
from jointdiff_jax.physics.model import Measurement, energy
from jointdiff_jax.prior.model import Prior
from jointdiff_jax.prior.schedule import Denoiser

_PHASE_WIDTH = 4.0  # pixels
_FAINTEST_PHASE = 0.02  # a brightness, below which the phase is that of noise and is left alone
_Result = TypeVar("_Result")


class Estimate(NamedTuple):
    """A method's answer for one slice."""

    image: jax.Array  # (row, column)
    sensitivities: jax.Array  # (coil, row, column), of unit root sum of squares
    coil_images: jax.Array  # (coil, row, column): their product, and whatever else the model holds


class Known(NamedTuple):
    """What a method may know beside its data. Each is None if there is none."""

    reference: Measurement | None = None  # a separate scan under the same coils
    filled: Measurement | None = None  # the data, with the centre that this reference scan predicts
    coils: Any = None  # (coil, row, column), to be held fixed
    noise_level: jax.Array | None = None  # of a sample, at the data's scale
    overlap: Overlap | None = None  # if the images share their samples
    echo_times: ArrayLike | None = None  # (frame,), in seconds


class Situation(NamedTuple):
    """What a method's defaults may follow from, beside the prior."""

    chosen: frozenset[str] = frozenset()  # the settings that the user has set
    is_cartesian: bool = True
    step_factor: int = 1  # the acceleration near the centre of k-space
    samples: int = 1
    faithful: bool = False
    mixture: str = ""  # "bands" or "basis", if several images share their samples


class Method:
    """The settings and the pure steps of a reconstruction. Subclass it as a registered, frozen dataclass.

    It needs a field `steps`, and `init`, `step` and `estimate`. Their `data` is one slice's `Measurement`.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]
    name: ClassVar[str] = ""
    uses_prior: ClassVar[bool] = True
    is_supervised: ClassVar[bool] = False  # it takes weights, and Cartesian scans as they were in training
    iterates: ClassVar[bool] = True
    needs_second_opinion: ClassVar[bool] = True  # it may fit the data however wrong it is between them

    if TYPE_CHECKING:

        @property
        def steps(self) -> int: ...

    def resolved(self, prior: Any, situation: Situation) -> Self:
        """With the defaults that follow from the prior and the scan."""
        return self

    def unless_chosen(self, situation: Situation, **defaults: Any) -> Self:
        """With these values for the settings that the user has not set."""
        return dataclasses.replace(
            self, **{name: defaults[name] for name in defaults.keys() - situation.chosen}
        )

    def init(self, key: jax.Array, data: Measurement, known: Known) -> PyTree:
        """The first state."""
        raise NotImplementedError

    def step(self, key: jax.Array, state: PyTree, index: jax.Array, data: Measurement, prior: Any) -> PyTree:
        """The next state."""
        return state

    def estimate(self, state: PyTree, data: Measurement) -> Estimate:
        """At the data's scale."""
        raise NotImplementedError


def progress(index: ArrayLike, steps: ArrayLike) -> jax.Array:
    """How far along its schedules a step is: 0 for the first and 1 for the last."""
    return 1 - jnp.subtract(steps - 1, index) / jnp.maximum(steps - 1, 1)


def if_positive(setting: ArrayLike, then: Callable[[], _Result], otherwise: Callable[[], _Result]) -> _Result:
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


def frame_of(stack: PyTree, index: int | jax.Array) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], stack)


def as_stack(frame: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], frame)


def over_frames(function: Callable[..., PyTree], *stacks: PyTree) -> PyTree:
    """`vmap`, but in turn on a CPU, whose cache holds about one frame."""
    if len(jax.tree.leaves(stacks)[0]) == 1:
        return as_stack(function(*frame_of(stacks, 0)))
    one = jax.jit(lambda frame: function(*frame))  # traced once for both kinds of platform
    return jax.lax.platform_dependent(stacks, cpu=functools.partial(jax.lax.map, one), default=jax.vmap(one))


def advance(
    method: Method,
    key: jax.Array,
    state: PyTree,
    first: ArrayLike,
    stop: ArrayLike,
    data: Measurement,
    prior: Any,
) -> PyTree:
    """Take steps first, ..., stop - 1. A run cut into pieces equals the whole, random numbers included."""

    @jax.checkpoint  # a gradient then keeps only the states between steps
    def step(index: jax.Array, state: PyTree) -> PyTree:
        return method.step(jax.random.fold_in(key, index), state, index, data, prior)

    return jax.lax.fori_loop(
        first, stop, step, varying_like(varying_like(state, data.scale), jax.random.key_data(key))
    )


@single_precision
def sample(method: Method, key: jax.Array, data: Measurement, prior: Any) -> Estimate:
    """Start, fold all steps, and return the estimate in the units of the data."""
    start_key, step_key = jax.random.split(key)
    state = advance(method, step_key, method.init(start_key, data, Known()), 0, method.steps, data, prior)
    image, sensitivities, coil_images = method.estimate(state, data)
    scale = jnp.asarray(data.scale)[..., None, None]  # frames have one each
    return Estimate(image * scale, sensitivities, coil_images * scale[..., None])
