"""Show how training goes, and keep its metrics."""

import time
from typing import TypedDict

from tqdm import tqdm

_SHOWN = ("loss", "validation_loss", "images_per_second")


class Metrics(TypedDict):
    """One row of metrics.csv."""

    step: int
    seconds: float
    loss: float | None
    validation_loss: float | None
    images_per_second: float | None
    data_wait_share: float | None


class Progress:
    """A bar on a terminal; in a log file, only a line for each row of metrics."""

    def __init__(self, rows: list[Metrics], *, steps: int, batch_size: int, quiet: bool) -> None:
        self.rows = rows
        self.step = self._first_step = rows[-1]["step"] if rows else 0
        self._steps, self._batch_size, self._quiet = steps, batch_size, quiet
        self._bar = tqdm(desc="compiling", total=steps, initial=self.step, unit="step", disable=quiet or None)
        self._losses: list[float] = []
        self._began = time.monotonic() - (rows[-1]["seconds"] if rows else 0)
        self._restart_timing()

    def advance(self, loss: float, *, waited: float) -> None:
        self.step += 1
        self._losses.append(loss)
        self._waiting += waited
        if self.step == self._first_step + 1:  # it compiled, so it says nothing about the speed
            self._restart_timing()
            self._bar.set_description("training", refresh=False)
            self._bar.unpause()
        self._bar.update()

    def add_row(self, validation_loss: float | None) -> None:
        """Sum up the steps since the last row."""
        timed_steps, seconds = self.step - self._timed_from_step, time.monotonic() - self._timed_from
        row: Metrics = {
            "step": self.step,
            "seconds": round(time.monotonic() - self._began, 2),
            "loss": _significant(sum(self._losses) / len(self._losses)) if self._losses else None,
            "validation_loss": None if validation_loss is None else _significant(validation_loss),
            "images_per_second": _significant(timed_steps * self._batch_size / seconds)
            if timed_steps
            else None,
            "data_wait_share": round(self._waiting / seconds, 4) if timed_steps else None,
        }
        self.rows.append(row)
        self._losses = []
        self._restart_timing()
        phrases = [
            f"{name.replace('_', ' ')} {value:.4g}" for name in _SHOWN if (value := row.get(name)) is not None
        ]
        if timed_steps and self.step < self._steps:
            phrases.append(f"{tqdm.format_interval((self._steps - self.step) * seconds / timed_steps)} left")
        if phrases and not self._quiet:
            with tqdm.external_write_mode():
                print(f"step {self.step}/{self._steps}: {', '.join(phrases)}", flush=True)

    def close(self) -> None:
        self._bar.close()

    def _restart_timing(self) -> None:
        self._timed_from, self._timed_from_step, self._waiting = time.monotonic(), self.step, 0.0


def _significant(value: float) -> float:
    return float(f"{value:.6g}")
