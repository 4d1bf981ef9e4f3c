"""The examples in the last release's docs run on today's code, but for what the changelog lists."""

import re
import subprocess

import pytest

from benchmarks.release import LATEST
from tests.support.examples import blocks, run_console_examples, run_python_examples
from tests.support.paths import ROOT

pytestmark = pytest.mark.long

# For each page: text that an upgrade step in CHANGELOG.md changes, and what it becomes.
UPGRADE_STEPS = {}


def released_pages():
    """There are none where the history is missing, as in a source distribution."""
    if not (ROOT / ".git").exists():
        return {}
    git = ["git", "-C", str(ROOT)]
    listing = [*git, "grep", "-lE", "^```(console|pycon|python)", LATEST, "--", "*.md"]
    found = subprocess.run(listing, capture_output=True, text=True).stdout.split()
    return {
        each.partition(":")[2]: subprocess.check_output([*git, "show", each], text=True)
        for each in found
    }


PAGES = released_pages()


def pages_with(language):
    return [page for page, text in PAGES.items() if blocks(text, language)]


def upgraded(page):
    text = PAGES[page]
    for old, new in UPGRADE_STEPS.get(page, {}).items():
        assert old in text
        text = text.replace(old, new)
    return text


@pytest.mark.parametrize("page", pages_with("console"))
def test_console_examples_print_what_was_shown(page, spawn, tmp_path, monkeypatch):
    run_console_examples(upgraded(page), spawn, tmp_path, monkeypatch)


@pytest.mark.parametrize("page", pages_with("pycon"))
def test_python_examples_print_what_was_shown(page, spawn, tmp_path, monkeypatch):
    run_python_examples(upgraded(page), spawn, tmp_path, monkeypatch)


@pytest.mark.parametrize("page", pages_with("python"))
def test_the_imports_of_listings_work(page):
    """A listing is a part of a user's program, so only its imports can run here."""
    for line in re.findall(r"^(?:from|import) sketch.*", upgraded(page), re.MULTILINE):
        exec(line, {})
