"""The examples in the README and docs run, and print what the pages say."""

import os
import re
import sys
from pathlib import Path

import pytest

from tests.support.examples import (
    Terminal,
    blocks,
    run_console_examples,
    run_python_examples,
    syntax_errors,
)
from tests.support.installing import copy_source, link_dependencies
from tests.support.paths import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"


def name_of(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def pages_with(language, but=None):
    return [page for page in PAGES if page != but and blocks(page.read_text(), language)]


@pytest.mark.long
@pytest.mark.parametrize("page", pages_with("console", but=TUTORIAL), ids=name_of)
def test_console_examples_print_what_is_shown(page, spawn, tmp_path, monkeypatch):
    run_console_examples(page.read_text(), spawn, tmp_path, monkeypatch)


def test_the_readmes_first_example_prints_what_is_shown(spawn, tmp_path, monkeypatch):
    """The rest of the page waits for sites to push, so it is among the long tests."""
    first = blocks((ROOT / "README.md").read_text(), "console")[0]
    run_console_examples(f"```console\n{first}```", spawn, tmp_path, monkeypatch)


@pytest.mark.long
def test_the_tutorial_works_from_a_fresh_clone(spawn, tmp_path, monkeypatch):
    """Its pip finds the dependencies that the tests run on, and so needs no registry."""
    text, clone = TUTORIAL.read_text(), copy_source(tmp_path / "clone")
    env = os.environ | {
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        "PYTHONPATH": str(link_dependencies(tmp_path / "dependencies")),
        "PIP_NO_INDEX": "1",
        "PIP_NO_BUILD_ISOLATION": "0",  # With pip, this value turns the isolation off.
    }
    with Terminal(clone, env) as terminal:
        [install] = blocks(text, "sh")
        for command in install.splitlines():
            terminal.run(command, seconds=900)
        assert terminal.run("command -v sketchd") == f"{clone}/.venv/bin/sketchd\n"
        run_console_examples(text, spawn, tmp_path, monkeypatch, terminal)
        assert terminal.run("jobs -r") == ""


@pytest.mark.parametrize("page", pages_with("pycon"), ids=name_of)
def test_python_examples_print_what_is_shown(page, spawn, tmp_path, monkeypatch):
    run_python_examples(page.read_text(), spawn, tmp_path, monkeypatch)


@pytest.mark.parametrize("page", pages_with("sh"), ids=name_of)
def test_shell_listings_parse(page):
    for block in blocks(page.read_text(), "sh"):
        assert not syntax_errors(block), block


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text()):
        path, _, anchor = target.partition("#")
        linked = page.parent / path if path else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_source_that_a_page_names_exists(page):
    text = page.read_text()
    for path in re.findall(r"`((?:app|sketchcore|benchmarks|tests)/[\w/.]*)`", text):
        assert (ROOT / path).exists(), path
    for names, path in re.findall(r"((?:`[\w.]+`(?: or )?)+)\s+in\s+`([\w/]+/\w+\.py)`", text):
        for name in re.findall(r"\w+(?=[.`])", names):
            assert re.search(rf"(def|class) {name}\b", (ROOT / path).read_text()), (name, path)


def test_a_page_runs_in_one_shell(spawn, tmp_path, monkeypatch):
    page = "```console\n$ word='a\nb'\n$ cat <<EOF\n$ $word\nEOF\n... a b\n```"
    run_console_examples(page, spawn, tmp_path, monkeypatch)


@pytest.mark.long
@pytest.mark.parametrize("example", ["$ echo 'a\\\nb'\nab", "$ false", "$ echo 'a", "echo"])
def test_an_example_that_fails_a_reader_fails_here(example, spawn, tmp_path, monkeypatch):
    with pytest.raises(AssertionError):
        run_console_examples(f"```console\n{example}\n```", spawn, tmp_path, monkeypatch)


def test_the_manual_stays_short():
    words = {name_of(p): len(p.read_text().split()) for p in PAGES if p.name != "CHANGELOG.md"}
    assert sum(words.values()) <= 35_000, words
