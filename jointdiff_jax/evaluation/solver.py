"""A method under the name that a study gives it, timed without its compilation."""

import dataclasses
import functools
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jointdiff_jax.errors import DataFitWarning, InputError
from jointdiff_jax.evaluation.patterns import Sampling
from jointdiff_jax.fingerprints import any_among
from jointdiff_jax.identity import digest, weights_digest
from jointdiff_jax.io import Scan
from jointdiff_jax.io.settings_file import read_settings
from jointdiff_jax.pipeline.api import reconstruct
from jointdiff_jax.pipeline.options import Options, tuned_options
from jointdiff_jax.pipeline.result import Reconstruction

OPTIONS = sorted({*Options.__annotations__, "config"} - {"series", "share_coils", "replicas"})
AS_GIVEN = "Its image is scored as it is."


@dataclasses.dataclass(frozen=True)
class Solver:
    """It is given the undersampled data alone, never the reference."""

    name: str
    options: Mapping[str, Any]  # of `reconstruct`
    by_pattern: Mapping[str, Mapping[str, Any]] = dataclasses.field(default_factory=dict)  # overrule those
    tuned_on: tuple[str, ...] = ()  # fingerprints of the scans that its settings were chosen on

    @classmethod
    def of(
        cls, name: str, asked: Mapping[str, Any], by_pattern: Mapping[str, Mapping[str, Any]] | None = None
    ) -> "Solver":
        """Options may name a `config`. Files are read here, once."""
        if unknown := [option for option in asked if option not in OPTIONS]:
            raise InputError(f"The method {name} has no option {unknown[0]!r}. Use {', '.join(OPTIONS)}.")
        seen = []

        def expanded(options: Mapping[str, Any]) -> dict[str, Any]:
            given = {option: value for option, value in options.items() if value is not None}
            if (config := given.pop("config", None)) is None:
                return given
            seen.append(read_settings(Path(config)).seen)
            return tuned_options(config, given)

        options = expanded(asked)
        own = {pattern: expanded({**asked, **more}) for pattern, more in (by_pattern or {}).items()}
        network = (checked := Options(**options)).network
        loaded = {"weights" if checked.asked.is_supervised else "prior": network}
        return cls(name, options | loaded, {pattern: own[pattern] | loaded for pattern in own}, tuple(seen))

    def asked(self, pattern: str = "") -> Options:
        return Options(**self.by_pattern.get(pattern, self.options))

    def changed(self, **settings: Any) -> "Solver":
        """With these settings under every pattern."""

        def one(options: Mapping[str, Any]) -> dict[str, Any]:
            steps = {"steps": None} if "steps" in settings else {}
            return {**options, **steps, "settings": {**options.get("settings", {}), **settings}}

        by_pattern = {pattern: one(options) for pattern, options in self.by_pattern.items()}
        return dataclasses.replace(self, options=one(self.options), by_pattern=by_pattern)

    @property
    def network(self) -> Any:
        return self.options.get("weights") or self.options.get("prior")

    @property
    def finish(self) -> str:
        """What is done to the method's own image."""
        if self.asked().is_bare or self.asked().denoise:
            return AS_GIVEN
        return "The measured samples are put back, and a full scan's noise floor is added."

    def resolved(self, pattern: str = "") -> dict[str, Any]:
        """All the method's settings for this pattern; raises `InputError` for a wrong one."""
        options = self.asked(pattern)
        values = vars(options.asked.resolved(self.network, options.situation()))
        # Unless it was chosen, `reconstruct` takes the window from the prior.
        return {n: value for n, value in values.items() if n != "window" or n in (options.settings or {})}

    def recipe(self, pattern: str) -> dict[str, Any]:
        """Everything that shapes a result besides the data, as plain values."""
        options = self.asked(pattern)
        changed = {n: value for n in OPTIONS if (value := vars(options).get(n)) != getattr(Options, n, None)}
        plain = {n: value for n, value in changed.items() if isinstance(value, int | np.integer)}
        fields = {"method": options.name, "seed": options.seed, "faithful": options.faithful}
        return fields | plain | self.resolved(pattern) | self._network_facts

    @property
    def can_resume(self) -> bool:
        """Nothing tells whether the user's own code has changed."""
        is_ours = isinstance(self.asked().method, str)
        return is_ours and (self.network is None or hasattr(self.network, "card"))

    @functools.cached_property
    def _network_facts(self) -> dict[str, str]:
        if not hasattr(network := self.network, "card"):
            return {}
        content = digest(getattr(network, "description", ""), weights_digest(network))
        return {"prior": network.card.get("name") or "unnamed", "prior_digest": content[:16]}

    def has_seen(self, images: Callable[[], Iterable[np.ndarray]]) -> bool:
        """Whether training or tuning has had any of these images, which are made only if need be."""
        known, card = [*self.tuned_on], getattr(self.network, "card", {})
        while isinstance(card, dict) and card:
            known, card = [*known, card.get("seen", "")], card.get("fine_tuned_from", {})
        return any(any_among(images(), seen) for seen in known if seen)

    def solve(self, measured: np.ndarray, sampling: Sampling, scan: Scan, **changes: Any) -> Reconstruction:
        """Reconstruct slices (slice, coil, ...)."""
        on_grid = sampling.trajectory is None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataFitWarning)  # the result says so too
            return reconstruct(
                measured,
                **{**self.by_pattern.get(sampling.name, self.options), **changes},
                noise=scan.noise,
                support=scan.support if on_grid else None,
                trajectory=sampling.trajectory,
                matrix=None if on_grid else scan.image_shape,
            )

    def timed(self, measured: np.ndarray, sampling: Sampling, scan: Scan) -> tuple[Reconstruction, float]:
        """`solve` and its seconds, after a single step that compiles whatever these slices need.

        Shapes alone do not tell: the method fast also picks its program by the mask and by fold-over.
        """
        self.solve(measured, sampling, scan, steps=1)
        start = time.perf_counter()
        result = self.solve(measured, sampling, scan)
        return result, time.perf_counter() - start
