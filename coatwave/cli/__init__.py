"""The command line. Commands import what they need when they run, so that help comes at once."""

from typing import Annotated

import typer

from coatwave.cli import (
    calibrating,
    demodulating,
    inverting,
    measuring,
    monitoring,
    planning,
    reporting,
    setting_up,
    starting,
    studying,
)
from coatwave.cli.terminal import exit_codes, spell_out_missing_signs

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["--help", "-h"]},
)

for command in (
    starting.demo,
    starting.init,
    measuring.check,
    setting_up.setup,
    planning.plan,
    measuring.reference,
    measuring.sweep,
    demodulating.demodulate,
    inverting.invert,
    calibrating.calibrate,
    monitoring.monitor,
    studying.study,
    reporting.report,
    reporting.export,
):
    app.command()(exit_codes(command))


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"coatwave {version('coatwave')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Coating thickness from modulated light and an infrared camera. Start with `coatwave demo`.

    Exit codes: 0 done, 1 out of tolerance, 2 bad input, 3 device fault, 70 a fault in
    coatwave, 130 interrupted.
    """


def main() -> None:
    spell_out_missing_signs()
    app(prog_name="coatwave")
