"""Recognise coil images and uncentred k-space, and turn them into centred k-space."""

import math
import warnings
from collections.abc import Callable

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.physics.fourier import PLANE, centred_fft, centred_ifft
from jointdiff_jax.physics.masks import central_block

DOMAINS = ("kspace", "uncentred", "images")
SHIFTS = {"rows": PLANE[:1], "columns": PLANE[1:], "both": PLANE}
Conversion = Callable[[np.ndarray], np.ndarray]

_CLEARLY = 2.0
_ROUNDING = 2e-5  # of the RMS: what float32 images leave at k-space positions that were never measured
_BLUR = 4  # samples from the centre that outline the object; the others would add aliasing
_MOST_BORDERS = 8  # of masks around a few objects
_PROMINENT = 30  # an echo's power over that of all but a tenth of the samples
_BINS = 16
_ENCODED_PEAK = 10  # the power of the middle partition over that of a typical one, at least
_LOPSIDED = 0.05  # a projection nearer to symmetry shows no direction
_ALTERNATING = 0.15  # real scans: 0.25 to 0.95 with every second line reversed, and negative without
_OVERRIDE = "If it is centred k-space after all, pass --domain kspace."


def find_conversions(probe: np.ndarray, domain: str | None) -> list[Conversion]:
    """The steps that make centred k-space of slices like `probe` (coil, row, column); warns of each guess."""
    if domain == "kspace":
        return []
    probe = _scaled(probe)
    conversions: list[Conversion] = []
    spatial = _spatial_axes(probe) if domain is None else []
    spatial = [] if spatial and _is_of_something_small(probe, spatial) else spatial
    if len(spatial) == 1:
        raise InputError(
            f"the data do not look like Cartesian k-space from {_name(spatial[0])} to {_name(spatial[0])}. "
            f"Check --axes; radial and spiral data need --trajectory. {_OVERRIDE}"
        )
    if spatial or domain == "images":
        if spatial:
            warnings.warn(f"the data are coil images, so their FFT is used. {_OVERRIDE}", stacklevel=2)
        conversions.append(_from_images)
        probe = _from_images(probe)

    shifted = PLANE if domain == "uncentred" else tuple(axis for axis in PLANE if _peaks_at_edge(probe, axis))
    if shifted:
        if domain is None and not spatial:
            warnings.warn(f"the k-space is not centred, so it is shifted. {_OVERRIDE}", stacklevel=2)
        conversions.append(lambda kspace: np.fft.fftshift(kspace, shifted))
        probe = conversions[-1](probe)
        # `fft2(image)` and `ifftshift(centred k-space)` differ by half a field of view.
        if _corner_ratio(probe, shifted) > 1:
            conversions.append(lambda kspace: _without_rounding(move_origin(kspace, shifted)))
            if domain is None:
                warnings.warn(
                    "the object seems to lie in the corners, so it is moved by half the field of view. "
                    "If that is wrong, --shift moves it back.",
                    stacklevel=2,
                )
    elif not conversions:
        _warn_of_oddities(probe)
    return conversions


def is_centred_kspace(probe: np.ndarray) -> bool:
    """Whether nothing speaks against (coil, row, column) being centred k-space."""
    probe = _scaled(probe)
    return not _spatial_axes(probe) and not any(_peaks_at_edge(probe, axis) for axis in PLANE)


def looks_like_kspace(plane: np.ndarray) -> bool:
    """For (row, column) that is expected to be an image: it has gaps, or a higher echo than its FFT."""
    data = _scaled(plane[None])
    offsets = np.unravel_index(np.abs(data[0]).argmax(), plane.shape) / np.array(plane.shape) - 0.5
    is_in_place = np.abs(offsets).max() < 1 / 8 or np.abs(offsets).min() > 3 / 8
    return _has_gaps(data) or bool(is_in_place and np.abs(centred_ifft(data)).max() < 1)


