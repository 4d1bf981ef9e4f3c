"""The examples in the last release's docs run on today's code."""

import re
import subprocess

import pytest

from benchmarks.release import LATEST
from tests.support.examples import blocks, run_console_examples, run_python_examples
from tests.support.paths import ROOT

pytestmark = pytest.mark.long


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


@pytest.mark.parametrize("page", pages_with("console"))
def test_console_examples_print_what_was_shown(page, spawn, tmp_path, monkeypatch):
    # Three of those examples had a backslash inside single quotes, and work only on one line.
    run_console_examples(PAGES[page].replace("\\\n", ""), spawn, tmp_path, monkeypatch)


@pytest.mark.parametrize("page", pages_with("pycon"))
def test_python_examples_print_what_was_shown(page, spawn, tmp_path, monkeypatch):
    run_python_examples(PAGES[page], spawn, tmp_path, monkeypatch)


@pytest.mark.parametrize("page", pages_with("python"))
def test_the_imports_of_listings_work(page):
    """A listing is a part of a user's program, so only its imports can run here."""
    for line in re.findall(r"^(?:from|import) sketch.*", PAGES[page], re.MULTILINE):
        exec(line, {})
