import os
from pathlib import Path

import pytest

# Set before JAX is imported: the tests and their subprocesses share compiled programs, apart from the user's.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real scans and images, which is not part of the repository."""
    folder = os.environ.get("JOINTDIFF_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("JOINTDIFF_TEST_DATA does not name a folder")
    return Path(folder)
