import os
from pathlib import Path

import pytest

# Set before JAX is imported: the tests and their subprocesses share compiled programs, apart from the user's.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
# Compiling is most of a test's time, and small arrays do not repay optimised machine code.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer"
)


@pytest.fixture(scope="module")
def full_compilation():
    """For modules that run the product as users do."""
    import jax

    name = "jax_disable_most_optimizations"
    before = jax.config.values[name]
    jax.config.update(name, False)
    jax.clear_caches()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(name.upper(), "0")
        yield
    jax.config.update(name, before)
    jax.clear_caches()  # optimised programs may round differently from those of a child process


@pytest.fixture(scope="session")
def real_data():
    """The folder of real scans and images, which is not part of the repository."""
    folder = os.environ.get("JOINTDIFF_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("JOINTDIFF_TEST_DATA does not name a folder")
    return Path(folder)
