"""For conftest files to import."""

import os
import shutil

import pytest

from simulators.producer import build


@pytest.fixture(scope="session")
def cti(tmp_path_factory, missing_tool):
    if os.name != "posix":
        pytest.skip("the test producer needs POSIX")
    if shutil.which("cc") is None:
        missing_tool("cc")
    return build(tmp_path_factory.mktemp("producer"))
