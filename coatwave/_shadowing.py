"""Our packages have everyday names, which a user's own file can hide."""

from importlib.util import find_spec
from pathlib import Path

PACKAGES = ("acquisition", "inversion", "processing", "simulators")


def require_our_packages() -> None:
    home = Path(__file__).resolve().parents[1]
    for name in PACKAGES:
        spec = find_spec(name)
        if spec is not None and spec.origin and Path(spec.origin).resolve().parent != home / name:
            raise ImportError(
                f"{spec.origin} hides coatwave's own package {name!r}. "
                "Rename yours, or move it out of Python's search path."
            )
