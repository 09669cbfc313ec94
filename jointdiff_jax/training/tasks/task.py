"""What the training loop needs to know of the model that it trains."""

from collections.abc import Sequence
from typing import Any, Protocol

from flax import nnx

from jointdiff_jax.aliases import PyTree
from jointdiff_jax.training.data.split import Split
from jointdiff_jax.training.run.folder import RunFolder


class Task(Protocol):
    split: Split
    digest: str  # of the data: a resumed run must see the same
    seen: str  # fingerprints of the images

    def describe(self) -> str:
        """The data, for the user."""

    def local_batch(self, step: int, examples: Sequence[int]) -> PyTree:
        """On the host: these examples of a step's batch, stacked."""

    def prepare(self, batch: PyTree) -> PyTree:
        """On the devices: from a whole batch of those, the one that the loss takes."""

    def validation_loss(self, network: nnx.Module) -> float: ...

    def write_result(self, network: nnx.Module, card: dict[str, Any], folder: RunFolder) -> None: ...
