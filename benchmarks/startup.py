"""How long `coatwave --help` takes, and that the kernels are compiled only once."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = ("acquisition", "coatwave", "inversion", "processing", "simulators")

COUNT_COMPILATIONS = """
import numba.core.event, inversion, processing, simulators
with numba.core.event.install_recorder("numba:compile") as events:
    inversion.warm_up(), processing.warm_up(), simulators.Bench("cooled").warm_up()
print(len(events.buffer) // 2)
"""


def _timed(*command: str, **options: object) -> tuple[float, str]:
    start = time.perf_counter()
    output = subprocess.check_output(command, text=True, **options)
    return time.perf_counter() - start, output


def _help() -> None:
    program = str(Path(sys.executable).with_name("coatwave"))
    pairs = [
        (_timed(program, "--help")[0], _timed(sys.executable, "-c", "import numpy")[0])
        for _ in range(10)
    ]
    ours, numpy = map(min, zip(*pairs, strict=True))
    print(f"coatwave --help: {ours:.2f} s, {ours / numpy:.2f}× importing NumPy (target ≤ 3)")


def _read_only_install() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for package in PACKAGES:
            skipped = shutil.ignore_patterns("__pycache__")
            shutil.copytree(ROOT / package, folder / package, ignore=skipped)
        # A file in the cache folder's place stops even an administrator from writing there.
        for marker in list(folder.rglob("__init__.py")):
            marker.with_name("__pycache__").touch()
        environment = os.environ | {"XDG_CACHE_HOME": str(folder / "user")}
        for run in ("first", "second"):
            seconds, count = _timed(
                sys.executable, "-c", COUNT_COMPILATIONS, cwd=folder, env=environment
            )
            print(f"Read-only install, {run} run: {int(count)} compilations, {seconds:.1f} s")


def main() -> None:
    _help()
    _read_only_install()


if __name__ == "__main__":
    main()
