"""Recipes on an even part, planned for their own simulated bench."""

from coatwave.measuring.dry_runs import rehearsal
from coatwave.planning.plans import make_plan
from tests.coatwave.recipes import PAINT, small_recipe

AUTO = 'frequencies = "auto"'
NARROW = PAINT.replace('"10 um", "200 um"', '"40 um", "90 um"')
LINE = PAINT.replace('"10 um", "200 um"', '"30 um", "120 um"')
CALIBRATION = (
    '[calibration]\ndate = "2026-01-01"\nsamples = ["a"]\nproperties = ["paint.diffusivity"]\n'
    'covariance = [[0.0004]]\nranges = [["10 um", "200 um"]]'
)


def even_recipe(sweep=AUTO, bench="cooled", dry_run="", size=(40, 32), **parts):
    dry_run = f'bench = "{bench}"\npart = "even"\n{dry_run}'
    return small_recipe(sweep=sweep, dry_run=dry_run, size=size, **parts)


def one_second(more="", **parts):
    sweep = f'{AUTO}\nduration = "1 s"\nwaveform = "square"\nharmonics = [1, 3]'
    return even_recipe(sweep, more=f"[reference]\nrepeats = 4\n{more}", **({"stack": LINE} | parts))


def bench_plan(recipe, **options):
    return make_plan(recipe, rehearsal(recipe).rig.tables, **options)
