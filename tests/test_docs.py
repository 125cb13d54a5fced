"""The manual's examples run, and its links lead somewhere.

Each page runs from top to bottom in a scratch folder. A ```python block runs in the page's namespace. A ```toml block
with an analysis is run as a study, with fewer members. A block with title="NAME" is written to that file. The `jaxpop`
commands in a ```sh block have their flags checked.
"""

import doctest
import importlib
import re
import shlex
from pathlib import Path
from urllib.parse import unquote

import pytest
import typer

from jaxpop.cli.commands import app
from jaxpop.study import syntax
from tests.command import run_study

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("jaxpop/**/*.py"))
    if ">>> " in path.read_text("utf-8")
]
BLOCK = re.compile(r"^```(\w*)([^\n]*)\n(.*?)^```", re.MULTILINE | re.DOTALL)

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


@each_page
@pytest.mark.filterwarnings("default::jaxpop.errors.JaxpopWarning")  # a page may show one
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        language, attributes, code = block.groups()
        if title := re.search(r'title="([\w.-]+)"', attributes):
            Path(title[1]).write_text(code, "utf-8")
        if language == "python":
            lines_above = text.count("\n", 0, block.start(3))  # so that a traceback gives the page's own line
            exec(compile("\n" * lines_above + code, page, "exec"), namespace)
        elif language == "toml":
            run_smaller(code)
        elif language in ("sh", "bash"):
            check_commands(code)


def prose(page):
    return BLOCK.sub("", page.read_text("utf-8"))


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


@pytest.mark.parametrize("module", MODULES)
def test_docstring_examples(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(importlib.import_module(module), optionflags=doctest.NORMALIZE_WHITESPACE)
    assert attempted and not failed
