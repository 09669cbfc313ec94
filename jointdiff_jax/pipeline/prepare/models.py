"""What is known of the signal: a field map, the times of echoes, or a basis over the frames."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.raw.readouts import occurrences
from jointdiff_jax.io.scan import Scan, middle
from jointdiff_jax.physics.factors import segments_for
from jointdiff_jax.pipeline.prepare.inputs import MOST_IMAGES, Field, Share, Slice, Slices, along_samples

MODELS: tuple[str, ...] = ("field_map", "sample_times", "basis", "echo_times")
_MOST_SEGMENTS = 128
_LONGEST_READOUT, _LATEST_ECHO, _WEAKEST_FIELD = 0.5, 1.0, 0.01  # seconds, seconds and hertz
_STRAY = 0.1  # percent of a field map's pixels at either end, which are noise and would cost segments
_RIDGE = 0.1  # a sample that tells less than this of an image gets less weight


def _real(name: str, values: ArrayLike, shapes: Sequence[tuple[int, ...]], unit: str) -> np.ndarray:
    values = np.asarray(values)
    if values.shape not in shapes or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise InputError(
            f"`{name}` is {values.dtype} {values.shape}. Give finite real numbers in {unit}, "
            f"as {' or '.join(map(str, dict.fromkeys(shapes)))}."
        )
    return values.astype(float)


def _continued(field: np.ndarray) -> np.ndarray:
    """Maps are set to zero where they are not known. Anatomy at such an edge would see a false step."""
    from scipy.ndimage import distance_transform_edt

    return field[*distance_transform_edt(field == 0, return_distances=False, return_indices=True)]


def _with_field(slices: Slices, field_map: ArrayLike, sample_times: ArrayLike) -> Slices:
    shapes = [(*count, *slices.shape) for count in ((), (1,), (slices.length,))]
    maps = _real("field_map", field_map, shapes, "hertz").reshape(-1, *slices.shape)
    maps = np.stack(list(map(_continued, maps)))
    maps = maps.clip(*np.percentile(maps, [_STRAY, 100 - _STRAY], (1, 2), keepdims=True))
    times = along_samples("sample_times", sample_times, slices, 0, shots=False)
    segments = segments_for(np.ptp(maps, axis=(1, 2)).max(), np.ptp(times))
    if (
        not 0 < np.ptp(times) < _LONGEST_READOUT
        or 0 < np.abs(maps).max() < _WEAKEST_FIELD
        or segments > _MOST_SEGMENTS
    ):
        raise InputError(
            f"The field map spans {np.ptp(maps):.3g} and the sample times {np.ptp(times):.3g}, "
            "as in no scan. Give hertz and seconds, and set the map to zero where it holds only noise."
        )

    def read(index: int) -> Slice:
        piece = slices.read(index)
        # The image is that at the echo, whose phase is the smoothest.
        echo = np.broadcast_to(times, piece.kspace.shape[1:]).flat[np.abs(piece.kspace).sum(0).argmax()]
        return piece._replace(field=Field(maps[index % len(maps)], times - echo, segments))

    return slices._replace(read=read)


def with_models(
    slices: Slices,
    *,
    field_map: ArrayLike | None = None,
    sample_times: ArrayLike | None = None,
    basis: ArrayLike | None = None,
    echo_times: ArrayLike | None = None,
) -> Slices:
    if sum(model is not None for model in (slices.bands, field_map, basis)) > 1:
        raise InputError("Bands, a field map and a basis cannot be combined. Give one of them.")
    if (field_map is None) != (sample_times is None):
        raise InputError("A field map and the times of the samples go together. Give both, or neither.")
    if field_map is not None and sample_times is not None:
        slices = _with_field(slices, field_map, sample_times)
    if echo_times is not None:
        times = _real("echo_times", echo_times, [(slices.length,)], "seconds")
        if not 0 <= times.min() < times.max() < _LATEST_ECHO:
            raise InputError(
                f"The echo times run from {times.min():g} to {times.max():g}. Give them in seconds."
            )
        slices = slices._replace(echo_times=times.astype(np.float32))
    if basis is None:
        return slices
    basis = np.asarray(basis)
    is_numbers = basis.ndim == 2 and basis.dtype.kind in "iufc" and np.isfinite(basis).all()
    if not (
        is_numbers and 1 <= basis.shape[1] <= MOST_IMAGES and np.linalg.matrix_rank(basis) == basis.shape[1]
    ):
        raise InputError(
            f"The basis is {basis.dtype} {basis.shape}. Give finite numbers as (frame, coefficient), "
            f"with at most {MOST_IMAGES} columns, of which none is a sum of the others."
        )
    return slices._replace(basis=basis.astype(complex))


def models_of(scan: Scan, given: Mapping[str, np.ndarray], is_series: bool) -> dict[str, np.ndarray]:
    """For the chosen slices of a file, with what that knows itself."""
    models, numbers = dict(given), np.array(scan.slice_numbers)
    if (maps := models.get("field_map")) is not None:
        if "sample_times" not in models and scan.sample_times is None:
            raise InputError(
                "A field map needs the times of the samples, which the file lacks. Pass --sample-times."
            )
        models.setdefault("sample_times", np.asarray(scan.sample_times))
        if maps.shape[-2:] == scan.crop:
            kept = zip(map(middle, scan.image_shape, scan.crop), scan.image_shape, strict=True)
            maps = np.pad(
                maps, [(0, 0)] * (maps.ndim - 2) + [(at.start, size - at.stop) for at, size in kept], "edge"
            )
        counts = scan.shape[0], len(np.unique(np.asarray(scan.positions)))
        models["field_map"] = maps[numbers % len(maps)] if maps.ndim == 3 and len(maps) in counts else maps
    if is_series and scan.positions is not None and {*scan.counters} <= {"contrast", "frame", "slice"}:
        echoes, times = occurrences(scan.positions)[numbers], np.array(scan.header.echo_times) / 1000
        if echoes.max() < len(times) and 0 < np.ptp(times[echoes]) <= times[echoes].max() < _LATEST_ECHO:
            models.setdefault("echo_times", times[echoes])
    return models


def anchored(basis: np.ndarray) -> tuple[list[int], np.ndarray]:
    """A few frames, and the factors by which all follow from them.

    The prior knows their like, and not that of coefficients.
    """
    from scipy.linalg import qr

    anchors = sorted(qr(np.linalg.qr(basis)[0].T, pivoting=True)[2][: basis.shape[1]].tolist())
    return anchors, (basis @ np.linalg.inv(basis[anchors])).astype(np.complex64)


def _images_of(frames: list[Slice], factors: np.ndarray) -> list[Slice]:
    """For a survey, each has at each place the sample of the frame that is most like it."""
    first, kspace, count = frames[0], np.stack([frame.kspace for frame in frames]), factors.shape[1]
    if first.trajectory is not None:  # all frames' shots together
        first = first._replace(
            kspace=np.hstack(list(kspace)), trajectory=np.vstack([np.asarray(f.trajectory) for f in frames])
        )
        factors = np.repeat(factors.T, kspace.shape[2], 1)[..., None]
        weighted = factors.conj() / (np.abs(factors) ** 2).sum(0).max()  # for an operator of norm 1 at most
        shares = (
            Share(own * factors, own * first.kspace, n, np.abs(own) ** 2) for n, own in enumerate(weighted)
        )
        return [first._replace(share=share) for share in shares]
    masks = kspace.any(1)
    overlaps = np.tensordot(masks, factors.conj()[:, :, None] * factors[:, None], (0, 0))
    # Like a trajectory's density weights, this evens out how often each place was measured.
    weights = np.linalg.inv(overlaps + _RIDGE * np.eye(count))
    samples = np.einsum(
        "rkij,jcrk->icrk", weights, np.tensordot(factors.conj().T.astype(np.complex64), kspace, 1)
    )
    overlaps, noise = (
        part.transpose(2, 3, 0, 1) for part in (weights @ overlaps, weights @ overlaps @ weights)
    )
    likest = (masks * (np.abs(factors.T) + 1e-9)[..., None, None]).argmax(1)
    return [
        first._replace(
            kspace=np.take_along_axis(kspace, likest[n][None, None], 0)[0],
            share=Share(overlaps[n], samples[n], n, noise[n, n].real),
        )
        for n in range(count)
    ]


def in_basis(slices: Slices, positions: Sequence[Sequence[int]]) -> Slices:
    """Each anchor frame becomes an image that has its share in all frames of its position."""
    basis = np.asarray(slices.basis)
    if wrong := [len(places) for places in positions if len(places) != len(basis)]:
        raise InputError(
            f"The basis has {len(basis)} rows, but a position has {wrong[0]} frame(s). "
            "Give it as (frame, coefficient), for a scan with an axis of frames."
        )
    anchors, factors = anchored(basis)
    owners = {places[frame]: (tuple(places), n) for places in positions for n, frame in enumerate(anchors)}

    @functools.lru_cache(4)
    def images_at(places: tuple[int, ...]) -> list[Slice]:
        return _images_of(list(map(slices.read, places)), factors)

    return slices._replace(read=lambda place: images_at(owners[place][0])[owners[place][1]])
