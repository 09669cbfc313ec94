"""Turn a PyTorch checkpoint of fastMRI's VarNet into the safetensors file that `--weights` takes.

    python scripts/varnet/convert.py knee_leaderboard_state_dict.pt knee.safetensors

It needs no PyTorch. The checkpoint's pickle is only parsed: nothing that it names is imported or called.
"""

import argparse
import pickletools
import sys
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from safetensors.numpy import save_file

from jointdiff_jax.atomic import atomic_path
from jointdiff_jax.varnet.file import load_varnet

TYPES = {
    "torch FloatStorage": "<f4",
    "torch DoubleStorage": "<f8",
    "torch HalfStorage": "<f2",
    "torch LongStorage": "<i8",
}
CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False}


class Call(NamedTuple):
    """What the pickle would have called."""

    name: Any
    arguments: Any


def parse(file: BinaryIO) -> Any:
    """One pickle as plain values. A `Call` stands for any object but a dictionary."""
    stack: list[Any] = []
    marks, memo = [], {}
    for code, argument, _ in pickletools.genops(file):
        name, wanted = code.name, code.stack_before
        marked = []
        if pickletools.markobject in wanted:
            stack, marked = stack[: marks[-1]], stack[marks.pop() :]
            wanted = wanted[: wanted.index(pickletools.markobject)]
        taken = [stack.pop() for _ in wanted][::-1] + marked
        if name == "MARK":
            marks.append(len(stack))
        elif name.endswith("PUT"):
            memo[argument] = stack[-1]
        elif name == "MEMOIZE":
            stack.append(memo.setdefault(len(memo), taken[0]))
        elif name.endswith("GET"):
            stack.append(memo[argument])
        elif name.startswith("SETITEM") and isinstance(taken[0], dict):
            taken[0].update((str(key), value) for key, value in zip(taken[1::2], taken[2::2], strict=True))
            stack.append(taken[0])
        elif name.startswith("APPEND") and isinstance(taken[0], list):
            taken[0].extend(taken[1:])
            stack.append(taken[0])
        elif name == "EMPTY_DICT" or (name == "REDUCE" and taken[0] == "collections OrderedDict"):
            stack.append({})
        elif name in ("REDUCE", "NEWOBJ"):
            stack.append(Call(*taken))
        elif "TUPLE" in name or "LIST" in name:
            stack.append(taken)
        elif name == "STACK_GLOBAL":
            stack.append(" ".join(taken))
        elif name == "STOP":
            return taken[0]
        elif code.stack_after:
            stack.append(taken[0] if taken else CONSTANTS.get(name, argument))
    raise ValueError("its pickle has no end")


def storages_in(tree: Any, found: dict[str, str]) -> dict[str, str]:
    """The type of each storage, by its key."""
    if isinstance(tree, list) and tree[:1] == ["storage"]:
        found[tree[2]] = tree[1]
    elif isinstance(tree, dict | list | tuple):
        for child in tree.values() if isinstance(tree, dict) else tree:
            storages_in(child, found)
    return found


def read_checkpoint(path: Path) -> tuple[Any, Callable[[str], bytes]]:
    """Its parsed content, and a function from a storage's key to its bytes."""
    if zipfile.is_zipfile(path):
        archive = zipfile.ZipFile(path)
        root = next(name for name in archive.namelist() if name.endswith("data.pkl")).removesuffix("data.pkl")
        return parse(archive.open(f"{root}data.pkl")), lambda key: archive.read(f"{root}data/{key}")
    with path.open("rb") as file:  # before PyTorch 1.6: five pickles, then each storage after its length
        *_, content, keys = [parse(file) for _ in range(5)]
        sizes = {key: np.dtype(TYPES[kind]).itemsize for key, kind in storages_in(content, {}).items()}
        return content, {
            key: file.read(int.from_bytes(file.read(8), "little") * sizes[key]) for key in keys
        }.__getitem__


def tensors_of(path: Path) -> dict[str, np.ndarray]:
    content, bytes_of = read_checkpoint(path)
    tensors = {}
    weights = next(
        (content[key] for key in ("state_dict", "model") if isinstance(content.get(key), dict)), content
    )
    for name, call in weights.items():
        if isinstance(call, Call) and call.name == "torch._utils _rebuild_tensor_v2":
            (_, kind, key, *_), offset, shape, strides = call.arguments[:4]
            places = offset + sum(
                grid * stride for grid, stride in zip(np.indices(shape), strides, strict=True)
            )
            tensors[name] = np.array(np.frombuffer(bytes_of(key), TYPES[kind])[places])
    return tensors


def main(words: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("output", type=Path)
    args = parser.parse_args(words)
    try:
        if args.output.exists():
            raise ValueError(f"{args.output} exists")
        with atomic_path(args.output) as temporary:
            save_file(tensors_of(args.checkpoint), temporary)
            sizes = load_varnet(temporary).architecture
    except Exception as error:  # a foreign file can be wrong in any way
        print(
            f"error: {error!r}. Give a checkpoint of fastMRI's VarNet, and a new file to write.",
            file=sys.stderr,
        )
        return 1
    print(f"wrote {args.output}: {sizes}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
