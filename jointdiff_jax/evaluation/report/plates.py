"""Arrange the middle slice of a case for the report."""

import numpy as np

from jointdiff_jax.evaluation.cases import Case
from jointdiff_jax.evaluation.coil_quality import pictured_maps, relative_residual
from jointdiff_jax.evaluation.patterns import Sampling
from jointdiff_jax.evaluation.report import pictures
from jointdiff_jax.evaluation.report.findings import Panel, Plate
from jointdiff_jax.evaluation.study import REFERENCE
from jointdiff_jax.io import Scan
from jointdiff_jax.io.scan import coil_images
from jointdiff_jax.metrics import psnr, ssim


def make_plate(name: str, scan: Scan, sampling: Sampling, case: Case, references: np.ndarray) -> Plate:
    """`references` is (slice, row, column)."""
    position = len(references) // 2
    number, reference = scan.slice_numbers[position], references[position]
    viewer = pictures.Viewer(reference)
    images = [Panel(REFERENCE, viewer.with_inlays(reference))]
    for method, volume in case.images.items():
        image = volume[position]
        caption = f"{psnr(image, reference):.2f} dB, SSIM {ssim(image, reference):.3f}"
        if method in case.causes and (cause := case.causes[method][position]):
            caption += f", marked: {cause}"
        images.append(
            Panel(method, viewer.with_inlays(image), caption, viewer.error(np.abs(image - reference)))
        )

    coils = []
    if case.maps:
        full = coil_images(scan, scan.read_slice(number)) / np.where(reference > 0, reference, 1)
        coils.append(Panel(REFERENCE, pictures.side_by_side(pictured_maps(full))))
    for method, maps in case.maps.items():
        residual = case.residuals[method][position]
        caption = f"{100 * relative_residual(residual, reference):.2f} %"
        coils.append(Panel(method, pictures.side_by_side(maps), caption, viewer.error(residual)))
    mask = pictures.plain(sampling.mask)
    return Plate(
        name, sampling.name, number, sampling.acceleration, mask, viewer.white, viewer.window, images, coils
    )
