from coatwave.config.recipe import load_recipe
from tests.coatwave.planning.recipes import bench_plan, one_second
from tests.coatwave.recipes import cli


def test_a_calibrated_recipe_keeps_the_bursts_that_auto_chose_for_its_samples(tmp_path):
    guess, out = one_second('[monitor]\nmode = "triggered"'), tmp_path / "out.toml"
    (tmp_path / "r.toml").write_text(guess.text, encoding="utf-8")
    assert cli("calibrate", tmp_path / "r.toml", "--dry-run", "-o", out).exit_code == 0
    calibrated = load_recipe(out)
    assert calibrated.stack.layers[0].diffusivity > 1.3 * guess.stack.layers[0].diffusivity
    assert bench_plan(calibrated).own.steps == bench_plan(guess).proposed.steps
