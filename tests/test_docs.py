"""The examples in the README and docs run, and print what the pages say."""

import re

import pytest

from tests.support.examples import blocks, run_console_examples, run_python_examples
from tests.support.paths import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]


def pages_with(language):
    marks = {page: pytest.mark.long for page in PAGES[1:] if language == "console"}
    return [
        pytest.param(page, id=page.name, marks=marks.get(page, ()))
        for page in PAGES
        if blocks(page.read_text(), language)
    ]


@pytest.mark.parametrize("page", pages_with("console"))
def test_console_examples_print_what_is_shown(page, spawn, tmp_path, monkeypatch):
    run_console_examples(page.read_text(), spawn, tmp_path, monkeypatch)


@pytest.mark.parametrize("page", pages_with("pycon"))
def test_python_examples_print_what_is_shown(page, spawn, tmp_path, monkeypatch):
    run_python_examples(page.read_text(), spawn, tmp_path, monkeypatch)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text()):
        path, _, anchor = target.partition("#")
        linked = page.parent / path if path else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_source_that_a_page_names_exists(page):
    text = page.read_text()
    for path in re.findall(r"`((?:app|sketchcore|benchmarks|tests)/[\w/.]*)`", text):
        assert (ROOT / path).exists(), path
    for names, path in re.findall(r"((?:`[\w.]+`(?: or )?)+)\s+in\s+`([\w/]+/\w+\.py)`", text):
        for name in re.findall(r"\w+(?=[.`])", names):
            assert re.search(rf"(def|class) {name}\b", (ROOT / path).read_text()), (name, path)
