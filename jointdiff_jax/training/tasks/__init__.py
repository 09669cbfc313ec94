"""What is trained, on which data, and for which loss."""

from jointdiff_jax.training.tasks.denoising import DenoisingTask
from jointdiff_jax.training.tasks.sampler import SamplerTask
from jointdiff_jax.training.tasks.task import Task
from jointdiff_jax.training.tasks.varnet import VarNetTask

TASKS: dict[str, type[Task]] = {"prior": DenoisingTask, "fast": SamplerTask, "varnet": VarNetTask}
