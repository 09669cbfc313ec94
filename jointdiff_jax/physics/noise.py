"""The noise level, from the measured samples alone."""

import numpy as np

_OUTER_SHARE = 0.1
_FINE_DETAIL = 0.2  # cycles per pixel
_IN_AIR = 1.5  # makes up for the low quantile of a small window
_SPIKE = 20  # times the median magnitude


def frequencies(shape: tuple[int, ...]) -> np.ndarray:
    """(row, column): each sample's distance from the centre of k-space, in cycles per pixel."""
    rows, columns = (np.fft.fftshift(np.fft.fftfreq(size)) for size in shape)
    return np.sqrt(rows[:, None] ** 2 + columns**2)


def is_covariance(noise: np.ndarray) -> bool:
    """Whether (coil, n) is a covariance, and not samples."""
    is_square = noise.shape[0] == noise.shape[1]
    return is_square and bool(np.abs(noise - noise.conj().T).max() < 1e-3 * np.abs(noise).max())


def middle(values: np.ndarray) -> np.ndarray:
    """The upper median along the last axis, in a fraction of the time that `np.median` takes."""
    return np.partition(values, place := values.shape[-1] // 2)[..., place]


def outer_noise(samples: np.ndarray, radius: np.ndarray) -> float:
    """The deviation of one complex sample, from the outermost of `samples` (coil, n) at `radius` (n,).

    Signal that is left out there counts as noise, so this is an upper bound, loose at very high SNR.
    """
    if radius.size == 0:
        return 0.0
    outer = np.abs(samples.compress(radius >= np.quantile(radius, 1 - _OUTER_SHARE), axis=1))
    # The median of |noise|^2 is ln 2 times its mean, and ignores spikes.
    return float(np.sqrt(np.mean(middle(outer).astype(float) ** 2) / np.log(2)))


def visible_noise(kspace: np.ndarray, mask: np.ndarray) -> float:
    """As `estimate_noise`, but from the quietest fifth of the zero-filled image, or of its fine detail.

    That is slower, but sees the noise of a scan whose outermost samples a k-space filter has emptied.
    """
    from scipy.ndimage import gaussian_filter

    if not (is_fine := mask & (frequencies(mask.shape) > _FINE_DETAIL)).any():
        return estimate_noise(kspace, mask)
    magnitude = np.abs(kspace).max(0)
    is_fine &= magnitude <= _SPIKE * middle(magnitude[is_fine])

    def quietest(kept: np.ndarray, width: float) -> float:
        image = np.fft.ifft2(kspace.astype(complex) * kept, norm="ortho")
        return (
            np.quantile(gaussian_filter((np.abs(image) ** 2).mean(0), width, mode="wrap"), 0.2) / kept.mean()
        )

    # Sharp edges ring in the detail, far into the air.
    return float(np.sqrt(min(quietest(is_fine, 5.0), _IN_AIR * quietest(mask, 1.5))))


def estimate_noise(kspace: np.ndarray, mask: np.ndarray) -> float:
    """`outer_noise` for Cartesian k-space (coil, row, column) and its mask (row, column)."""
    mask = np.broadcast_to(mask, kspace.shape[-2:]).astype(bool)
    return outer_noise(kspace[:, mask], frequencies(mask.shape)[mask])
