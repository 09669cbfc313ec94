"""A method with its settings, timed without its compilation."""

import dataclasses
import functools
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from jointdiff_jax.errors import DataFitWarning
from jointdiff_jax.evaluation.patterns import Sampling
from jointdiff_jax.fingerprints import any_among
from jointdiff_jax.identity import digest, weights_digest
from jointdiff_jax.io import Scan
from jointdiff_jax.pipeline.api import reconstruct
from jointdiff_jax.pipeline.options import METHODS, Options
from jointdiff_jax.pipeline.result import Reconstruction
from jointdiff_jax.prior.file import load_prior
from jointdiff_jax.prior.model import Prior
from jointdiff_jax.varnet.network import VarNet


@dataclasses.dataclass(frozen=True, kw_only=True)
class Solver:
    """It is given the undersampled data alone, never the reference."""

    method: str
    prior: Prior | None = None
    steps: int | None = None
    seed: int = 0
    settings: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    presets: Mapping[str, str] = dataclasses.field(default_factory=dict)  # by pattern
    weights: VarNet | None = None  # for the method varnet
    faithful: bool = False
    tuned_on: str = ""  # fingerprints of the scans that its settings were chosen on

    def _asked(self, pattern: str) -> dict[str, Any]:
        shared = {name: value for name, value in vars(self).items() if name in Options.__annotations__}
        return shared | {"preset": self.presets.get(pattern)}

    def resolved(self, pattern: str) -> dict[str, Any]:
        """All the method's settings for this pattern; raises `InputError` for a wrong one."""
        options = Options(**self._asked(pattern))
        values = vars(options.asked.resolved(options.network, options.situation()))
        # Unless it was chosen, `reconstruct` takes the window from the prior.
        return {name: value for name, value in values.items() if name != "window" or name in self.settings}

    def recipe(self, pattern: str) -> dict[str, Any]:
        """Everything that shapes a result besides the data, as plain values."""
        fields = {"method": self.method, "seed": self.seed, "faithful": self.faithful}
        return fields | self.resolved(pattern) | self._network_facts

    @property
    def network(self) -> Prior | VarNet | None:
        return (self.prior or load_prior()) if METHODS[self.method].uses_prior else self.weights

    @functools.cached_property
    def _network_facts(self) -> dict[str, str]:
        if (network := self.network) is None:
            return {}
        content = digest(getattr(network, "description", ""), weights_digest(network))
        return {"prior": network.card.get("name") or "unnamed", "prior_digest": content[:16]}

    def has_seen(self, images: Callable[[], Iterable[np.ndarray]]) -> bool:
        """Whether training or tuning has had any of these images, which are made only if need be."""
        known, card = [self.tuned_on], {} if self.network is None else self.network.card
        while isinstance(card, dict) and card:
            known, card = [*known, card.get("seen", "")], card.get("fine_tuned_from", {})
        return any(any_among(images(), seen) for seen in known if seen)

    def solve(self, measured: np.ndarray, sampling: Sampling, scan: Scan) -> Reconstruction:
        """Reconstruct slices (slice, coil, ...)."""
        on_grid = sampling.trajectory is None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataFitWarning)  # the result says so too
            return reconstruct(
                measured,
                **self._asked(sampling.name),
                noise=scan.noise,
                support=scan.support if on_grid else None,
                trajectory=sampling.trajectory,
                matrix=None if on_grid else scan.image_shape,
            )

    def timed(self, measured: np.ndarray, sampling: Sampling, scan: Scan) -> tuple[Reconstruction, float]:
        """`solve` and its seconds, after a single step that compiles whatever these slices need.

        Shapes alone do not tell: the method fast also picks its program by the mask and by fold-over.
        """
        dataclasses.replace(self, steps=1).solve(measured, sampling, scan)
        start = time.perf_counter()
        result = self.solve(measured, sampling, scan)
        return result, time.perf_counter() - start
