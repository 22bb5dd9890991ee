"""From phases to verdict at 640 × 512, against one plain `invert` of the same phases.

The part is that of the demo: everyday effects, steps of thickness, and flaws.
"""

import logging
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import coatwave
from benchmarks.real_parts import RECIPE
from coatwave.analysis.maps import analyse
from coatwave.config.recipe import Recipe
from coatwave.run.dataset import from_dataset

TOLERANCE = '[[tolerance]]\nmin = "51 um"\nmax = "69 um"\nrule = "every spot"'
REPEATS = 7
TARGET = 10


def best_time(work: Callable[[], object]) -> float:
    times = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def main() -> None:
    logging.getLogger("coatwave").setLevel(logging.ERROR)
    text = RECIPE.format(bench="cooled", size=[640, 512], seed=0)
    recipe = Recipe.from_text(f'{text}world = "everyday"\n{TOLERANCE}')
    with TemporaryDirectory() as folder:
        run = from_dataset(coatwave.dry_run(recipe, Path(folder, "run.nc")), result=False)
    plain = best_time(
        lambda: coatwave.invert(recipe.stack, run.frequencies, run.phase, run.phase_std)
    )
    whole = best_time(lambda: analyse(recipe, run))
    print(f"invert {1e3 * plain:.0f} ms; phases to verdict {1e3 * whole:.0f} ms")
    print(f"That is {whole / plain:.1f} times as long. The target is at most {TARGET}.")


if __name__ == "__main__":
    main()
