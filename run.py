"""Run coatwave from a checkout, installing it into .venv first where needed.

python run.py ARGS    runs `coatwave ARGS`
python run.py test    runs the tests; further arguments go to pytest
"""

import hashlib
import os
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PROGRAMS = VENV / ("Scripts" if os.name == "nt" else "bin")
PYTHON = PROGRAMS / ("python.exe" if os.name == "nt" else "python")


def fail(message: str) -> None:
    print(message, file=sys.stderr)
    sys.exit(2)


def install(extras: str) -> None:
    """A stamp, written last, says what is installed; so an interrupted install is repeated."""
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    stamp = VENV / f"installed{extras}.txt"
    if PYTHON.exists() and stamp.exists() and stamp.read_text(encoding="ascii") == wanted:
        return
    print(f"Installing coatwave into {VENV}. This takes a few minutes, once.", file=sys.stderr)
    pip = [str(PYTHON), "-m", "pip"]
    has_pip = PYTHON.exists() and subprocess.call([*pip, "-V"], stdout=subprocess.DEVNULL) == 0
    if not has_pip and subprocess.call([sys.executable, "-m", "venv", str(VENV)], stdout=2):
        fail("Could not make .venv. On Debian or Ubuntu, install python3-venv first.")
    options = ["--quiet", "--disable-pip-version-check", "--editable", f".{extras}"]
    if subprocess.call([*pip, "install", *options], cwd=ROOT, stdout=2):
        fail("The installation failed. Check the network or proxy, and run this again.")
    for path in (stamp, VENV / "installed.txt"):
        path.write_text(wanted, encoding="ascii")


def become(command: "list[str]") -> None:
    """Signals must reach coatwave itself, which turns the source off."""
    if os.name != "nt":
        os.execv(command[0], command)
    process = subprocess.Popen(command)
    for name in ("SIGINT", "SIGBREAK"):  # Windows sends them to both processes
        signal.signal(getattr(signal, name), signal.SIG_IGN)
    sys.exit(process.wait())


def main(arguments: "list[str]") -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        fail("coatwave needs Python 3.11 or newer.")
    if arguments[:1] == ["test"]:
        install("[test]")
        os.chdir(ROOT)
        become([str(PYTHON), "-m", "pytest", "-n", "auto", "--maxprocesses", "4", *arguments[1:]])
    install("")
    # -P keeps a processing.py in the user's folder from hiding our package.
    become([str(PYTHON), "-P", "-m", "coatwave", *arguments])


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except KeyboardInterrupt:
        sys.exit(130)
