"""Each line's phase, shift and noise, judged by what the other lines predict for it.

An image that is fitted to the data absorbs nine tenths of a line's error, and the coils absorb the rest of a
central line's. So both are integrated out. After a transform along the readout, each row of the image is a
small Gaussian model of its own:

    y = F (c x + x0 B a) + noise,    x = m g

x0 and c are the present image and coils, B a is a smooth change of the coils, m is the local size of x0, and
g is stationary, with the image's spectrum. The noise has a variance for each line. The data's likelihood is
then exp(-y* Q y), for a Q that is known exactly. Arrays are (coil, readout, line). Where anatomy folds over,
a row has more pixels than the scan has lines.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jointdiff_jax.control_flow import varying_like
from jointdiff_jax.linear_algebra import inverse_root, matmul
from jointdiff_jax.physics.filters import blur, gaussian_rows
from jointdiff_jax.physics.fourier import centred_fft, centred_ifft, waves
from jointdiff_jax.physics.ghost import ALONG_READOUT, aligning, polarities, readout_places, without_ghost
from jointdiff_jax.physics.model import energy, quantile, root, unit_rss
from jointdiff_jax.pipeline.mending.signs import is_outside_centre, neighbours

_ROWS, _ROUNDS = 32, 5
_TRENDS, _LINES_FOR_A_TREND = 5, 16
_WIDTH, _AIR = 2.0, 0.003  # of m: its blur in pixels, and its floor
_COIL_ORDERS, _COIL_KNEE = 12, 3.0
_FIRST_MISMATCH, _FIRST_SPREAD = 0.03, 0.3  # of a line's size; and of the phases and shifts
_LEAST_MISMATCH, _LEAST_POWER = 0.01, 0.1
_FACTORS, _SPREADS = (0.1, 30.0), (1e-3, 0.5)  # the ranges of a variance's change in a round, and of a spread
_ALIKE = 0.05  # two sets of maps that are nearer than this, squared, cannot be told apart
_WELL_KNOWN = 0.1  # radians or pixels
_GHOST_EVIDENCE, _MOST_GHOST_ROUNDS = 10.0, 15  # the first is a gain in log-likelihood
_FAR_NOISIER, _LEAK = 3.0, 0.25  # than the lines around it; and what a bad line's error adds to the next


class LineErrors(NamedTuple):
    turns: jax.Array  # (2, line): a phase in radians, and a shift along the readout in pixels
    ghost: jax.Array  # (2,), as for `without_ghost`
    variance: jax.Array  # (line,): of a sample's noise and whatever else the model cannot explain; 0 at first
    spread: jax.Array  # (2,): the prior's deviation of the turns

    @classmethod
    def none(cls, lines: int) -> "LineErrors":
        return cls(jnp.zeros((2, lines)), jnp.zeros(2), jnp.zeros(lines), jnp.full(2, _FIRST_SPREAD, "f4"))

    def undone(self, kspace: jax.Array) -> jax.Array:
        kspace = without_ghost(kspace, self.ghost, polarities((kspace != 0).any((0, 1))))
        return kspace * jnp.exp(
            1j * (self.turns[0] + self.turns[1] * readout_places(kspace.shape[1])[:, None])
        )

    def sizes(self, counts: jax.Array) -> jax.Array:
        """(2,): the turns' RMS over the lines that count."""
        return jnp.sqrt(jnp.average(self.turns**2, 1, jnp.float32(counts) + 1e-9))

    def outliers(self, is_measured: jax.Array) -> jax.Array:
        """(line,): those that are better dropped."""
        around = neighbours(self.variance, is_measured, 4)
        is_noisy = self.variance > jnp.maximum(
            _FAR_NOISIER * jnp.median(around, 0), _LEAK * around[3:6].max(0)
        )
        return is_noisy & is_measured & is_outside_centre(len(is_measured))


