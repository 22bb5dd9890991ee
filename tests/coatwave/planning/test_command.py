import json
import math
from pathlib import Path

import pytest

from coatwave.examples import example_text, rig_text
from tests.coatwave.planning.recipes import NARROW
from tests.coatwave.recipes import PAINT, cli, recipe_text


@pytest.fixture
def plan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("rig.toml").write_text(rig_text(), encoding="utf-8")

    def run(text, *options):
        Path("recipe.toml").write_text(text, encoding="utf-8")
        return cli("plan", "recipe.toml", *options)

    return run


def test_the_rig_from_init_needs_no_address_and_its_gaps_are_named(plan):
    result = plan(example_text("paint-on-steel"), "--rig", "rig.toml")
    assert result.exit_code == 0
    assumed = result.stdout.partition("ASSUMED")[2]
    assert "noise 30 mK" in assumed
    assert "irradiance 2 kW/m^2" in assumed


def test_without_a_rig_it_plans_for_the_bench(plan):
    result = plan(recipe_text(dry_run='bench = "bolometer"'))
    assert "simulated bolometer bench, since no --rig is given" in result.stdout
    assert "ASSUMED" not in result.stdout


def test_the_printed_table_gives_the_proposed_sweep(plan):
    sweep = 'power = "70 %"\nwaveform = "square"\nharmonics = [1, 3]'
    text = recipe_text(sweep)
    first = json.loads(plan(text, "--json", "--duration", "25s").stdout)
    printed = plan(text, "--duration", "25s").stdout
    table = printed[printed.index("[sweep]") :]
    assert table == first["sweep_table"]
    assert sweep in table
    assert json.loads(plan(f"{PAINT}\n{table}", "--json").stdout)["recipe"] == first["proposed"]


def test_the_car_names_its_blurred_layers_and_gives_the_total(plan):
    found = json.loads(plan(example_text("car"), "--json").stdout)
    own, proposed = found["recipe"], found["proposed"]
    assert own["indistinguishable"] == [["base coat", "primer", "e-coat"]]
    assert len(proposed["frequencies_hz"]) >= 5
    assert proposed["duration_s"] <= own["duration_s"]
    assert proposed["layers"][-1]["layer"] == "total"
    assert proposed["layers"][-1]["worst_relative_std"] < own["layers"][-1]["worst_relative_std"]
    assert proposed["total_sound_share"] > 0.95


def test_a_free_foil_gets_hot(plan):
    result = plan(example_text("electrode").replace("25 %", "50 %"))
    assert "The part will warm by roughly" in result.stderr
    assert "will warm" not in plan(example_text("paint-on-steel")).stderr


def test_an_unresolvable_frequency_is_named_and_a_sweep_still_proposed(plan):
    result = plan(recipe_text('frequencies = ["2.3 Hz", "50 Hz"]'))
    assert result.exit_code == 0
    assert "would be refused: 50 Hz cannot be resolved" in result.stderr
    assert "Proposed sweep" in result.stdout


def test_a_precision_out_of_reach_gives_the_best_possible(plan):
    found = json.loads(plan(NARROW, "--json", "--precision", "1 nm").stdout)
    ((name, best),) = [(one["layer"], one["worst_std_um"]) for one in found["unreached"]]
    assert name == "paint"
    assert 0.001 < best < found["proposed"]["layers"][0]["worst_std_um"]
    assert "cannot be reached" in found["warnings"][0]


def test_live_proposes_one_frequency_and_says_what_that_costs(plan):
    result = plan(NARROW, "--live", "--json")
    assert len(json.loads(result.stdout)["proposed"]["frequencies_hz"]) == 1
    assert "No frequency is left over" in result.stderr


def test_the_plot_replaces_nothing_unasked(plan):
    text = NARROW.replace('"paint"', "'_$\\nonsense$'")
    Path("plan.png").write_bytes(b"mine")
    assert plan(text, "-o", "plan.png").exit_code == 2
    assert Path("plan.png").read_bytes() == b"mine"
    assert plan(text, "-o", "plan.png", "--overwrite").exit_code == 0
    assert Path("plan.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--duration", "30"], "--duration: 30 has no unit"),
        (["--duration", "0.5s"], "0.5 s is too short"),
        (["--precision", "fine"], "--precision: 'fine' is not a number"),
        (["--duration", "9s", "--precision", "1%"], "Choose one"),
        (["-o", "plan.pdf"], "ends in .png"),
        (["--rig", "absent.toml"], "no such rig file"),
    ],
)
def test_bad_options_are_named(plan, options, message):
    result = plan(PAINT, *options)
    assert result.exit_code == 2
    assert message in result.stderr


def test_scatter_total_budget_and_bound_stand_apart(plan):
    text = recipe_text(stack=PAINT.replace("0.12 mm^2/s", "0.12 mm^2/s ± 20 %"))
    printed = " ".join(plan(text).stdout.split())
    assert "Largest in the budget: diffusivity of paint ± " in printed
    assert "times the Cramér-Rao bound" in printed
    (layer,) = json.loads(plan(text, "--json").stdout)["recipe"]["layers"]
    stds = [entry["std_um"] for entry in layer["budget"]]
    assert stds[0] == pytest.approx(6, rel=0.1)  # L ∝ √α
    assert stds == sorted(stds, reverse=True)
    assert math.hypot(*stds) == pytest.approx(layer["total_std_um"], rel=0.01)
    assert layer["scatter_um"] < layer["total_std_um"] / 10


def test_a_proposal_names_its_gain_and_cost_or_is_the_recipes_own(plan):
    found = json.loads(plan(recipe_text(stack=NARROW), "--json", "--duration", "3s").stdout)
    assert found["gains"][0].startswith("time (from 14 to")
    assert found["costs"][0].startswith("scatter (from")
    again = plan(f"{NARROW}\n{found['sweep_table']}").stdout
    assert "No sweep was found that gains over the recipe's" in again
    assert "Proposed sweep" not in again


def test_a_frame_rate_that_divides_the_mains_ripple_is_named(plan):
    rig = Path("rig.toml").read_text(encoding="utf-8")
    for rate, caught in ((60, True), (87, False)):
        stated = f'[camera]\nframe_rate = "{rate} Hz"\n{rig[rig.index("[generator]") :]}'
        Path("rig.toml").write_text(stated, encoding="utf-8")
        assert ("60 Hz mains" in plan(NARROW, "--rig", "rig.toml").stderr) is caught
