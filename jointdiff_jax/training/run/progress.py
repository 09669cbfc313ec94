"""Show how training goes, and keep its metrics."""

import math
import time
from typing import TypedDict

from ml_collections import ConfigDict
from tqdm import tqdm

from jointdiff_jax.training.config import last_step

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

    def __init__(self, rows: list[Metrics], config: ConfigDict, *, quiet: bool) -> None:
        self.rows = rows
        self.step = self._first_step = rows[-1]["step"] if rows else 0
        self._config, self._quiet, total = config, quiet, config.steps or None
        self._bar = tqdm(desc="compiling", total=total, initial=self.step, unit="step", disable=quiet or None)
        self.losses: list[float] = []  # of the steps since the last row
        self._began = time.monotonic() - (rows[-1]["seconds"] if rows else 0)
        self._restart_timing()

    @property
    def seconds(self) -> float:
        """Of the whole run, without the time for which it was stopped."""
        return time.monotonic() - self._began

    def seconds_left(self, seconds: float) -> float:
        return 60 * self._config.minutes - seconds if self._config.minutes else math.inf

    def is_over(self, seconds: float) -> bool:
        return self.step >= last_step(self._config) or self.seconds_left(seconds) <= 0

    def advance(self, *, waited: float) -> None:
        self.step += 1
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
            "seconds": round(self.seconds, 2),
            "loss": _significant(sum(self.losses) / len(self.losses)) if self.losses else None,
            "validation_loss": None if validation_loss is None else _significant(validation_loss),
            "images_per_second": _significant(timed_steps * self._config.batch_size / seconds)
            if timed_steps
            else None,
            "data_wait_share": round(self._waiting / seconds, 4) if timed_steps else None,
        }
        self.rows.append(row)
        self.losses = []
        self._restart_timing()
        phrases = [
            f"{name.replace('_', ' ')} {value:.4g}" for name in _SHOWN if (value := row.get(name)) is not None
        ]
        if timed_steps and not self.is_over(now := self.seconds):
            left = min((last_step(self._config) - self.step) * seconds / timed_steps, self.seconds_left(now))
            phrases.append(f"{tqdm.format_interval(left)} left")
        if phrases and not self._quiet:
            with tqdm.external_write_mode():
                total = f"/{self._config.steps}" if self._config.steps else ""
                print(f"step {self.step}{total}: {', '.join(phrases)}", flush=True)

    def close(self) -> None:
        self._bar.close()

    def _restart_timing(self) -> None:
        self._timed_from, self._timed_from_step, self._waiting = time.monotonic(), self.step, 0.0


def _significant(value: float) -> float:
    return float(f"{value:.6g}")
