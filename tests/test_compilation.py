from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

from jointdiff_jax.compilation import tuned_jit
from tests.reference import relative_error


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
