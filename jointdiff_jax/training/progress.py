"""Show how training goes, and keep its metrics."""

import time
from typing import Any

from tqdm import tqdm


class Progress:
    """A bar on a terminal; in a log file, only a line for each row of metrics."""

    def __init__(self, rows: list[dict[str, Any]], *, steps: int, batch_size: int, quiet: bool) -> None:
        self.rows = rows
        self.step = rows[-1]["step"] if rows else 0
        self._steps, self._batch_size, self._quiet = steps, batch_size, quiet
        self._bar = tqdm(total=steps, initial=self.step, unit="step", smoothing=0.02, disable=quiet or None)
        self._losses: list[float] = []
        self._waiting = 0.0
        self._since = time.monotonic()

    def advance(self, loss: float, *, waited: float) -> None:
        self.step += 1
        self._losses.append(loss)
        self._waiting += waited
        self._bar.update()

    def add_row(self, validation_loss: float | None) -> None:
        """Sum up the steps since the last row."""
        now, count = time.monotonic(), len(self._losses)
        seconds = now - self._since
        row: dict[str, Any] = {
            "step": self.step,
            "seconds": round(seconds + (self.rows[-1]["seconds"] if self.rows else 0), 2),
            "loss": _significant(sum(self._losses) / count) if count else None,
            "validation_loss": None if validation_loss is None else _significant(validation_loss),
            "images_per_second": _significant(count * self._batch_size / seconds) if count else None,
            "data_wait_share": round(self._waiting / seconds, 4) if count else None,
        }
        self.rows.append(row)
        self._losses, self._waiting, self._since = [], 0.0, now
        facts = [f"{name.replace('_', ' ')} {row[name]:.4g}" for name in _SHOWN if row[name] is not None]
        if count:
            facts.append(f"{tqdm.format_interval((self._steps - self.step) * seconds / count)} left")
        if facts and not self._quiet:
            with tqdm.external_write_mode():
                print(f"step {self.step}/{self._steps}: {', '.join(facts)}", flush=True)

    def close(self) -> None:
        self._bar.close()


_SHOWN = ("loss", "validation_loss", "images_per_second")


def _significant(value: float) -> float:
    return float(f"{value:.6g}")
