"""A variational network's weights as safetensors, laid out as the `fastmri` package's state dict."""

import itertools
import json
import os
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import nnx

from jointdiff_jax.atomic import atomic_path
from jointdiff_jax.errors import InputError
from jointdiff_jax.identity import digest
from jointdiff_jax.varnet.network import VarNet
from jointdiff_jax.varnet.unet import UNet

FORMAT_VERSION = 1
_CASCADE, _COILS = "cascades.{}.model.unet.", "sens_net.norm_unet.unet."
# What Lightning, DataParallel and torch.compile put in front of the names.
_WRAPPERS = re.compile(r"\b(varnet|module|_orig_mod)\.")
_FIRST_KERNEL = "down_sample_layers.{}.layers.0.weight"


class _Entry(NamedTuple):
    name: str
    variable: nnx.Variable
    shape: tuple[int, ...]  # ours, unfolded to as many axes as theirs
    order: tuple[int, ...]  # of those axes, in theirs


def _unet_entries(prefix: str, unet: UNet) -> Iterator[_Entry]:
    last = len(unet.up) - 1
    pairs = {f"down_sample_layers.{n}": pair for n, pair in enumerate(unet.down)} | {"conv": unet.bottom}
    pairs |= {f"up_conv.{n}" + ".0" * (n == last): pair for n, pair in enumerate(unet.up)}
    for name, pair in pairs.items():
        for layer, conv in ((0, pair.first), (4, pair.second)):
            yield _Entry(
                f"{prefix}{name}.layers.{layer}.weight", conv.kernel, conv.kernel.shape, (3, 2, 0, 1)
            )
    for n, grow in enumerate(unet.grow):
        shape = (grow.in_features, 2, 2, grow.out_features // 4)
        yield _Entry(f"{prefix}up_transpose_conv.{n}.layers.0.weight", grow.kernel, shape, (0, 3, 1, 2))
    yield _Entry(
        f"{prefix}up_conv.{last}.1.weight", unet.out.kernel, (1, 1, *unet.out.kernel.shape), (3, 2, 0, 1)
    )
    assert unet.out.bias is not None
    yield _Entry(f"{prefix}up_conv.{last}.1.bias", unet.out.bias, (2,), (0,))


def _entries(network: VarNet) -> Iterator[_Entry]:
    yield from _unet_entries(_COILS, network.coil_unet)
    for number, cascade in enumerate(network.cascades):
        yield _Entry(f"cascades.{number}.dc_weight", cascade.data_weight, (1,), (0,))
        yield from _unet_entries(_CASCADE.format(number), cascade.unet)


def save_varnet(network: VarNet, path: Path, card: Mapping[str, Any]) -> None:
    from safetensors.numpy import save

    arrays = {
        name: np.ascontiguousarray(np.asarray(variable[...]).reshape(shape).transpose(order))
        for name, variable, shape, order in _entries(network)
    }
    with atomic_path(path) as temporary:
        metadata = {"format_version": str(FORMAT_VERSION), "card": json.dumps(card)}
        temporary.write_bytes(save(arrays, metadata | {"checksum": digest(metadata["card"], arrays)}))


def load_varnet(path: str | os.PathLike[str]) -> VarNet:
    """Read a safetensors file of `jointdiff train --model varnet`, or of a `fastmri` VarNet's state dict."""
    from safetensors import SafetensorError, safe_open

    if not Path(path).is_file():
        raise InputError(f"There is no weights file {path}. Give a .safetensors file.")
    try:
        with safe_open(path, "numpy") as file:
            metadata, names = file.metadata() or {}, file.keys()
            arrays = {_WRAPPERS.sub("", name): file.get_tensor(name) for name in names}
        if int(metadata.get("format_version", 1)) <= FORMAT_VERSION:
            if metadata.get("checksum", found := digest(metadata.get("card"), arrays)) != found:
                raise ValueError("its checksum is wrong")
            return _assembled(arrays, json.dumps(dict(json.loads(metadata.get("card", "{}")))))
    except (SafetensorError, ValueError, KeyError, TypeError, IndexError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{path} is damaged, or is not a VarNet as safetensors ({cause}). "
            "scripts/varnet/convert.py makes one of a PyTorch checkpoint, which is never unpickled."
        ) from error
    raise InputError(f"{path} has a format newer than this jointdiff reads. Upgrade jointdiff.")


def _assembled(arrays: dict[str, np.ndarray], card: str) -> VarNet:
    def count(name_of: Callable[[int], str]) -> int:
        return next(n for n in itertools.count() if name_of(n) not in arrays)

    def sizes(prefix: str) -> tuple[int, int]:
        return len(arrays[prefix + _FIRST_KERNEL.format(0)]), count((prefix + _FIRST_KERNEL).format)

    (width, levels), (coil_width, coil_levels) = sizes(_CASCADE.format(0)), sizes(_COILS)
    options = {"width": width, "levels": levels, "coil_width": coil_width, "coil_levels": coil_levels}
    cascades = count("cascades.{}.dc_weight".format)
    network = nnx.eval_shape(lambda: VarNet(cascades=cascades, **options, card=card, rngs=nnx.Rngs(0)))
    for name, variable, shape, order in _entries(network):
        value = arrays.pop(name).astype(np.float32).transpose(np.argsort(order))
        if value.shape != shape or not np.isfinite(value).all():
            raise ValueError(f"{name} has the wrong shape or is not finite")
        variable.set_value(jax.device_put(value.reshape(variable.shape)))
    if unknown := [name for name in arrays if name.startswith(("cascades.", "sens_net."))]:
        raise ValueError(f"it also has {unknown[0]}")
    return network
