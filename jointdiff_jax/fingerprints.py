"""Recognise an image that training or tuning has seen, at any scale, and turned or mirrored.

A fingerprint has 256 bits: which of two neighbouring blocks of the image's central square is the brighter.
"""

import base64
from collections.abc import Iterable

import numpy as np

_SIDE = 16
_MOST_DIFFERENT_BITS = 6  # rounding flips a few, and another slice of the same volume dozens


def fingerprint(image: np.ndarray) -> bytes:
    side = min(image.shape)
    square = np.asarray(image[*(slice((n - side) // 2, (n + side) // 2) for n in image.shape)], np.float32)
    places = (np.arange(side) + 0.5) / side
    rows, columns = (
        np.maximum(1 - np.abs(places * n - 0.5 - np.arange(n)[:, None]), 0) for n in (_SIDE, _SIDE + 1)
    )
    blocks = rows @ square @ (columns / np.maximum(columns.sum(1, keepdims=True), 1e-9)).T
    return np.packbits(np.diff(blocks) > 0).tobytes()


def as_text(fingerprints: Iterable[bytes]) -> str:
    """For a card or a settings file."""
    return base64.b64encode(b"".join(sorted(set(fingerprints)))).decode()


def any_among(images: Iterable[np.ndarray], fingerprints: str) -> bool:
    """Without fingerprints, no image is asked for."""
    try:
        known = np.frombuffer(base64.b64decode(fingerprints), np.uint8).reshape(-1, _SIDE**2 // 8)
    except (ValueError, TypeError):
        return False
    views = (np.rot90(view, turns) for image in images for view in (image, image.T) for turns in range(4))
    differences = (np.bitwise_count(known ^ np.frombuffer(fingerprint(view), np.uint8)) for view in views)
    return len(known) > 0 and any(bits.sum(1).min() <= _MOST_DIFFERENT_BITS for bits in differences)
