"""The bundled prior's second stage, with `--init`: bodies, and the phase of gradient echoes."""

import runpy
from pathlib import Path

from ml_collections import ConfigDict

BODY_CREDITS = (
    " Limbs of 23 patients with sarcoma: Vallières, Freeman, Skamene, El Naqa 2015, prepared by Alex "
    "Zwanenburg (theibsi/data_sets, oncoray/mirp), CC-BY 3.0. "
    "Abdomens: Cancer Moonshot Biobank 2022, CMB-CRC, CC-BY 4.0. "
    "Breast: Breast-MRI-NACT-Pilot, CC-BY 3.0. "
    "These three are from The Cancer Imaging Archive: Clark et al., J Digit Imaging 2013."
)
LIMITS = (
    "Trained mostly on heads, with some limbs, hearts, spines and abdomens. Its phase, coils and noise are "
    "simulated. For research use only, not for diagnosis."
)


def get_config() -> ConfigDict:
    config = runpy.run_path(str(Path(__file__).with_name("bundled.py")))["get_config"]()
    config.seed, config.steps = 1, 16_000
    config.card.name = "jointdiff bundled prior 0.2"
    config.card.credits += BODY_CREDITS
    config.card.limits = LIMITS
    config.optimizer.learning_rate = 1.5e-3
    config.data.update(zoom=(1.1, 2.6), gradient_echo_fraction=0.5, subject_balance=0.5)
    config.data.subject_pattern += "|thigh_"
    config.data.validation_subjects += ",body/limb_13_T1.nii.gz,body/limb_36_T1.nii.gz"
    return config
