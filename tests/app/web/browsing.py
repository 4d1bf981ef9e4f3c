"""What the page's tests share. Each takes its `pytestmark` from here."""

import shutil

import pytest

playwright = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
expect = playwright.expect
expect.set_options(timeout=20_000)  # The page rests longer on a slow machine.
CHROMIUM = shutil.which("chromium")
pytestmark = [
    pytest.mark.long,
    pytest.mark.skipif(not CHROMIUM, reason="there is no chromium on PATH"),
]
TOKEN = "s3cret"


def visit(page, http, place, token=TOKEN):
    page.goto(f"{http.base_url.join('/')}#/{place}")
    page.get_by_label("Token", exact=True).fill(token)
    page.keyboard.press("Enter")


def panel(page, title):
    return page.locator("section", has=page.get_by_role("heading", name=title))
