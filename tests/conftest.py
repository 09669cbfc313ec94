import gc
import os
import subprocess
import sys
from pathlib import Path

import pytest

# Set before JAX is imported: the tests and their subprocesses share compiled programs, apart from the user's.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
# Compiling is most of a test's time, and small arrays do not repay optimised machine code.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
gc.set_threshold(200_000, 20, 100)  # tracing makes millions of objects that are no garbage
QUICK_FLAGS = [
    "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_cpu_use_fusion_emitters=false",
]
if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = " ".join(QUICK_FLAGS)
    # A flag that this jaxlib lacks would end the process.
    if subprocess.run(
        [sys.executable, "-c", "import jax; jax.numpy.zeros(1)"], capture_output=True
    ).returncode:
        os.environ["XLA_FLAGS"] = QUICK_FLAGS[0]


def pytest_collection_modifyitems(items):
    """The many quick files go last, so that the workers finish together."""
    items.sort(key=lambda item: item.nodeid.startswith("tests/io/"))


def pytest_sessionfinish():
    """Or pytest's last garbage collections take so long that xdist interrupts its workers."""
    gc.freeze()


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