def is_encoded(powers: np.ndarray) -> bool:
    """Whether the power along an axis gathers at its middle, as along kz, and unlike in slices or coils."""
    peak = powers.max()
    is_central = len(powers) >= 4 and peak > 0 and abs(powers.argmax() - len(powers) // 2) <= 1
    is_narrow = np.count_nonzero(powers > peak / _ENCODED_PEAK) <= 5
    return bool(is_central and is_narrow and peak > _ENCODED_PEAK * np.median(powers[powers > 0]))


def _scaled(data: np.ndarray) -> np.ndarray:
    return data / np.abs(data).max()  # squares of the file's own scale could leave float32's range


def _name(axis: int) -> str:
    return ("row", "column")[axis]


def _profile(data: np.ndarray, axis: int) -> np.ndarray:
    """Power in each line along `axis` of (coil, row, column)."""
    return (np.abs(data) ** 2).sum((0, -3 - axis), dtype=float)


def _spatial_axes(data: np.ndarray) -> list[int]:
    """The power of k-space lies in a few lines, and that of an image in many."""
    spreads = {axis: _spread(data, axis) for axis in PLANE}
    if min(spreads.values()) > 0.75 and math.prod(spreads.values()) > _CLEARLY:
        return list(PLANE)  # also for a thin bright rim, which is clear along one axis only
    return [axis for axis in PLANE if spreads[axis] > _CLEARLY]


def _is_of_something_small(data: np.ndarray, axes: list[int]) -> bool:
    """Its k-space spreads along these axes too. But it has gaps, or an echo that no FFT would heighten."""
    power, transformed = ((np.abs(values) ** 2).sum(0) for values in (data, centred_ifft(data, tuple(axes))))
    centre = central_block(
        power.shape, tuple(power.shape[axis] // (8 if axis in axes else 1) + 1 for axis in PLANE)
    )
    has_echo = power[centre].max() > _PROMINENT * np.quantile(power, 0.9)
    return bool(power.max() > transformed[centre].max() or (len(axes) > 1 and (has_echo or _has_gaps(data))))


def _has_gaps(data: np.ndarray) -> bool:
    """Whether many empty lines lie between measured ones, as in no masked image."""
    return any(np.count_nonzero(np.diff(data.any((0, axis)))) > _MOST_BORDERS for axis in (1, 2))


def _spread(data: np.ndarray, axis: int) -> float:
    """How many lines share the power, over how many do after an FFT along `axis`."""
    here, there = (_profile(version, axis) for version in (data, centred_ifft(data, (axis,))))
    lines_here, lines_there = (profile.sum() ** 2 / (profile**2).sum() for profile in (here, there))
    return float(lines_here / lines_there)


def _peaks_at_edge(kspace: np.ndarray, axis: int) -> bool:
    profile = _profile(kspace, axis)
    counts = _without_rounding(kspace).any(0).sum(-3 - axis)
    per_sample = profile / np.maximum(counts, 1)
    distance = np.abs(np.fft.fftfreq(len(profile)))  # from the edge, as a share of the size
    if distance[profile.argmax()] > 1 / 16:
        return False
    # Medians, so that a spike at the edge of centred k-space decides nothing.
    edge, centre = (per_sample[part & (counts > 0)] for part in (distance <= 1 / 8, distance >= 3 / 8))
    return not centre.size or bool(np.median(edge) > _CLEARLY * np.median(centre))


def _from_images(images: np.ndarray) -> np.ndarray:
    return _without_rounding(centred_fft(images.astype(complex)))


def _without_rounding(kspace: np.ndarray) -> np.ndarray:
    """Zeros again where an FFT of undersampled images left only rounding errors."""
    power = (np.abs(kspace).astype(float) ** 2).sum(0)
    return (kspace * (power > _ROUNDING**2 * power.mean())).astype(np.complex64)


def _corner_ratio(kspace: np.ndarray, axes: tuple[int, ...]) -> float:
    """Power in the image's corners (normally air), over their power after a half shift along `axes`."""
    rows, columns = (np.exp(-(((np.arange(size) - size // 2) / _BLUR) ** 2)) for size in kspace.shape[1:])
    power = (np.abs(centred_ifft(kspace * np.outer(rows, columns).astype(np.float32))) ** 2).sum(0)
    corners = np.ix_(*(np.abs(np.fft.fftfreq(size)) <= 1 / 8 for size in power.shape))
    return float(power[corners].sum() / max(np.fft.fftshift(power, axes)[corners].sum(), 1e-30))


def move_origin(
    kspace: np.ndarray, axes: tuple[int, ...], shape: tuple[int, ...] | None = None
) -> np.ndarray:
    """Undo an fftshift of the image along `axes`. `shape` is the image's, if k-space is only its centre."""
    for axis in axes:
        count, size = kspace.shape[axis], (shape or kspace.shape)[axis]
        ramp = np.exp(2j * np.pi * (np.arange(count) - count // 2) * (size // 2) / size).astype(np.complex64)
        kspace = kspace * (ramp[:, None] if axis == PLANE[0] else ramp)
    return kspace


def _warn_of_oddities(kspace: np.ndarray) -> None:
    for axis in PLANE:
        profile = _profile(kspace, axis)
        size, peak = len(profile), int(profile.argmax())
        if abs(peak - size // 2) > size / 8 and profile[peak] > 100 * np.median(profile[profile > 0]):
            warnings.warn(
                f"k-space peaks at {_name(axis)} {peak}, not near {size // 2}. If it is partial Fourier, "
                "fill the missing side with zeros.",
                stacklevel=3,
            )


def refuse_epi(kspace: np.ndarray) -> None:
    """Stop if every second line of (coil, row, column) runs backwards, which mirrors its projection."""
    for lines in (kspace, kspace.swapaxes(1, 2)):
        lines = lines[:, lines.any((0, 2))]
        if min(lines.shape[1:]) < 2 * _BINS or lines.any(0).mean() < 0.9:
            continue
        edges = np.arange(_BINS + 1) * lines.shape[2] // _BINS
        coarse = np.add.reduceat(np.abs(centred_ifft(_scaled(lines), (-1,))), edges[:-1], -1) / np.diff(edges)
        lopsided = (coarse - coarse[..., ::-1]) / (np.linalg.norm(coarse, axis=(0, 2), keepdims=True) + 1e-30)
        asymmetry, *others = (
            (-1) ** lag * (lopsided[:, lag:] * lopsided[:, : -lag or None]).sum() for lag in range(5)
        )
        if asymmetry > _LOPSIDED * lines.shape[1] and min(others) > _ALTERNATING * asymmetry:
            raise InputError(
                "every second line runs backwards, as in EPI. Flip those lines, or give the scanner's raw "
                "file, with its --sequence if it has one. If it is not EPI, pass --domain kspace."
            )
