"""Small recipes, and a way to run the command line in this process."""

from typer.testing import CliRunner

from coatwave.cli import app
from coatwave.config.recipe import Recipe
from inversion.terms import EFFECTS

PAINT = """\
[[layer]]
name = "paint"
thickness = "60 um"
bounds = ["10 um", "200 um"]
diffusivity = "0.12 mm^2/s"
effusivity = 600

[substrate]
name = "steel"
effusivity = 13000
"""
# For a test of something else than real parts: every effect is stated to be absent.
NO_EFFECTS = "[effects]\n" + "".join(
    f'{name} = "0 {term.shown[1]}"\n' for name, term in EFFECTS.items()
)
KNOWN = f'{PAINT}thickness = "1 m"\n{NO_EFFECTS}'  # on a thick substrate
SWEEP = 'frequencies = ["2.3 Hz", "4.7 Hz", "9.1 Hz"]'


def recipe_text(sweep="", dry_run="", more="", stack=PAINT, size=(32, 24)):
    sweep = sweep if "frequencies" in sweep else f"{SWEEP}\n{sweep}"
    return f"{stack}\n[sweep]\n{sweep}\n\n[dry_run]\nsize = {list(size)}\n{dry_run}\n\n{more}\n"


def small_recipe(**parts):
    return Recipe.from_text(recipe_text(**parts))


def cli(*arguments):
    return CliRunner().invoke(
        app, [str(argument) for argument in arguments], catch_exceptions=False
    )
