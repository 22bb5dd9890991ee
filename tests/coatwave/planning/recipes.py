"""Recipes on an even part, planned for their own simulated bench."""

from coatwave.measuring.dry_runs import rehearsal
from coatwave.planning.plans import make_plan
from tests.coatwave.recipes import PAINT, small_recipe

AUTO = 'frequencies = "auto"'
NARROW = PAINT.replace('"10 um", "200 um"', '"40 um", "90 um"')


def even_recipe(sweep=AUTO, bench="cooled", dry_run="", size=(40, 32), **parts):
    dry_run = f'bench = "{bench}"\npart = "even"\n{dry_run}'
    return small_recipe(sweep=sweep, dry_run=dry_run, size=size, **parts)


def bench_plan(recipe, **options):
    return make_plan(recipe, rehearsal(recipe).rig.tables, **options)
