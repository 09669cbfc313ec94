"""Write the files beside this one with the `fastmri` package, and PyTorch: python make.py [FOLDER]."""

import sys
from pathlib import Path

import numpy as np
import torch
from fastmri.models import VarNet
from safetensors.torch import save_file

folder = Path(sys.argv[1] if sys.argv[1:] else Path(__file__).parent)
torch.manual_seed(0)
# Five levels meet an odd size, since sizes are padded to a multiple of 16 only.
network = VarNet(num_cascades=2, chans=2, pools=2, sens_chans=1, sens_pools=5 if sys.argv[1:] else 2).eval()
for cascade, weight in zip(network.cascades, (0.8, 1.3), strict=True):
    cascade.dc_weight.data.fill_(weight)
save_file(network.state_dict(), folder / "weights.safetensors")
wrapped = {
    "epoch": 3,
    "state_dict": {f"varnet.{name}": value for name, value in network.state_dict().items()},
}
torch.save(wrapped, folder / "lightning.ckpt")
torch.save(network.state_dict(), folder / "before_1_6.pt", _use_new_zipfile_serialization=False)

cases, rng = {}, np.random.default_rng(0)
for number, (rows, columns) in enumerate([(75, 67), (66, 80)] if sys.argv[1:] else [(21, 34), (24, 19)]):
    mask = rng.random(columns) < 0.3
    mask[columns // 2 - 3 : columns // 2 + 2] = True
    kspace = (rng.normal(size=(3, rows, columns, 2)) * mask[:, None]).astype(np.float32)
    image = (
        network(torch.tensor(kspace)[None], torch.tensor(mask).reshape(1, 1, 1, -1, 1))[0].detach().numpy()
    )
    cases |= {
        f"kspace{number}": kspace.view(np.complex64)[..., 0],
        f"mask{number}": mask,
        f"image{number}": image,
    }
np.savez_compressed(folder / "cases.npz", **cases)
