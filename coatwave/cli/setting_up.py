"""The command that leads from a cold rig to a first map."""

import sys

import typer

from _coatwave_errors import InputError
from coatwave.cli import options
from coatwave.cli.terminal import tell


def setup(
    recipe_path: options.RecipePath,
    rig_path: options.RigPath = None,
    dry_run: options.DryRun = False,
    up_to: options.UpTo = None,
    arm_laser: options.ArmLaser = False,
    port: options.Port = 8751,
    host: options.Host = "127.0.0.1",
) -> None:
    """Open a page to aim, draw regions, test the light and measure a first part."""
    from coatwave.analysis.summary import SIMULATED
    from coatwave.setup.assembly import set_up

    if (rig_path is not None) == dry_run:
        raise InputError("Give either --rig RIG.toml or --dry-run.")

    def ready(address: str) -> None:
        print(f"Set-up at {address}" + f"\n{SIMULATED}" * dry_run, flush=True)
        tell("Open it in a browser. Ctrl-C turns the source off and ends the set-up.")
        if sys.stdout.isatty():
            typer.launch(address)

    tell("Connecting")
    set_up(
        recipe_path,
        rig_path,
        up_to=up_to,
        arm_laser=arm_laser,
        host=host,
        port=port,
        on_ready=ready,
    )
