"""A method with its settings, timed without its compilation."""

import dataclasses
import functools
import hashlib
import time
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jointdiff_jax.errors import DataFitWarning
from jointdiff_jax.evaluation.patterns import Sampling
from jointdiff_jax.io import Scan
from jointdiff_jax.pipeline.methods import METHODS, resolve_settings
from jointdiff_jax.pipeline.reconstruct import Reconstruction, reconstruct
from jointdiff_jax.prior.file import load_prior
from jointdiff_jax.prior.model import Prior


@dataclasses.dataclass(frozen=True, kw_only=True)
class Solver:
    """It is given the undersampled data alone, never the reference."""

    method: str
    prior: Prior | None = None
    steps: int | None = None
    seed: int = 0
    settings: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    presets: Mapping[str, str] = dataclasses.field(default_factory=dict)  # by pattern

    def resolved(self, pattern: str) -> dict[str, Any]:
        """All the method's settings for this pattern; raises `InputError` for a wrong one."""
        preset = self.presets.get(pattern)
        values = dataclasses.asdict(
            resolve_settings(self.method, steps=self.steps, preset=preset, settings=self.settings)
        )
        # Unless it was chosen, `reconstruct` takes the window from the prior.
        return {name: value for name, value in values.items() if name != "window" or name in self.settings}

    def recipe(self, pattern: str) -> dict[str, Any]:
        """Everything that shapes a result besides the data, as plain values."""
        return {"method": self.method, "seed": self.seed, **self.resolved(pattern), **self._prior_facts}

    @functools.cached_property
    def _prior_facts(self) -> dict[str, str]:
        if not METHODS[self.method].uses_prior:
            return {}
        prior = self.prior or load_prior()
        weights = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(prior))
        digest = hashlib.sha256(prior.description.encode() + weights).hexdigest()
        return {"prior": prior.card.get("name") or "unnamed", "prior_digest": digest[:16]}

    def solve(self, measured: np.ndarray, sampling: Sampling, scan: Scan) -> Reconstruction:
        """Reconstruct one slice (coil, ...)."""
        on_grid = sampling.trajectory is None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataFitWarning)  # the result says so too
            return reconstruct(
                measured,
                method=self.method,
                prior=self.prior,
                steps=self.steps,
                seed=self.seed,
                preset=self.presets.get(sampling.name),
                settings=self.settings,
                noise=scan.noise,
                support=scan.support if on_grid else None,
                trajectory=sampling.trajectory,
                matrix=None if on_grid else scan.image_shape,
            )

    def timed(self, measured: np.ndarray, sampling: Sampling, scan: Scan) -> tuple[Reconstruction, float]:
        """`solve` and its seconds, after a single step that compiles whatever this slice needs.

        Shapes alone do not tell: the method fast also picks its program by the mask and by fold-over.
        """
        dataclasses.replace(self, steps=1).solve(measured, sampling, scan)
        start = time.perf_counter()
        result = self.solve(measured, sampling, scan)
        return result, time.perf_counter() - start
