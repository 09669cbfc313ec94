import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import jointdiff_jax as jd
from jointdiff_jax.compilation import tuned_jit
from jointdiff_jax.physics.foldover import FoldOver
from jointdiff_jax.pipeline.driver import stages_of
from tests.reference import random_complex, relative_error


def test_a_product_stays_right_while_another_program_keeps_the_other_cores_busy():
    """Loops that are split over cores would fill a thread's queue, and the second product would go wrong."""
    rng = np.random.default_rng(0)
    left, right, large = (rng.standard_normal(shape, "f4") for shape in ((2304, 432), (432, 48), (256, 512)))

    @tuned_jit
    def after_many_loops(left, right, large):
        large = jax.lax.fori_loop(0, 1500, lambda _, x: jnp.sin(x), large + (left @ right).mean())
        return (left + 1e-20 * large[0, 0]) @ right

    def error(_):
        return relative_error(after_many_loops(left, right, large), left @ right)

    with ThreadPoolExecutor(2) as threads:
        assert max(threads.map(error, range(6))) < 1e-5


FFTS_ON_EVERY_THREAD = """
from concurrent.futures import ThreadPoolExecutor
import jax, jax.numpy as jnp
from jointdiff_jax.compilation import tuned_jit
step = lambda _, x: jnp.fft.fft2(x @ jnp.eye(512), norm="ortho")
program = tuned_jit(lambda x: jax.lax.fori_loop(0, 20, step, x).real.mean())
with ThreadPoolExecutor(4) as threads:
    print(round(sum(threads.map(lambda x: float(program(x)), [jnp.ones((512, 512), "complex64")] * 8))))
"""


def test_ffts_side_by_side_do_not_wait_for_each_other():
    """On jax 0.11 they would, once each thread of the pool has one."""
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "PJRT_NPROC": "2"}
    words = [sys.executable, "-c", FFTS_ON_EVERY_THREAD]
    assert subprocess.run(words, env=environment, capture_output=True, timeout=60).stdout.strip() == b"8"


def test_no_empty_array_enters_a_step():
    """Inside `shard_map`, one crashes the compiler of jax 0.11."""
    traced = jax.make_jaxpr(lambda in_use: FoldOver(None, in_use, (8, 8), (0.0, 0.0)).is_in_use)(np.ones(2))
    assert not re.search(r"\[0\]", str(traced))
    kspace = random_complex((2, 8, 8))
    problem = jax.tree.map(lambda leaf: leaf[0], jd.prepare(kspace, sensitivities=kspace))
    begun = jax.eval_shape(stages_of(jax.random.key(0), problem, jd.load_prior()).begin)
    assert all(leaf.size for leaf in jax.tree.leaves(begun))
