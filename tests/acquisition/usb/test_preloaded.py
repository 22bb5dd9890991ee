"""A stand-in video device needs a library that is loaded when the process starts."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from simulators.usb import preloading

HERE = Path(__file__).parent


@pytest.mark.parametrize(
    "selection",
    [
        [HERE.parent / "test_contract.py", HERE / "preloaded/test_driver.py", "-k", "usb"],
        [HERE / "preloaded/test_whole_rig.py"],
    ],
    ids=["driver", "whole rig"],
)
def test_through_the_real_opencv(selection, tmp_path, missing_tool):
    if sys.platform != "linux":
        pytest.skip("the stand-in needs Linux")
    if shutil.which("cc") is None:
        missing_tool("cc")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *selection]
    command += ["--basetemp", tmp_path / "files"]
    done = subprocess.run(command, env=preloading(tmp_path), capture_output=True, text=True)
    assert done.returncode == 0 and "skipped" not in done.stdout, done.stdout + done.stderr
