"""`coatwave calibrate` on phases from a point sensor."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from coatwave.config.recipe import Recipe, load_recipe
from inversion import response_and_slope
from inversion.properties import with_properties
from tests.coatwave.phases import write_irbis
from tests.coatwave.recipes import PAINT, cli

pytestmark = pytest.mark.usefixtures("in_a_folder")

TRUTH = with_properties(
    Recipe.from_text(PAINT).stack, {"paint.diffusivity": 2.5e-7, "paint.effusivity": 900}
)
KNOWN = {"A": 40, "B": 50, "C": 60, "D": 70, "E": 80}
HERTZ = np.array([1.0, 2.0, 5.0, 10.0, 20.0, 40.0])
SAMPLES = "sample,file,thickness [um]\n" + "".join(f"{n},p.csv,{t}\n" for n, t in KNOWN.items())


@pytest.fixture
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("r.toml", PAINT)
    write("s.csv", SAMPLES)
    write_phases()


def write(name, text):
    Path(name).write_text(text, encoding="utf-8")


def write_phases(read=lambda degrees, hertz: degrees, known=KNOWN, name="p.csv", hertz=HERTZ):
    rng, lines = np.random.default_rng(0), ["sample,frequency,phase"]
    for sample, thickness in known.items():
        phase = np.degrees(np.angle(response_and_slope(TRUTH, hertz, [thickness * 1e-6])[0]))
        phase = read(phase + 0.05 * rng.standard_normal(len(hertz)), hertz)
        lines += [f"{sample},{f},{p:.6f}" for f, p in zip(hertz, phase, strict=True)]
    write(name, "\n".join(lines))


def run(*options, out="out.toml"):
    return cli("calibrate", "r.toml", "s.csv", "-o", out, *options)


def diffusivity(path="out.toml"):
    return load_recipe(path).stack.layers[0].diffusivity


def test_a_recipe_is_calibrated_in_place_and_keeps_its_comments():
    text = PAINT.replace(
        'diffusivity = "0.12 mm^2/s"\neffusivity = 600', 'material = "epoxy" # $ok'
    )
    write("r.toml", f"# Line 3, as of May\n{text}")
    assert "--overwrite" in run(out="r.toml").stderr
    result = run("--overwrite", "--accuracy", "1%", out="r.toml")
    assert result.exit_code == 0
    assert "Verdict: PASS" in result.stdout
    assert "SIMULATED" not in result.stdout
    recipe = load_recipe("r.toml")
    assert recipe.text.startswith("# Line 3, as of May\n")
    assert 'material = "epoxy" # $ok' in recipe.text
    assert recipe.stack.layers[0].diffusivity == pytest.approx(2.5e-7, rel=0.005)
    assert recipe.stack.calibrated.ranges == ((40e-6, 80e-6),)
    assert recipe.tables.calibration.samples == tuple(KNOWN)
    assert not recipe.tables.calibration.simulated
    assert Path("r-calibration.png").read_bytes().startswith(b"\x89PNG")


def test_an_edited_calibrated_recipe_is_refused_until_it_is_calibrated_again(no_plot):
    run()
    text = re.sub(
        r"effusivity = 9.*|effusivity = 89.*", "effusivity = 700", load_recipe("out.toml").text
    )
    write("r.toml", text + '\n# for the customer\n[[tolerance]]\nmin = "50 um"\n')
    refusal = cli("invert", "r.toml", "p.csv")
    assert refusal.exit_code == 2
    assert re.search(r"line \d+, calibration: .*paint.effusivity.* is now 700", refusal.stderr)
    assert run("--overwrite").exit_code == 0
    again = load_recipe("out.toml")
    assert again.text.count("[calibration]") == 1
    assert "# for the customer\n[[tolerance]]" in again.text


def test_one_coupon_calibrates_but_gets_no_verdict():
    write("s.csv", "sample,file,thickness [um]\nC,p.csv,60\n")
    result = run("--accuracy", "2%", "--phase-std", "0.05deg")
    assert "taken as good to 2 %" in result.stderr
    assert "Verdict: UNDECIDED" in result.stdout
    inverted = cli("invert", "out.toml", "p.csv", "--json", "--phase-std", "0.05deg")
    for reading, known in zip(json.loads(inverted.stdout)["readings"], KNOWN.values(), strict=True):
        assert reading["thickness_um"] == pytest.approx(known, rel=0.01)
        assert 0.019 < reading["std_um"] / known < 0.05


def test_test_samples_stay_out_of_the_fit_and_are_scored(no_plot):
    # The two test samples are labelled 2 µm too thin and 4 µm too thick.
    write(
        "s.csv",
        "name;file;paint / µm;use\nA;p.csv;40;calibrate\nB;p.csv;48;Test\nC;p.csv;60;\n"
        "D;p.csv;74;test\nE;p.csv;80;calibrate\n",
    )
    result = run("--accuracy", "9%", "--accuracy", "paint=3um")
    assert result.exit_code == 1
    assert load_recipe("out.toml").tables.calibration.samples == ("A", "C", "E")
    line = re.search(
        r"^paint +(\S+) µm +(\S+) % +(\S+) µm +(\S+) % +3 µm +fail", result.stdout, re.M
    )
    expected = [-1, 50 * (2 / 48 - 4 / 74), np.sqrt(10), 100 * np.hypot(2 / 48, 4 / 74) / 2**0.5]
    assert list(map(float, line.groups())) == pytest.approx(expected, abs=0.2)
    assert float(re.search(r"errors: (\S+) µm²", result.stdout)[1]) == pytest.approx(20, abs=1)


def test_a_sample_is_predicted_without_itself(no_plot):
    # With itself among five equal labels, its error of 3 µm would shrink to 2.4 µm.
    rows = "".join(f"{n},p.csv,{t + 3 * (n == 'C')},3 %\n" for n, t in KNOWN.items())
    write("s.csv", f"sample,file,thickness [um],uncertainty\n{rows}")
    error = re.search(r"^C +paint +63 .* (\S+)$", run().stdout, re.M)[1]
    assert float(error) == pytest.approx(-3, abs=0.15)


def test_a_mislabelled_sample_is_named_and_still_fails_the_test(no_plot):
    write("s.csv", SAMPLES.replace("C,p.csv,60", "C,p.csv,90"))
    result = run("--accuracy", "2%")
    assert result.exit_code == 1
    assert re.search(
        r"'C' is left out: it looks mislabelled.* mean (60|59.9|60.1) µm", result.stderr
    )
    assert diffusivity() == pytest.approx(2.5e-7, rel=0.005)


def test_samples_may_have_their_own_files_frequencies_and_units(no_plot):
    Path("lab").mkdir()
    write("r.toml", PAINT + '[fit]\nexclude = ["40 Hz"]')  # which only the first sample has
    rows = ["Panels of May", "", "Sample\tFile\tPaint\tPaint std\tOperator"]
    for index, (name, thickness) in enumerate(KNOWN.items()):
        write_phases(known={"x": thickness}, name=f"lab/{name}.csv", hertz=HERTZ * (1 + index / 7))
        rows.append(f"{name}\tlab\\{name}.csv\t{thickness / 25.4:.5f} mil\t0,01 µm\tKim")
    Path("s.csv").write_text("\r\n".join(rows), encoding="utf-16")
    assert "not used: 'Operator'" in run().stderr
    assert diffusivity() == pytest.approx(2.5e-7, rel=0.02)  # effects may follow unstated noise


def test_phase_images_are_gathered_by_a_pattern(no_plot):
    rng = np.random.default_rng(0)
    for name, thickness in KNOWN.items():
        for hertz in (2.0, 10.0, 20.0):
            phase = np.degrees(np.angle(response_and_slope(TRUTH, hertz, [thickness * 1e-6])[0]))
            write_irbis(Path(f"{name}_{hertz}.txt"), hertz, rng.normal(-phase, 0.3, (16, 16)))
    write("s.csv", re.sub(r"(\w),p.csv", r"\1,\1_*.txt", SAMPLES))
    assert "Warning" not in run("--lag-positive").stderr
    assert diffusivity() == pytest.approx(2.5e-7, rel=0.005)


def test_excluded_frequencies_are_not_fitted(no_plot):
    write_phases(lambda degrees, hertz: degrees + 3 * (hertz == 40))
    assert "does not fit" in run().stderr
    write("r.toml", PAINT + '[fit]\nexclude = ["40 Hz"]')
    assert "Warning" not in run("--overwrite").stderr
    assert diffusivity() == pytest.approx(2.5e-7, rel=0.005)


@pytest.mark.parametrize(
    ("read", "options"),
    [
        (lambda degrees, hertz: 45 - degrees, "--lag-positive --includes-45"),
        (lambda degrees, hertz: np.radians(degrees), "--radians"),
    ],
)
def test_another_convention_is_named_and_then_works(read, options, no_plot):
    write_phases(read)
    refusal = run()
    assert refusal.exit_code == 2
    assert f"they do with {options}." in refusal.stderr
    assert not Path("out.toml").exists()
    assert run(*options.split()).exit_code == 0
    assert diffusivity() == pytest.approx(2.5e-7, rel=0.005)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (SAMPLES[26:], ",use\nA,p.csv,60,test", "too few samples"),
        (" [um]", "", "line 2, column 'thickness': '40' has no unit"),
        ("[um]", "[mm]", "line 2.*outside the bounds of 'paint'"),
        ("thickness", "primer", "no column 'paint'"),
        ("p.csv,60", "p.csv,", "line 4.*gives no thickness"),
        ("C,p.csv", "C,q.csv", "line 4, sample 'C': q.csv: no such file"),
        ("C,p.csv", "C,", "line 4.*names no file"),
        ("C,", "F,", "line 4.*has the samples 'A', .* but no 'F'"),
        ("C,", "B,", "line 4: an earlier sample is also named 'B'"),
        ("C,", "b,", "line 4.*same phases as sample 'B'"),
        ("]\nA,p.csv,40", "],use\nA,p.csv,40,maybe", "neither 'calibrate' nor 'test'"),
        ("]\nA,p.csv,40", "],std\nA,p.csv,40,-1", "not between 0 and the thickness"),
    ],
)
def test_a_mistake_in_the_samples_is_named_and_nothing_is_written(old, new, message):
    write("s.csv", SAMPLES.replace(old, new))
    result = run()
    assert result.exit_code == 2
    assert re.search(message, result.stderr)
    assert not list(Path().glob("out*"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--accuracy", "2"], "has no unit"),
        (["--accuracy", "primer=2%"], "name one of 'paint'"),
        (["--hold", "paint"], "there are paint.diffusivity"),
        (["--dry-run"], "either"),
        (["-o", "p.csv", "--overwrite"], "holds samples or their phases"),
    ],
)
def test_a_mistake_in_the_options_is_named(options, message):
    result = run(*options)
    assert result.exit_code == 2
    assert message in result.stderr


def test_one_panel_moves_a_calibration_to_a_new_colour(no_plot):
    assert "no [calibration] to start from" in run("--new-colour").stderr
    assert run(out="grey.toml").exit_code == 0
    # A coat of 60 µm with the phases of 57 µm has a diffusivity that is 11 % higher.
    write_phases(known={"red": 57})
    write("s.csv", "sample,file,thickness [um],std\nred,p.csv,60,0.5 %\n")
    result = cli("calibrate", "grey.toml", "s.csv", "-o", "red.toml", "--new-colour")
    assert result.exit_code == 0, result.stderr
    assert load_recipe("red.toml").stack.calibrated.ranges == ((40e-6, 80e-6),)
    assert diffusivity("red.toml") == pytest.approx(2.5e-7 * (60 / 57) ** 2, rel=0.02)
    assert diffusivity("grey.toml") == pytest.approx(2.5e-7, rel=0.005)
