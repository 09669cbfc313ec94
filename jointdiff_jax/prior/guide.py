"""A prior's guide: the weights that fit its network into the sampler `fast`.

Through them the network hears hints from the sampler, and leaves notes for the next step. The guide also
holds the weights of that sampler's step parameters. Without its guide, a prior is a plain denoiser.
"""

from collections.abc import Mapping

from jointdiff_jax.aliases import Array

NOTES = 8  # maps in (-1, 1): how firm the answer is, how wrong it is likely to be, and the network's own
HINTS = 6 + NOTES  # three complex maps of what the data asked for, and the last notes
SITUATION = 12  # numbers that say how a run stands
_HIDDEN, _STEP_PARAMETERS = 16, 16
STEP_SHAPES = {
    "base": (_STEP_PARAMETERS,),
    "linear": (SITUATION, _STEP_PARAMETERS),
    "hidden": (SITUATION, _HIDDEN),
    "output": (_HIDDEN, _STEP_PARAMETERS),
}
Guide = Mapping[str, Array]
