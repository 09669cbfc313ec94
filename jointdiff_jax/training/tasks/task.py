"""What the training loop needs to know of the model that it trains."""

from collections.abc import Sequence
from typing import Any, Protocol

from flax import nnx

from jointdiff_jax.aliases import PyTree
from jointdiff_jax.training.run.folder import RunFolder
from jointdiff_jax.training.scans.sources import Source


class Task(Protocol):
    @property
    def source(self) -> Source: ...

    def local_batch(self, step: int, examples: Sequence[int]) -> PyTree:
        """On the host: these examples of a step's batch, stacked."""

    def prepare(self, batch: PyTree) -> PyTree:
        """On the devices: from a whole batch of those, the one that the loss takes."""

    def validation_loss(self, network: nnx.Module) -> float: ...

    def write_result(self, network: nnx.Module, card: dict[str, Any], folder: RunFolder) -> None: ...
