import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    """The folder of real scans and images, which is not part of the repository."""
    folder = os.environ.get("JOINTDIFF_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("JOINTDIFF_TEST_DATA does not name a folder")
    return Path(folder)
