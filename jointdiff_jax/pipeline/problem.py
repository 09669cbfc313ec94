"""What `prepare` gives and `solve` takes, and what `solve` gives."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jointdiff_jax.aliases import Array, static
from jointdiff_jax.physics.factors import Overlap
from jointdiff_jax.physics.foldover import FoldOver
from jointdiff_jax.physics.kernels import Lattice
from jointdiff_jax.pipeline.options import Options
from jointdiff_jax.pipeline.verdict import cause_names
from jointdiff_jax.samplers.method import Situation

MENDED = ("spikes", "dropped_lines", "line_phase", "line_shift", "ghost_phase", "ghost_delay")


class CoilMixing(NamedTuple):
    """Whitening and compression."""

    to_virtual: Array  # (virtual coil, coil)
    to_physical: Array  # (coil, virtual coil)


class Frame(NamedTuple):
    """The samples of one image, and what was found in them on the host."""

    operator: FoldOver
    kspace: Array  # (coil, row, column), or (coil, shot, sample)
    noise_level: Array  # ()
    echo_offset: Array  # (2,): by which k-space was moved back to its centre
    gradient_delays: Array  # (3,)
    statistics: dict[str, Array]  # those of the verdict that need no image
    support: Array | None  # (row, column)
    # With a reference scan: the mask and the k-space, with the centre that its kernels predict.
    filled: tuple[Array, Array] | None
    # (2,): a phase and a delay. They are already removed, unless the statistic "ghost" says that they may be.
    ghost: Array
    ghost_axis: Array  # (): along which its lines follow each other
    noise_colour: Array | None = None  # (coil, coil), for replicas: makes the scan's noise of white noise


class Basis(NamedTuple):
    from_images: Array  # (frame, image): the frames from the few that are solved for
    inverse: Array  # (coefficient, frame): of the user's basis
    noise_gains: Array  # (image,): a sample's noise over each image's misfit; zero for frames without a floor


class Carry(NamedTuple):
    """What the leading window of a series hands to the others."""

    sensitivities: Array  # (coil, row, column), whose phase the other frames' take
    coils: Array | None  # (virtual coil, canvas row, canvas column), if they are shared
    verdict: Array  # (): on shared coils


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Window:
    """Frames that are solved together. A slice is a window of one frame."""

    frames: Frame  # with a leading frame axis
    mixing: CoilMixing | None
    reference: Array | None  # (coil, row, column): a separate reference scan; zeros if no frame needs it
    lead: Array  # (): the frame that sets the phase of the coils
    carry: Carry | None = None
    sensitivities: Array | None = None  # (coil, canvas row, canvas column): the user's, which are held fixed
    # If the frames share their samples. The reference and the sensitivities then have a leading axis.
    overlap: Overlap | None = None
    basis: Basis | None = None
    echo_times: Array | None = None  # (frame,)

    matrix: tuple[int, int] = static()  # of the result; off the grid, the operator's may be wider
    is_bare: bool = static()  # the method's image is wanted as it is
    lattice: Lattice | None = static()  # regular lines, between which the image can be refined
    line_axes: tuple[int, ...] = static()  # along which lines may follow each other, if they can be mended
    mends: bool = static()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Problem:
    """A prepared scan. A pytree whose arrays have a leading slice axis; its fields are not public."""

    window: Window
    later: Window | None  # the other windows of a long series, along a further axis
    options: Options = static()
    situation: Situation = static()
    frame_order: tuple[int, ...] | int = static()  # each frame's place among all windows'; for a slice, 0


class Solution(NamedTuple):
    """One slice's result. For frames, each array has a leading frame axis."""

    image: jax.Array
    """(row, column), in the units of the input."""
    phase: jax.Array
    """(row, column), in radians: the coil images are image * exp(i phase) * sensitivities."""
    sensitivities: jax.Array
    """(coil, row, column), of unit root sum of squares, for the physical coils."""
    data_fit: jax.Array
    """The model's residual over the noise level; about 1 or less when it explains the data."""
    verdict: jax.Array
    """0 for a sound image, and otherwise the number of a cause, which `poor_fit_cause` names."""
    statistics: dict[str, jax.Array]
    """The numbers behind the verdict."""
    noise_level: jax.Array
    echo_offset: jax.Array
    gradient_delays: jax.Array
    std: jax.Array | None = None
    error_bar: jax.Array | None = None
    """Like `image`, with the method fast: a bound on each pixel's error that holds 9 times in 10."""
    second_sensitivities: jax.Array | None = None
    """Like `sensitivities`, for anatomy that folds in, and zero elsewhere. None without fold-over."""
    zero_filled: jax.Array | None = None
    """Like `image`, from the measured samples alone."""
    dropped: jax.Array | None = None
    """(row, column) of k-space: True for the samples that were left out as flawed. None off the grid."""
    mended: dict[str, jax.Array] | None = None
    """What was dropped or corrected, as numbers that are all zero for a sound scan."""
    doubtful: jax.Array | None = None
    """Like `image`, with the method fast: True where a false structure is likely."""
    noise_std: jax.Array | None = None
    """Like `image`, with replicas: the deviation that the scan's noise gives each pixel."""
    g_factor: jax.Array | None = None
    """With replicas: `noise_std` over a full scan's, and over the root of the acceleration."""
    noise_floor: jax.Array | None = None
    """With a basis: what is added to the frames' magnitudes, as a root sum of squares."""
    coefficients: jax.Array | None = None
    """With a basis: complex (coefficient, row, column), of which the frames are the basis's multiples."""

    @property
    def is_mended(self) -> jax.Array:
        return jnp.stack(list((self.mended or {"": self.verdict * 0}).values())).any(0)

    @property
    def poor_fit(self) -> jax.Array:
        """True where the image is not to be trusted. `solve` cannot warn, so look at this."""
        return self.verdict > 0

    @property
    def poor_fit_cause(self) -> np.ndarray:
        """A word such as "sampling", or "" for a sound image. Ask for it outside of `jit`."""
        return cause_names(self.verdict)
