"""Training through the sampler on one large GPU with some 16 cores: `--model fast --init bundled`.

Its card and its held-out subjects are for the bundled prior's images. Change them for your own data.
"""

import runpy
from pathlib import Path

from ml_collections import ConfigDict

MORE_CREDITS = (
    " Knee: Michał Zientkiewicz (NVIDIA/DALI_extra), Apache-2.0. "
    "Prostates: Litjens, Debats, Barentsz, Karssemeijer, Huisman 2017, PROSTATEx, The Cancer Imaging Archive "
    "(DIAGNijmegen/picai_prep), CC-BY 3.0. "
    "Lumbar spines: Sudirman et al. 2019, Mendeley Data (henryagyare/Spine_LBP), CC-BY 4.0. "
    "Neck: NeuroPoly (spinalcordtoolbox/sct_testing_data), MIT. "
    "Phantoms: Guy's and St Thomas' NHS Foundation Trust (GSTT-CSC/hazen), Apache-2.0. "
    "Photographs: Gianni Rosato (gb82-image-set); CC0Textures and Lav Varshney (scikit-image); "
    "keong_macan, riaphotographs and bliznaca (wesaturate), CC0."
)
LIMITS = (
    "Trained on heads, and on fewer limbs, hearts, spines, knees, prostates and abdomens. Its phase, coils "
    "and noise are simulated. For research use only, not for diagnosis."
)


def get_config() -> ConfigDict:
    config = runpy.run_path(str(Path(__file__).with_name("bundled_coils.py")))["get_config"]()
    config.update(seed=4, steps=0, minutes=16.0, batch_size=16)
    config.card.update(name="jointdiff bundled prior 0.4", limits=LIMITS)
    config.card.credits += MORE_CREDITS
    data = config.data
    data.update(strip=0, subject_balance=0.3, gradient_echo_fraction=0.6)
    data.subject_pattern += r"|limb_\d+|(?<=prostate_)\d+|(?<=pelvis_)\d+"
    data.validation_subjects = (
        "ms_patient20,SC-HF-I-04,SC-HF-NI-11,SC-HYP-06,SC-HYP-38,SC-N-10,limb_13,limb_36,0218"
    )
    config.optimizer.update(learning_rate=1.3e-3, warmup_steps=150, decay_fraction=0.75, ema=0.997)
    config.sampler.update(steps=(*[8] * 30, *[16] * 3, 2, 3, 4, 6, 12, 24, 32), scans_per_vote=16)
    config.report.update(every_steps=500, checkpoint_seconds=180.0, validation_examples=24)
    return config
