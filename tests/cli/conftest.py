from functools import partial

import pytest

from tests.cli import running
from tests.fakes import write_mnist


@pytest.fixture(scope="session")
def digits(tmp_path_factory):
    return write_mnist(tmp_path_factory.mktemp("digits"), train=220, test=50)


@pytest.fixture
def small(digits):
    return running.small_job(digits)


@pytest.fixture
def cli(capsys, monkeypatch):
    for name in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS"):  # seed_everything sets them, and later tests must not see them
        monkeypatch.setenv(name, "0")
        monkeypatch.delenv(name)
    return partial(running.run, capsys)
