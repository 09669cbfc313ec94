"""Methods without iterations of their own: zero filling, and a variational network."""

import dataclasses
from typing import ClassVar, Self

import jax

from jointdiff_jax.aliases import static
from jointdiff_jax.physics.fourier import centred_fft
from jointdiff_jax.physics.model import Measurement, rss, unit_rss
from jointdiff_jax.samplers.method import Estimate, Known, Method, Situation
from jointdiff_jax.varnet.network import VarNet


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class ZeroFilledSettings(Method):
    """The inverse transform of the data, which off the grid is gridding."""

    name: ClassVar[str] = "zero-filled"
    uses_prior: ClassVar[bool] = False
    iterates: ClassVar[bool] = False
    needs_second_opinion: ClassVar[bool] = False
    steps = 0

    def init(self, key: jax.Array, data: Measurement, known: Known) -> None:
        return None

    def estimate(self, state: None, data: Measurement) -> Estimate:
        return Estimate(rss(data.zero_filled), unit_rss(data.zero_filled), data.zero_filled)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class VarNetSettings(Method):
    """One step, which runs all its cascades."""

    name: ClassVar[str] = "varnet"
    uses_prior: ClassVar[bool] = False
    is_supervised: ClassVar[bool] = True
    steps = 1
    # Networks are trained on missing columns, so a scan with missing rows is shown to them transposed.
    align_lines: bool = static(default=True)

    def resolved(self, prior: VarNet, situation: Situation) -> Self:
        return self.unless_chosen(situation, align_lines=not situation.faithful)

    def init(self, key: jax.Array, data: Measurement, known: Known) -> tuple:
        return data.zero_filled, data.zero_filled

    def step(self, key: jax.Array, state: tuple, index: jax.Array, data: Measurement, prior: VarNet) -> tuple:
        kspace, mask = centred_fft(data.zero_filled), data.fourier.weights
        if self.align_lines and mask.shape[1] == 1:
            return tuple(x.mT for x in prior.coil_images(kspace.mT, mask.mT))
        return prior.coil_images(kspace, mask)

    def estimate(self, state: tuple, data: Measurement) -> Estimate:
        coil_images, sensitivities = state
        return Estimate(rss(coil_images), sensitivities, coil_images)
