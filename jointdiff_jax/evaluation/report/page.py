"""The report: one HTML file that needs nothing else."""

from pathlib import Path

import jax
import jinja2

from jointdiff_jax import __version__
from jointdiff_jax.atomic import atomic_path
from jointdiff_jax.evaluation.report import pictures, tables
from jointdiff_jax.evaluation.report.findings import Findings
from jointdiff_jax.evaluation.study import Study


def write_report(study: Study, findings: Findings, path: Path) -> None:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    splines = findings.correction.splines if findings.correction else {}
    page = environment.get_template("page.html.jinja").render(
        study=study,
        findings=findings,
        version=__version__,
        device=jax.local_devices()[0].device_kind,
        paper_tables=tables.paper_tables(findings.images),
        paired_tables=tables.paired_tables(findings.images),
        psnr_plot=pictures.psnr_plot(tables.psnr_curves(findings.images)),
        other_tables=[*tables.fastmri_tables(findings.images), tables.seconds_table(findings.images)],
        null_space_tables=tables.null_space_tables(findings.coils),
        spline_plots={key: pictures.spline_plot(spline) for key, spline in splines.items()},
        error_gain=pictures.ERROR_GAIN,
        recipes=_recipes(study),
    )
    with atomic_path(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")


def _recipes(study: Study) -> dict[tuple[str, str], list[str]]:
    """The patterns for which each (method, settings) was used."""
    recipes: dict[tuple[str, str], list[str]] = {}
    for solver in study.solvers:
        for pattern in study.patterns:
            settings = (f"{name} = {value}" for name, value in solver.recipe(pattern).items())
            recipes.setdefault((solver.name, ", ".join(settings)), []).append(pattern)
    return recipes
