"""SigPy and fastMRI's VarNet, on the same device and the same scans."""

from typing import Any

import jax
import numpy as np

from scripts.device.turns import Turns, peak_host_bytes, timing_row
from scripts.scans import undersampled

jax.config.update("jax_platforms", "cpu")  # it only simulates here
_TV_WEIGHT, _VARNET_BATCH = 0.002, 4


def sigpy(turns: Turns, size: str) -> dict[str, Any]:
    """ESPIRiT and total variation with their default iterations, for a slice that is on the device."""
    import sigpy as sp
    from sigpy.mri import app

    device = sp.Device(0) if sp.config.cupy_enabled else sp.cpu_device
    kspace = sp.to_device(undersampled(size), device)
    options = {"device": device, "show_pbar": False}

    def work() -> None:
        maps = app.EspiritCalib(kspace, calib_width=20, **options).run()
        image = sp.to_device(app.TotalVariationRecon(kspace, maps, _TV_WEIGHT, **options).run())
        if not (np.isfinite(image).all() and image.any()):
            raise RuntimeError("SigPy gave no image.")

    times = turns.first_and_later(work, 2 if sp.config.cupy_enabled else 1)
    peak = device.xp.get_default_memory_pool().total_bytes() if sp.config.cupy_enabled else peak_host_bytes()
    return timing_row(1, *times, peak) | {"remark": f"on {device.xp.__name__}"}


def varnet(turns: Turns, size: str) -> dict[str, Any]:
    """The published sizes with random weights, so a time alone."""
    import torch
    from fastmri.models import VarNet

    torch.backends.cudnn.benchmark = on_gpu = torch.cuda.is_available()
    device, slices = ("cuda", _VARNET_BATCH) if on_gpu else ("cpu", 1)
    kspace = torch.from_numpy(np.stack([undersampled(size)] * slices)).to(device)
    mask = (kspace[:, :1, :1] != 0)[..., None]
    network = VarNet(num_cascades=12, chans=18, sens_chans=8).to(device).eval()

    def work() -> None:
        with torch.inference_mode():
            network(torch.view_as_real(kspace), mask).sum().item()

    times = turns.first_and_later(work)
    peak = torch.cuda.max_memory_allocated() if on_gpu else peak_host_bytes()
    return timing_row(slices, *times, peak) | {"remark": f"on {device}"}
