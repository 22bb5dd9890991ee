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


def test_the_readmes_commands_run(tmp_path):
    init, *commands = blocks(ROOT / "README.md", "sh")[1].splitlines()
    assert cli(*shlex.split(init, comments=True)[1:]).exit_code == 0
    recipe = tmp_path / "recipe.toml"
    recipe.write_bytes(recipe.read_bytes().replace(b"[dry_run]", b"[dry_run]\nsize = [96, 48]"))
    for command in commands:
        assert cli(*shlex.split(command, comments=True)[1:]).exit_code == 0, command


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
