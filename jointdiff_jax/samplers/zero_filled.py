"""No steps at all: the inverse transform of the data, which off the grid is gridding."""

import dataclasses

import jax

from jointdiff_jax.physics.model import Measurement, rss, unit_rss
from jointdiff_jax.samplers.sampler import Estimate, Sampler


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class ZeroFilledSettings:
    steps = 0


def _estimate(state: None, measurement: Measurement, settings: ZeroFilledSettings) -> Estimate:
    coil_images = measurement.zero_filled
    return Estimate(rss(coil_images), unit_rss(coil_images), coil_images)


ZERO_FILLED = Sampler(start=lambda *_: None, step=lambda *_: None, estimate=_estimate)
