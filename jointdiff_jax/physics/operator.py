"""What samplers and the pipeline ask of the linear part of the forward model."""

import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from jointdiff_jax.aliases import Array


class Operator:
    """A pytree E from images (..., row, column) to samples, with a weight W in [0, 1] for each sample.

    The norm of E* W E is about 1. Only `forward` must be written.
    """

    if TYPE_CHECKING:

        @property
        def weights(self) -> Any:
            """W, broadcastable against one coil's samples."""

        @property
        def shape(self) -> tuple[int, int]:
            """Of the images."""

    @property
    def is_cartesian(self) -> bool:
        """Whether the samples are the centred FFT at the points of a mask, and so have lines to mend."""
        return False

    @property
    def gain(self) -> Array | float:
        """The factor by which the samples were scaled, to give the operator its norm."""
        return 1.0

    def forward(self, images: jax.Array) -> jax.Array:
        """E z."""
        raise NotImplementedError

    def adjoint(self, samples: jax.Array) -> jax.Array:
        """E* y."""
        images = jax.ShapeDtypeStruct((*samples.shape[:-2], *self.shape), jnp.complex64)
        return jax.linear_transpose(self.forward, images)(jnp.conj(samples))[0].conj()

    def normal(self, images: jax.Array) -> jax.Array:
        """E* W E z, the only transform inside a sampler's loop."""
        return self.adjoint(self.weights * self.forward(images))

    def coverage(self, power: int = 1) -> jax.Array:
        """The sum of W^power per pixel: the share of k-space that was measured, or with 2, of the noise."""
        return jnp.sum(self.weights**power) / math.prod(self.shape)
