"""Choose slices by text, and spell a choice back."""

import itertools
import re
from collections.abc import Iterable

from jointdiff_jax.errors import InputError

_INTEGER = r"-?[0-9]{1,9}"
_RANGE = re.compile(rf"({_INTEGER})?:({_INTEGER})?(?::([1-9][0-9]{{0,8}})?)?")


def parse_slices(text: str, count: int) -> tuple[int, ...]:
    """The rising numbers that `0,4:8,-1` picks of `count` slices. Ranges are Python's, without their end."""
    chosen: set[int] = set()
    for part in text.replace(" ", "").split(","):
        if re.fullmatch(_INTEGER, part):
            numbers = [int(part) % count] if -count <= int(part) < count else []
        elif match := _RANGE.fullmatch(part):
            numbers = list(range(count)[slice(*(int(bound) if bound else None for bound in match.groups()))])
        else:
            raise InputError(f"--slices cannot read {part!r}. Write numbers and ranges, as in 0,4:8,10:20:2.")
        if not numbers:
            raise InputError(
                f"--slices {part} picks none of the slices 0 to {count - 1}. Choose among those."
            )
        chosen.update(numbers)
    return tuple(sorted(chosen))


def spell_slices(numbers: Iterable[int]) -> str:
    """Rising numbers as `parse_slices` reads them."""
    parts = []
    for _, pairs in itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]):
        run = [number for _, number in pairs]
        parts += [f"{run[0]}:{run[-1] + 1}"] if len(run) > 2 else [str(number) for number in run]
    return ",".join(parts)
