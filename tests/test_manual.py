"""The examples of the README, the manual and the docstrings run, and links lead somewhere.

A page's `python` blocks share one namespace. In `sh` blocks, lines that start with `lcopt` run.
A `toml` or `csv` block whose first line is `# name` is first written to that file.
An `output` block is what the `python` block before it prints, with `...` for any text.
`make docs` runs the notebooks.
"""

import contextlib
import doctest
import json
import re
import shlex
import sys
import types
from importlib import import_module
from pathlib import Path

import pytest

import lcopt
from lcopt.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in (ROOT / "lcopt").rglob("*.py")
    if b">>> " in path.read_bytes()
)
BLOCK = re.compile(r"^```(\S*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def run_command(line):
    try:
        return main(shlex.split(line, comments=True)[1:])
    except SystemExit as stop:
        return stop.code


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    namespace = types.ModuleType("manual_page")
    monkeypatch.setitem(sys.modules, namespace.__name__, namespace)
    with contextlib.chdir(tmp_path):
        for language, text in BLOCK.findall(page.read_text(encoding="utf-8")):
            if language == "python":
                capsys.readouterr()
                exec(compile(text, page.name, "exec"), vars(namespace))
            elif language == "output":
                printed = capsys.readouterr().out
                assert doctest.OutputChecker().check_output(text, printed, doctest.ELLIPSIS)
            elif language == "sh":
                for line in re.findall(r"^lcopt .*", text.replace("\\\n", " "), re.MULTILINE):
                    assert run_command(line) == 0, line
            elif language in ("toml", "csv") and (named := re.match(r"# (\S+)\n", text)):
                Path(named[1]).write_text(text[named.end() :], encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks_are_committed_without_output(path):
    assert not any(cell.get("outputs") for cell in json.loads(path.read_bytes())["cells"])


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_docstring_examples_run(name, tmp_path):
    """An example that imports lcopt gets no other names, so that a reader can paste it."""
    runner = doctest.DocTestRunner(verbose=False)
    with contextlib.chdir(tmp_path):
        for test in doctest.DocTestFinder().find(import_module(name)):
            if re.search(r">>> import .*lcopt", test.docstring):
                test.globs = {}
            runner.run(test)
    assert runner.tries > 0
    assert runner.failures == 0


def test_the_citation_names_this_version():
    assert f"\nversion: {lcopt.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"version {lcopt.__version__}." in PAGES[0].read_text("utf-8")
