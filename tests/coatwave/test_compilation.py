import subprocess
import sys

from tests.coatwave.recipes import recipe_text

WATCH = """
import sys
from numba.core import event
import coatwave
from coatwave.config.recipe import Recipe
from coatwave.measuring.dry_runs import rehearsal

stage, lit = rehearsal(Recipe.from_text(sys.stdin.read())), []

class Watch(event.Listener):
    def on_start(self, _):
        lit.append(stage.bench.lit)

    def on_end(self, _):
        pass

event.register("numba:compiler_lock", Watch())  # held to compile, and to load from the cache
coatwave.sweep(stage.recipe, stage.place_part(stage.part()), sys.argv[1])
print(len(lit) > 0, any(lit))
"""


def test_no_kernel_is_compiled_or_loaded_while_the_source_is_on(tmp_path):
    recipe = recipe_text('frequencies = ["1.3 Hz"]\nwaveform = "square"\nharmonics = [1, 3]')
    command = [sys.executable, "-c", WATCH, str(tmp_path / "run.nc")]
    assert subprocess.check_output(command, input=recipe, text=True).split() == ["True", "False"]
