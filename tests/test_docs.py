"""The manual's examples run, and its links lead somewhere.

CONTRIBUTING.md says how the blocks of a page are run. Here a study has fewer members, and the `jaxpop` commands of a
shell block only have their flags checked.
"""

import doctest
import importlib
import re
import shlex
from decimal import Decimal
from pathlib import Path
from urllib.parse import unquote

import pytest
import typer

import jaxpop as jp
from experiments.manual.blocks import FENCE, GALLERY, PAGES, ROOT, TUTORIAL, blocks
from experiments.manual.notebook import notebook
from experiments.manual.running import run_python
from jaxpop.cli.commands import app
from jaxpop.study import syntax
from tests.command import run_study

MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("jaxpop/**/*.py"))
    if ">>> " in path.read_text("utf-8")
]
NUMBER = re.compile(r"-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?")

COSTLY_PAGES = ("gallery", "fitting", "dynamics", "study-files", "switches-and-delays")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())


def run_smaller(text):
    data = syntax.parse(text, "The study")[0]
    if "analysis" not in data:
        return
    for axis in data.get("grid", {}).values():
        if isinstance(axis, dict):
            axis["n"] = min(axis["n"], 12)
    if "n" in data.get("sample", {}):
        data["sample"]["n"] = min(data["sample"]["n"], 256)
    summary = run_study(syntax.dumps(data), "--json").json
    assert not [warning for warning in summary["warnings"] if "figure" in warning]


def check_commands(text):
    commands = typer.main.get_command(app).commands
    for line in text.replace("\\\n", " ").splitlines():
        if found := re.match(r"(?:\S*/)?jaxpop +([a-z][^|>&]*)", line):
            name, *arguments = shlex.split(found[1], comments=True)
            commands[name].make_context(name, arguments)


def check_output(printed, shown):
    """The same words, and the same numbers to 2% or to the last digit, since processors round differently."""
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split(), printed
    for ours, theirs in zip(NUMBER.findall(printed), NUMBER.findall(shown)):
        ours, theirs = (Decimal(number.replace(",", "")) for number in (ours, theirs))
        last_digit = min(ours.as_tuple().exponent, theirs.as_tuple().exponent)
        assert abs(ours - theirs) <= max(abs(theirs) / 50, Decimal(10) ** last_digit if last_digit < 0 else 0), printed


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.relative_to(ROOT).as_posix(), marks=[pytest.mark.slow] * (page.stem in COSTLY_PAGES))
        for page in PAGES
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in blocks(page.read_text("utf-8")):
        if block.file:
            Path(block.file).write_text(block.code, "utf-8")
        if block.language == "python":
            check_output(run_python(block, page, namespace)[0], block.output)
        elif block.language == "toml":
            run_smaller(block.code)
        elif block.language == "sh":
            check_commands(block.code)


def prose(page):
    return FENCE.sub("", page.read_text("utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ +(.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.strip().lower()).replace(" ", "-") for heading in headings}


@each_page
def test_relative_links_resolve(page):
    text = re.sub(r"`[^`\n]*`", "", prose(page))
    for link in (*re.findall(r"\]\(([^)\s]+)", text), *re.findall(r'(?:src|href)="([^"]+)"', text)):
        if not re.match(r"[a-z]+:", link):
            path, _, anchor = unquote(link).partition("#")
            target = page.parent / path if path else page
            assert target.exists(), link
            assert not anchor or target.suffix != ".md" or anchor in anchors(target), link


def test_every_figure_is_shown():
    links = (page.parent / link for page in PAGES for link in re.findall(r"\]\(([^)\s]+\.png)\)", prose(page)))
    assert {link.resolve() for link in links} == set(ROOT.resolve().glob("docs/**/*.png"))


def test_the_notebook_and_the_gallerys_files_are_those_of_their_pages():
    assert TUTORIAL.with_suffix(".ipynb").read_text("utf-8") == notebook(TUTORIAL)
    files = {path.name: path.read_text("utf-8") for path in GALLERY.with_suffix("").glob("*.*")}
    assert files == {block.file: block.code for block in blocks(GALLERY.read_text("utf-8")) if block.file}


def test_the_api_pages_hold_every_public_name():
    pages = "".join(path.read_text("utf-8") for path in ROOT.glob("docs/api/*.rst"))
    assert set(re.findall(r"^\.\. auto\w+:: jaxpop\.(\w+)$", pages, re.MULTILINE)) == set(jp.__all__)


@pytest.mark.parametrize("module", MODULES)
def test_docstring_examples(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(importlib.import_module(module), optionflags=doctest.NORMALIZE_WHITESPACE)
    assert attempted and not failed
