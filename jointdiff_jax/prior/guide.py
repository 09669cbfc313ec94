"""A prior's guide: the weights that fit its network into the sampler `fast`.

Through them the network is conditioned on the sampler's iterates, and passes a hidden state to the next step.
The guide also holds the weights of that sampler's step parameters. Without it, a prior is a plain denoiser.
In a prior file, the weights for the input maps are named "hints", and those for the hidden state "notes".
"""

from collections.abc import Mapping

from jointdiff_jax.aliases import Array

HIDDEN_MAPS = 8  # each in (-1, 1): the answer's precision, its expected error, and six that are learnt freely
INPUT_MAPS = 6 + HIDDEN_MAPS  # three complex maps of what the data asked for, and the last hidden state
CONDITIONING = 12  # numbers that say how a run stands
_HIDDEN, _STEP_PARAMETERS = 16, 16
STEP_SHAPES = {
    "base": (_STEP_PARAMETERS,),
    "linear": (CONDITIONING, _STEP_PARAMETERS),
    "hidden": (CONDITIONING, _HIDDEN),
    "output": (_HIDDEN, _STEP_PARAMETERS),
    "coil_steps": (1 + CONDITIONING, 3),
}

Guide = Mapping[str, Array]
