"""Arguments that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from _coatwave_errors import InputError

if TYPE_CHECKING:
    from coatwave.config.rig import Rig

RecipePath = Annotated[Path, typer.Argument(metavar="RECIPE", help="What is measured (TOML).")]
RigPath = Annotated[Path | None, typer.Option("--rig", help="The instruments to use (TOML).")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Use a simulated rig and part.")]
Out = Annotated[Path, typer.Option("--out", "-o", help="The file to write.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")]
ArmLaser = Annotated[bool, typer.Option("--arm-laser", help="Allow a laser to be switched on.")]
ReferencePath = Annotated[
    Path | None, typer.Option("--reference", help="A file from `coatwave reference`.")
]
UpTo = Annotated[
    str | None,
    typer.Option("--up-to", metavar="LAYER", help="The coat on top, if later ones are missing."),
]
Earlier = Annotated[
    list[Path] | None,
    typer.Option(
        "--earlier", metavar="RUN", help="A run of this part with fewer coats. May be repeated."
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
RequirePass = Annotated[
    bool, typer.Option("--require-pass", help="Exit with 1 unless the verdict is a pass.")
]
Port = Annotated[int, typer.Option(min=0, max=65535, help="The page's port; 0 takes a free one.")]
Host = Annotated[
    str,
    typer.Option(help="The address to serve on. For access from other PCs, set COATWAVE_TOKEN."),
]


def chosen_rig(path: Path | None, dry_run: bool, arm_laser: bool) -> "Rig | None":
    """None for a dry run."""
    if (path is not None) == dry_run:
        raise InputError("Give either --rig RIG.toml or --dry-run.")
    if path is None:
        return None
    from coatwave.config.rig import load_rig

    return load_rig(path, arm_laser=arm_laser)