def _inverse_dft(size: int) -> jax.Array:
    return waves(np.arange(size) - size // 2, size) / np.float32(size**0.5)


def _unfolded(coil_images: jax.Array, sets: jax.Array, margin: int) -> tuple[jax.Array, jax.Array]:
    """The image and its maps, with `margin` pixels more on each side for what the second set sees."""

    def along(maps: jax.Array, values: jax.Array) -> jax.Array:
        return (maps.conj() * values).sum(0)

    def joined(inside: jax.Array, folded: jax.Array) -> jax.Array:
        return jnp.concatenate([folded[..., -margin:], inside, folded[..., :margin]], -1)

    first, second = sets[0], sets[-1]
    if not margin:
        return along(first, coil_images), first
    apart = second - first * along(first, second)
    folded = along(apart, coil_images) / (energy(apart).sum(0) + _ALIKE)
    return joined(along(first, coil_images - second * folded), folded), joined(first, second)


class _Row(NamedTuple):
    image: jax.Array  # (pixel,)
    coils: jax.Array  # (coil, pixel)


class _Evidence(NamedTuple):
    form: jax.Array  # (2 line, 2 line): y* Q y between the lines, and between their slopes in a shift
    found: jax.Array  # (line,): the power of Q y
    expected: jax.Array  # (line,): what that would be if the variances were right


class _Rounds(NamedTuple):
    errors: LineErrors
    rows: _Row
    counts: jax.Array  # (2, line): True for the turns that are well known
    with_ghost: jax.Array | int  # the rounds so far that removed some of a ghost
    without: jax.Array | int


def _judge_row(
    row: _Row, lines: jax.Array, weights: jax.Array, image_precision: jax.Array, coil_change: ArrayLike
) -> tuple[_Row, _Evidence]:
    """`lines` is (coil, 2 line). The row that comes back is the model's best fit to them."""
    (image, coils), size = row, len(weights)
    pixels, orders = np.arange(len(image)), np.arange(_COIL_ORDERS)
    fourier = _inverse_dft(size).conj()[:, (pixels - (len(pixels) - size) // 2) % size]
    cosines = np.cos(np.pi * (pixels[:, None] + 0.5) / len(pixels) * orders)
    basis = coil_change * (cosines / (1 + (orders / _COIL_KNEE) ** 2)).astype(np.complex64)
    # A change of the coils is noise that is correlated between the lines.
    changes = matmul(fourier, image[:, None] * basis)
    weighted = weights[:, None] * changes
    change_root = inverse_root(jnp.eye(_COIL_ORDERS) + matmul(changes.conj().T, weighted))
    to_change = matmul(change_root, weighted.conj().T)
    precision = jnp.diag(weights) - matmul(to_change.conj().T, to_change)
    back = matmul(fourier.conj().T, precision)

    scale = jnp.sqrt(matmul(gaussian_rows(len(pixels), _WIDTH), energy(image))) + _AIR
    hessian = matmul(coils.conj().T, coils) * matmul(back, fourier) + image_precision / jnp.outer(
        scale, scale
    )
    # The form is a small difference of large terms, so it must not pass through an inverse.
    image_root = inverse_root(hessian)
    seen = matmul(image_root, matmul(coils.conj().T, lines) * jnp.tile(back, 2))
    form = matmul(lines.conj().T, lines) * jnp.tile(precision, (2, 2)) - matmul(seen.conj().T, seen)

    covariance = matmul(image_root.conj().T, image_root)
    image = matmul(image_root.conj().T, seen[:, :size].sum(1))
    residual = lines[:, :size] - matmul(coils * image, fourier.T)
    # Motion leaves an error that looks like signal, so the residual counts along the coils' signal.
    signal = matmul(coils * scale**2, coils.conj().T) / (scale**2).sum()
    whitened, overlaps = matmul(residual, precision.T), matmul(coils.conj().T, matmul(signal, coils))
    absorbed = (matmul(back.conj().T, covariance * overlaps.T) * back.T).sum(1)
    found = (whitened.conj() * matmul(signal, whitened)).sum(0)
    coils += matmul(matmul(residual, to_change.T), matmul(basis, change_root.conj().T).T)
    fitted = _Row(image, unit_rss(coils[:, None])[:, 0])
    return fitted, _Evidence(form, found.real, (jnp.diag(precision) - absorbed).real)


def _likeliest(form: jax.Array, errors: LineErrors) -> jax.Array:
    """The turns (2, line) that minimise y* Q y plus their prior, by the steps of Gauss and Newton."""
    size = len(errors.variance)
    prior = jnp.repeat(errors.spread**-2, size)

    def step(_: int, change: jax.Array) -> jax.Array:
        factors = jnp.tile(jnp.exp(1j * change[:size]), 2)
        turned = 2 * factors.conj()[:, None] * form * factors
        slope = matmul(turned, jnp.append(jnp.ones(size), 1j * change[size:])).imag
        slope += prior * (errors.turns.ravel() + change)
        curvature_root = inverse_root(turned.real + jnp.diag(prior))
        return change - matmul(curvature_root.T, matmul(curvature_root, slope))

    return errors.turns + jax.lax.fori_loop(0, _ROUNDS, step, jnp.zeros_like(form[0].real)).reshape(2, size)


def _about_their_trend(turns: jax.Array, counts: jax.Array) -> jax.Array:
    """A common phase or shift, or a phase that grows with the line, only moves the image.

    One that bends slowly only blurs it, so its estimate drifts. Among many lines, little of that is true.
    """
    weights, lines = counts / jnp.maximum(counts.sum(1, keepdims=True), 1), np.arange(counts.shape[1])
    offsets = lines - (weights[0] * lines).sum()
    places = offsets / jnp.sqrt(3 * (weights[0] * offsets**2).sum() + 1)
    trends = jnp.cos(np.arange(_TRENDS)[:, None] * jnp.arccos(places.clip(-1, 1))).at[1].set(places)
    trends = matmul(inverse_root(matmul(trends * weights[0], trends.T) + 1e-5 * jnp.eye(_TRENDS)), trends)
    sizes = (trends * weights[0] * turns[0]).sum(1)
    sizes *= np.arange(_TRENDS) < jnp.maximum(counts[0].sum() // _LINES_FOR_A_TREND, 2)
    return jnp.stack([turns[0] - (sizes[:, None] * trends).sum(0), turns[1] - (weights[1] * turns[1]).sum()])


def estimate(
    errors: LineErrors,
    kspace: jax.Array,
    trusted: jax.Array,
    coil_images: jax.Array,
    sets: jax.Array,
    margin: int,
    noise_level: ArrayLike,
    coil_change: float,
) -> LineErrors:
    """Better errors, from a reconstruction under the present ones whose bright tissue is near 1.

    `kspace` is as it was measured. Where it is not `trusted` (readout, line), the reconstruction stands in.
    `sets` are one or two sets of maps, and `coil_change` is how far off they may be. The second is for the
    `margin` of pixels that fold in from each side.
    """
    is_measured, (_, readouts, size) = (kspace != 0).any((0, 1)), kspace.shape
    signs, model = polarities(is_measured), centred_fft(coil_images)
    image, sensitivities = _unfolded(coil_images, sets, margin)
    noise = quantile(blur(energy(image[:, margin : margin + size]), _WIDTH), 0.1)
    power = jnp.maximum(energy(image) - noise, 0)
    image *= jnp.sqrt(power / (energy(image) + 1e-20))
    spectrum = energy(centred_fft(image / (root(blur(power, _WIDTH)) + 10 * _AIR))).mean(0)
    spectrum = jnp.exp(matmul(gaussian_rows(len(spectrum), _WIDTH), jnp.log(spectrum + 1e-6)))
    fourier = _inverse_dft(len(spectrum))
    image_precision = matmul(fourier.T / spectrum, fourier.conj())

    brightness = jnp.cumsum(root(power.sum(1)))
    shares = (np.arange(count := min(_ROWS, readouts), dtype=np.float32) + 0.5) / count
    chosen = (brightness < shares[:, None] * brightness[-1]).sum(1)
    places = jnp.asarray(readout_places(readouts))
    gaps = jnp.diff(neighbours(jnp.arange(size), is_measured, 1), axis=0)
    is_regular = jnp.where(is_measured, jnp.abs(gaps), size).min() == (is_measured * jnp.abs(gaps)).max()

    powers = energy(kspace).mean((0, 1))
    least = _LEAST_MISMATCH**2 * (powers + _LEAST_POWER)

    def one_round(state: _Rounds) -> _Rounds:
        errors, rows, *_ = state
        mended = errors.undone(kspace) * trusted
        both = jnp.concatenate([jnp.where(trusted, mended, model), mended * places[:, None]], 2)
        weights = is_measured / errors.variance

        def add(total: _Evidence, pair: tuple[_Row, jax.Array]) -> tuple[_Evidence, tuple[_Row, jax.Array]]:
            row, evidence = _judge_row(*pair, weights, image_precision, coil_change)
            between_signs = (evidence.form[:size, :size] * jnp.outer(signs < 0, signs > 0)).sum()
            return jax.tree.map(jnp.add, total, evidence), (row, between_signs)

        nothing = _Evidence(jnp.zeros((2 * size,) * 2, jnp.complex64), jnp.zeros(size), jnp.zeros(size))
        lines = centred_ifft(both, ALONG_READOUT)[:, chosen].swapaxes(0, 1)
        (form, found, expected), (fitted, crossed) = jax.lax.scan(
            add, varying_like(nothing, kspace), (rows, lines)
        )

        ghost, best = aligning(-crossed, places[chosen])
        has_ghost = is_regular & (2 * (best + crossed.sum().real) > _GHOST_EVIDENCE)
        has_ghost &= state.with_ghost < _MOST_GHOST_ROUNDS
        factors = jnp.clip(jnp.where(is_measured & (expected > 0), found / expected, 1), *_FACTORS)
        better = errors._replace(
            turns=_likeliest(form, errors), variance=jnp.maximum(errors.variance * factors, least)
        )
        counts = (2 * jnp.diag(form).real.reshape(2, size) > _WELL_KNOWN**-2) & ~better.outliers(is_measured)
        sizes = jax.vmap(quantile, (0, None, 0))(
            jnp.abs(_about_their_trend(better.turns, counts)), 0.5, counts
        )
        better = better._replace(spread=jnp.clip(1.48 * sizes, *_SPREADS))
        # Until a ghost is gone, it would be taken for errors of single lines.
        with_ghost = state._replace(
            errors=errors._replace(ghost=errors.ghost + ghost),
            rows=rows._replace(image=fitted.image),
            with_ghost=state.with_ghost + 1,
        )
        without = _Rounds(better, fitted, counts, state.with_ghost, state.without + 1)
        return jax.tree.map(lambda a, b: jnp.where(has_ghost, a, b), with_ghost, without)

    first = noise_level**2 + _FIRST_MISMATCH**2 * powers + least
    errors = errors._replace(variance=jnp.where(errors.variance > 0, errors.variance, first))
    rows = _Row(image[chosen], sensitivities[:, chosen].swapaxes(0, 1))
    start = varying_like(_Rounds(errors, rows, jnp.zeros((2, size), bool), 0, 0), kspace)
    errors, _, counts, *_ = jax.lax.while_loop(lambda state: state.without < _ROUNDS, one_round, start)
    return errors._replace(turns=_about_their_trend(errors.turns, counts) * is_measured)
