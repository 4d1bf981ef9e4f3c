"""The examples in the README and docs run, and print what the pages say."""

import re

import pytest

from tests.support.examples import blocks, run_console_examples, run_python_examples, syntax_errors
from tests.support.paths import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]


def name_of(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def pages_with(language):
    marks = {page: pytest.mark.long for page in PAGES[1:] if language == "console"}
    return [
        pytest.param(page, id=name_of(page), marks=marks.get(page, ()))
        for page in PAGES
        if blocks(page.read_text(), language)
    ]


@pytest.mark.parametrize("page", pages_with("console"))
def test_console_examples_print_what_is_shown(page, spawn, tmp_path, monkeypatch):
    run_console_examples(page.read_text(), spawn, tmp_path, monkeypatch)


@pytest.mark.parametrize("page", pages_with("pycon"))
def test_python_examples_print_what_is_shown(page, spawn, tmp_path, monkeypatch):
    run_python_examples(page.read_text(), spawn, tmp_path, monkeypatch)


@pytest.mark.parametrize("page", pages_with("sh"))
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
