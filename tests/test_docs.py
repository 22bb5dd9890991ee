"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

from coatwave.config.recipe import Recipe
from coatwave.config.rig import RigFile
from coatwave.config.toml import parse
from tests.coatwave.recipes import cli, recipe_text
from tests.simulators.producer.fixtures import cti  # noqa: F401

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NUMBER = re.compile(r"[-+]?\d[\d.]*(?:e-\d+)?")


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"))


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "code",
    [
        pytest.param(code, id=page.stem)
        for page in PAGES
        for code in blocks(page, "python")
        if re.search("(?m)^(import|from) ", code)  # the others are fragments
    ],
)
def test_python_examples_run(code, tmp_path, request):
    if "simulators.producer" in code:
        request.getfixturevalue("cti")
    (tmp_path / "recipe.toml").write_text(recipe_text())
    if "thickness.tif" in code:
        cli("export", ROOT / "tests/data/run-v1.nc", "-o", "thickness.tif")
    exec(code, {})


def test_the_readmes_commands_run():
    init, *commands = blocks(ROOT / "README.md", "sh")[1].splitlines()
    assert cli(*shlex.split(init, comments=True)[1:]).exit_code == 0
    edit("recipe.toml", "size = [160, 128]", "size = [96, 48]")
    for command in commands:
        assert cli(*shlex.split(command, comments=True)[1:]).exit_code == 0, command


def edit(name, old, new):
    text = Path(name).read_text(encoding="utf-8")
    assert old in text
    Path(name).write_text(text.replace(old, new), encoding="utf-8")


def says(printed, line):
    """Whether a printed line has the same words, and the same thickness or diffusivity.

    The other figures depend on the size of the image.
    """

    def words(text):
        return NUMBER.sub("#", text).split()

    def values(text):
        return [float(value) for value in re.findall(r"([\d.]+)(?: mm²/s)? ± \d", text)]

    return any(
        words(other) == words(line) and values(other) == pytest.approx(values(line), rel=0.03)
        for other in printed.splitlines()
    )


def test_the_tutorial_runs_and_prints_what_it_says():
    page = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    full, small = "size = [160, 128]", "size = [48, 24]"
    printed, exit_codes = "", []
    for language, block in re.findall(r"(?ms)^```(\w+)\n(.*?)^```", page):
        if language == "toml":
            edit("calibrated.toml", 'part = "steps"', block.strip())
            edit("calibrated.toml", small, full)  # in fewer pixels the lens blurs the bare spot
            cli("reference", "calibrated.toml", "--dry-run", "-o", "reference.nc", "--overwrite")
        elif language == "text":
            for line in filter(None, block.splitlines()):
                assert says(printed, line), f"{line}\nis not in\n{printed}"
        elif "coatwave setup" not in block:  # it waits for a browser, and has tests of its own
            results = [cli(*shlex.split(command)[1:]) for command in block.splitlines()]
            printed = "".join(result.stdout + result.stderr for result in results)
            exit_codes += [result.exit_code for result in results if result.exit_code]
            if "coatwave init" in block:
                edit("recipe.toml", full, small)
    assert exit_codes == [1, 1]  # the good part with the guessed properties, and the bad part
    for name in re.findall(r"`([\w-]+\.(?:png|html|csv|toml))`", page):
        assert Path(name).exists(), name


def test_the_whole_recipe_and_rig_in_the_manual_read():
    assert Recipe.from_text(blocks(ROOT / "docs/reference/recipes.md", "toml")[0]).stack.fitted
    assert (
        parse(RigFile, blocks(ROOT / "docs/reference/rigs.md", "toml")[0], "rig").source.kind
        == "laser"
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
