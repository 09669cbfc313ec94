"""Findings as CSV files with a row for each case, and as tables of means."""

import csv
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from jointdiff_jax.atomic import atomic_path
from jointdiff_jax.evaluation.coil_quality import ESPIRIT
from jointdiff_jax.evaluation.report.findings import CoilScore, Findings, ImageScore
from jointdiff_jax.metrics import FASTMRI_CONVENTION, PAPER_CONVENTION, Scores

_FORMULA_STARTS = ("=", "+", "-", "@")
_ABSENT = "n/a"


class Cell(NamedTuple):
    text: str
    best: bool = False


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[Cell]]

    def markdown(self) -> str:
        """With aligned columns, so that it reads well in a terminal too."""
        lines = [self.header, *([f"**{c.text}**" if c.best else c.text for c in row] for row in self.rows)]
        widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        body = "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
        return f"{self.title}:\n\n{body}\n"


def metric_rows(findings: Findings) -> list[dict[str, Any]]:
    """`poor_fit` counts the marked slices."""
    header = ["scan", "pattern", "method", *Scores._fields, "seconds", "convention"]
    header += [*(f"fastmri_{name}" for name in Scores._fields), "acceleration", "slices", "contrast"]
    return [
        dict(
            zip(
                header,
                [scan, pattern, method, *paper, seconds, PAPER_CONVENTION, *fastmri, *others],
                strict=True,
            )
        )
        | {
            "poor_fit": causes and sum(map(bool, causes)),
            "poor_fit_cause": " ".join(sorted(set(causes or ()) - {""})),
        }
        for scan, pattern, method, paper, fastmri, seconds, *others, causes in findings.images
    ]


def write_metrics(findings: Findings, path: Path) -> None:
    rows = metric_rows(findings)
    _write_csv(path, list(rows[0]), (list(row.values()) for row in rows))


