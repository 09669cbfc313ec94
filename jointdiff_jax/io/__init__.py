"""Files in and out. Every format that holds k-space opens as one lazy `Scan`."""

from jointdiff_jax.io.opening import open_scan
from jointdiff_jax.io.scan import Scan

__all__ = ["Scan", "open_scan"]
