import shutil

import pytest

from tests.training.builders import train, write_images


@pytest.fixture(scope="session")
def images(tmp_path_factory):
    return write_images(tmp_path_factory.mktemp("images"))


@pytest.fixture(scope="session")
def unbroken(images, tmp_path_factory):
    run = tmp_path_factory.mktemp("unbroken")
    assert train(images, run, "report.every_steps=2", "card.name=tiny") == 0
    return run


@pytest.fixture
def copy(unbroken, tmp_path):
    return shutil.copytree(unbroken, tmp_path / "copy")
