"""One denoiser interface over every network."""

import dataclasses
import inspect
import json
from collections.abc import Mapping
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from flax import nnx
from jax.typing import ArrayLike

from jointdiff_jax.aliases import static
from jointdiff_jax.errors import InputError
from jointdiff_jax.prior.compact import CompactNet
from jointdiff_jax.prior.critic import Critic, default_critic
from jointdiff_jax.prior.guide import Guide
from jointdiff_jax.prior.ncsnpp import NCSNpp


class Network(Protocol):
    """A Flax module that denoises."""

    channels: int  # 1: real images; 2: real and imaginary part
    size_multiple: int  # of the rows and columns that it takes

    def __call__(self, images: jax.Array, sigma: jax.Array) -> jax.Array:
        """Denoise images (batch, row, column, channels) whose noise levels are sigma (batch, channels)."""


NETWORKS: dict[str, type[CompactNet | NCSNpp]] = {"compact": CompactNet, "ncsnpp": NCSNpp}

_EIGHTH_TURN = (1 + 1j) / 2**0.5
_PEAKS = (0.4, 2.5)  # of images that the network denoises about as well as those that peak at 1
_NOISE_PEAK = 6  # sigmas


def guide_of(denoiser: object) -> Guide | None:
    return denoiser.guide if isinstance(denoiser, Prior) else None


def critic_of(denoiser: object) -> Critic:
    return (denoiser.critic if isinstance(denoiser, Prior) else None) or default_critic()


def new_prior(name: str = "compact", *, seed: int = 0, **sizes: Any) -> "Prior":
    """An untrained prior, for `score_matching_loss`.

    Args:
        name: "ncsnpp" for the paper's network, which takes real images, or "compact" for the bundled kind.
        seed: of its random weights.
        sizes: `widths`, the channels at each resolution; and for "ncsnpp" `blocks`, the blocks at each.
    """
    known = default_architecture(name)
    if unknown := sizes.keys() - known.keys():
        raise InputError(
            f"The network {name} has no size {min(unknown)!r}. It has {', '.join([*known][1:])}."
        )
    return Prior.of(build_network(known | sizes, seed=seed), architecture=known | sizes, window=None, card={})


def default_architecture(name: str) -> dict[str, Any]:
    if name not in NETWORKS:
        raise InputError(f"Unknown network {name!r}; choose one of {', '.join(NETWORKS)}.")
    options = inspect.signature(NETWORKS[name].__init__).parameters
    return {"name": name} | {size: options[size].default for size in ("widths", "blocks") if size in options}


def build_network(architecture: Mapping[str, Any], *, seed: int = 0, **compute_options: Any) -> Network:
    """A fresh network for {"name": ..., its options}; `dtype` and `remat` do not change its weights."""
    options = dict(architecture)
    return NETWORKS[default_architecture(options.pop("name", ""))["name"]](
        **options, **compute_options, rngs=nnx.Rngs(seed)
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Prior:
    """A trained denoiser. It is a pytree: pass it to jitted functions as an argument."""

    network: Network
    description: str = static()
    """JSON with `architecture`, `window` and `card`; text, which is hashable."""
    guide: Guide | None = None
    """What fits this very network into the sampler `fast`. Train both, with `reconstruction_loss`."""
    critic: Critic | None = None
    """What tells the error of this prior's reconstructions. Without one, the bundled prior's does."""

    @classmethod
    def of(
        cls, network: Network, *, architecture: Mapping[str, Any], window: int | None, card: Mapping[str, Any]
    ) -> "Prior":
        return cls(network, json.dumps({"architecture": architecture, "window": window, "card": card}))

    @property
    def architecture(self) -> dict[str, Any]:
        return json.loads(self.description)["architecture"]

    @property
    def window(self) -> int | None:
        """The side of the central square that the prior describes; None if it suits any size."""
        return json.loads(self.description)["window"]

    @property
    def card(self) -> dict[str, Any]:
        return json.loads(self.description)["card"]

    def described(self, **entries: Any) -> "Prior":
        """A copy with these entries in its description."""
        return dataclasses.replace(self, description=json.dumps(json.loads(self.description) | entries))

    @property
    def parameter_count(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.network))

    def __call__(self, image: jax.Array, sigma: ArrayLike) -> jax.Array:
        """Denoise real or complex images (..., row, column) of any scale, with noise sigma in each part.

        The network knows images that peak near 1. One that clearly does not is scaled for it, and back.
        """
        if jnp.ndim(image) < 2:
            raise InputError(
                f"A prior takes images (..., row, column), not an array of shape {jnp.shape(image)}."
            )
        if jnp.ndim(image) > 2:
            sigmas = jnp.broadcast_to(
                jnp.reshape(sigma, jnp.shape(sigma)[: image.ndim - 2]), image.shape[:-2]
            )
            return jax.vmap(self.__call__)(image, sigmas)
        most = jax.lax.stop_gradient(jnp.abs(image).max())
        least = jax.lax.stop_gradient(most - _NOISE_PEAK * jnp.asarray(sigma))
        unit = jnp.where(least > _PEAKS[1], least, jnp.where((most > 0) & (most < _PEAKS[0]), most, 1))
        return unit * self.at_unit_scale(image * (1 / unit), sigma / unit)

    def at_unit_scale(self, image: jax.Array, sigma: ArrayLike) -> jax.Array:
        """The network's answer for one image (row, column) as it is, for samplers, which set the scale."""
        if not jnp.iscomplexobj(image):
            parts = jnp.stack([image, jnp.zeros_like(image)], axis=-1)[None, ..., : self.network.channels]
            return self._run(parts, jnp.eye(1, self.network.channels) * sigma)[0, ..., 0]
        if self.network.channels == 2:
            parts = self._run(jnp.stack([image.real, image.imag], axis=-1)[None], jnp.full((1, 2), sigma))
            return jax.lax.complex(parts[0, ..., 0], parts[0, ..., 1])
        # Turned by 45 degrees, both parts of a nearly real image look like magnitude images.
        turned = image * _EIGHTH_TURN
        parts = self._run(jnp.stack([turned.real, turned.imag])[..., None], jnp.full((2, 1), sigma))
        return jax.lax.complex(parts[0, ..., 0], parts[1, ..., 0]) / _EIGHTH_TURN

    def guided(
        self, image: jax.Array, sigma: jax.Array, maps: jax.Array, conditioning: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Denoise a complex image given maps (row, column, INPUT_MAPS), and give the next hidden state."""
        assert isinstance(self.network, CompactNet) and self.guide is not None
        images, maps = (self._padded(x[None]) for x in (jnp.stack([image.real, image.imag], axis=-1), maps))
        outputs = self.network.guided(images, jnp.full((1, 2), sigma), maps, conditioning, self.guide)
        parts, hidden = (x[0, : image.shape[0], : image.shape[1]] for x in outputs)
        return jax.lax.complex(parts[..., 0], parts[..., 1]), hidden

    def _padded(self, images: jax.Array) -> jax.Array:
        extra = [(0, -size % self.network.size_multiple) for size in images.shape[1:3]]
        return jnp.pad(images, ((0, 0), *extra, (0, 0)), mode="wrap")

    def _run(self, images: jax.Array, sigma: jax.Array) -> jax.Array:
        _, rows, columns, _ = images.shape
        return self.network(self._padded(images), sigma.astype(images.dtype))[:, :rows, :columns]
