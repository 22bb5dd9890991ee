"""The recipes and the rig file that `coatwave init` writes."""

from pathlib import Path

from _coatwave_errors import InputError

DEFAULT = "paint-on-steel"

_FOLDER = Path(__file__).parent


def example_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.toml") if path.stem != "rig")


def example_text(name: str) -> str:
    if name not in example_names():
        raise InputError(f"There is no example {name!r}. Choose from {', '.join(example_names())}.")
    return (_FOLDER / f"{name}.toml").read_text(encoding="utf-8")


def rig_text(example: str = DEFAULT) -> str:
    """The example's own rig file if it has one, and else the general one."""
    own = _FOLDER / "rigs" / f"{example}.toml"
    return (own if own.is_file() else _FOLDER / "rig.toml").read_text(encoding="utf-8")