def write_null_space(findings: Findings, path: Path) -> None:
    _write_csv(path, CoilScore._fields, findings.coils)


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    def cell(value: object) -> object:
        if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS):
            return f"'{value}"  # or a spreadsheet would run it
        return float(f"{value:.7g}") if isinstance(value, float) else value

    with (
        atomic_path(path) as temporary,
        temporary.open("w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        csv.writer(file).writerow(header)
        # All text is quoted, since some spreadsheets also split at semicolons.
        csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows(map(cell, row) for row in rows)


def write_summary(findings: Findings, path: Path) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(summary(findings), encoding="utf-8")


def summary(findings: Findings) -> str:
    """The main tables in Markdown."""
    tables = [
        *paper_tables(findings.images)[:2],
        *paired_tables(findings.images),
        seconds_table(findings.images),
    ]
    texts = [table.markdown() for table in (*tables, *null_space_tables(findings.coils))]
    return "\n".join(texts + [f"{findings.remark}\n"] * bool(findings.remark))


def paper_tables(scores: Sequence[ImageScore]) -> list[Table]:
    return _metric_tables(scores, PAPER_CONVENTION, lambda score: score.paper)


def fastmri_tables(scores: Sequence[ImageScore]) -> list[Table]:
    return _metric_tables(scores, FASTMRI_CONVENTION, lambda score: score.fastmri)


def seconds_table(scores: Sequence[ImageScore]) -> Table:
    return _means("Seconds per slice, without compilation", scores, lambda score: score.seconds, digits=2)


def _metric_tables(
    scores: Sequence[ImageScore], convention: str, pick: Callable[[ImageScore], Scores]
) -> list[Table]:
    count = len({score.scan for score in scores})
    detail = f"({convention}), {f'mean and deviation of {count} scans' if count > 1 else '1 scan'}"
    return [
        _means(f"PSNR in dB {detail}", scores, lambda score: pick(score).psnr, digits=2, best=max),
        _means(f"SSIM {detail}", scores, lambda score: pick(score).ssim, digits=3, best=max),
        _means(f"NMSE {detail}", scores, lambda score: pick(score).nmse, digits=4, best=min),
    ]


def _means(
    title: str,
    scores: Sequence[ImageScore],
    value: Callable[[ImageScore], float | None],
    *,
    digits: int,
    best: Callable[[Iterable[float]], float] | None = None,
) -> Table:
    """A row for each pattern and one for all. A method that lacks a case of a row has no mean there."""
    methods = list(dict.fromkeys(score.method for score in scores))
    groups = {pattern: [s for s in scores if s.pattern == pattern] for pattern in _patterns(scores)}
    if len(groups) > 1:
        groups["all"] = list(scores)
    rows = []
    for label, group in groups.items():
        cases = {(score.scan, score.pattern): score.acceleration for score in group}
        means, texts = {}, {}
        for method in methods:
            values = [v for score in group if score.method == method and (v := value(score)) is not None]
            if len(values) == len(cases):
                means[method] = fmean(values)
                texts[method] = f"{means[method]:.{digits}f}"
                if label != "all" and values[1:] and np.isfinite(values).all():
                    texts[method] += f" ± {np.std(values, ddof=1):.{digits}f}"
        winner = best(means.values()) if best and len(means) > 1 else None
        cells = {method: Cell(texts[method], mean == winner) for method, mean in means.items()}
        factor = "" if label == "all" else f"{fmean(cases.values()):.1f}"
        rows.append([Cell(label), Cell(factor), *(cells.get(method, Cell(_ABSENT)) for method in methods)])
    return Table(title, ["pattern", "acceleration", *methods], rows)


def _grouped(scores: Sequence[ImageScore]) -> dict[str, dict[str, list[ImageScore]]]:
    """By method and by pattern, in the order of the scans."""
    groups: dict[str, dict[str, list[ImageScore]]] = {}
    for score in scores:
        groups.setdefault(score.method, {}).setdefault(score.pattern, []).append(score)
    return groups


def psnr_curves(scores: Sequence[ImageScore]) -> dict[str, list[tuple[float, float]]]:
    return {
        method: [
            (fmean(s.acceleration for s in own), fmean(s.paper.psnr for s in own)) for own in groups.values()
        ]
        for method, groups in _grouped(scores).items()
    }


def paired_tables(scores: Sequence[ImageScore]) -> list[Table]:
    """One table, or none for one method. Scans differ far more than methods, so each is its own control."""
    groups, rows = _grouped(scores), []
    for pattern in _patterns(scores):
        psnrs = {
            method: {score.scan: score.paper.psnr for score in own[pattern]}
            for method, own in groups.items()
            if pattern in own
        }
        _, best = max((fmean(own.values()), method) for method, own in psnrs.items())
        for method in [name for name in psnrs if name != best]:
            gains = [psnrs[best][scan] - psnr for scan, psnr in psnrs[method].items()]
            interval = _ABSENT
            if gains[1:] and np.isfinite(gains).all():
                reach = stats.t.ppf(0.975, len(gains) - 1) * stats.sem(gains)
                interval = f"{fmean(gains) - reach:+.2f} to {fmean(gains) + reach:+.2f}"
            ahead = f"{sum(gain > 0 for gain in gains)} of {len(gains)}"
            rows.append(
                [*map(Cell, (pattern, f"{best} - {method}", f"{np.mean(gains):+.2f}", interval, ahead))]
            )
    header = ["pattern", "methods", "mean", "95 % interval", "scans ahead"]
    return [Table("Paired differences of PSNR in dB, from the best method", header, rows)] if rows else []


def null_space_tables(scores: Sequence[CoilScore]) -> list[Table]:
    """One table, or none if no coils were judged."""
    rows = []
    for pattern in _patterns(scores):
        residuals: dict[str, dict[str, float]] = {}
        for score in scores:
            if score.pattern == pattern:
                residuals.setdefault(score.method, {})[score.scan] = score.residual
        espirit = residuals.get(ESPIRIT)
        for method, by_scan in residuals.items():
            mean, comparison = fmean(by_scan.values()), ["", ""]
            if espirit and method != ESPIRIT and any(espirit.values()):
                below = sum(residual < espirit[scan] for scan, residual in by_scan.items())
                comparison = [f"{mean / fmean(espirit.values()):.2f}", f"{below} of {len(by_scan)}"]
            rows.append([*map(Cell, (pattern, method, f"{100 * mean:.2f}", *comparison))])
    header = ["pattern", "maps", "residual", "over ESPIRiT's", "scans below ESPIRiT's"]
    title = "RSS null-space residual in percent of the reference's norm, mean over scans"
    return [Table(title, header, rows)] if rows else []


def _patterns(scores: Sequence[ImageScore] | Sequence[CoilScore]) -> list[str]:
    return list(dict.fromkeys(score.pattern for score in scores))
