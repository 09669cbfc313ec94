"""A variational network in the form of a sampler: one step, which runs all its cascades."""

import dataclasses

import jax

from jointdiff_jax.physics.fourier import centred_fft
from jointdiff_jax.physics.model import Measurement, rss
from jointdiff_jax.samplers.sampler import Estimate, Sampler
from jointdiff_jax.varnet.network import VarNet


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class VarNetSettings:
    steps = 1
    # Networks are trained on missing columns, so a scan with missing rows is shown to them transposed.
    align_lines: bool = dataclasses.field(default=True, metadata={"static": True})


def _start(key: jax.Array, measurement: Measurement, settings: VarNetSettings) -> Estimate:
    return Estimate(rss(measurement.zero_filled), measurement.zero_filled, measurement.zero_filled)


def _step(
    key: jax.Array,
    state: Estimate,
    index: jax.Array,
    measurement: Measurement,
    network: VarNet,
    settings: VarNetSettings,
) -> Estimate:
    kspace, mask = centred_fft(measurement.zero_filled), measurement.fourier.weights
    if settings.align_lines and mask.shape[1] == 1:
        coil_images, sensitivities = (x.mT for x in network.coil_images(kspace.mT, mask.mT))
    else:
        coil_images, sensitivities = network.coil_images(kspace, mask)
    return Estimate(rss(coil_images), sensitivities, coil_images)


VARNET = Sampler(_start, _step, lambda state, *_: state)
