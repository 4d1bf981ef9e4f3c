"""How long Chromium takes to draw a year of a stream's dashboard."""

import shutil
import time
from collections.abc import Iterator
from typing import Any

from benchmarks.harness import check

HEADINGS = ["Visit", "Figures and charts, s", "Lists of groups too, s", "Target, s"]
_YEAR = 365 * 86_400
_TARGET_SECONDS = 2
_VISITS = ["First", "Second", "Third"]
_TIMEOUT_MS = 60_000
_EVERY_VIEW_HAS = """(parts) => {
    const views = [...document.querySelectorAll(".view")];
    const has = (view) => parts.every((part) => view.querySelector(part));
    return views.length > 0 && views.every(has);
}"""
_FIGURES = [".figure", ".chart", ".headline:not(:has(.live:empty))"]


def _seconds_to_draw(browser: Any, url: str) -> Iterator[float]:
    """From navigation until the figures are there, and the groups. The browser's cache is empty."""
    with browser.new_context(viewport={"width": 1280, "height": 900}) as context:
        page = context.new_page()
        began = time.perf_counter()
        page.goto(url, wait_until="commit")
        for parts in (_FIGURES, [".groups tbody tr"]):
            page.wait_for_function(_EVERY_VIEW_HAS, arg=parts, polling=20, timeout=_TIMEOUT_MS)
            yield time.perf_counter() - began
        check(page.locator("main .error").count() == 0, "a panel shows an error")
        for plot in page.locator(".chart svg").all():
            check(plot.get_attribute("data-points") == "365", "a chart lacks days")


def draw_a_year(server_url: str, stream: str) -> list[list[str]]:
    """A row for each visit. Every view of the stream must have labels and a tier of days."""
    from playwright.sync_api import sync_playwright  # It is loaded only for this part.

    check(bool(chromium := shutil.which("chromium")), "there is no chromium on PATH")
    url, rows = f"{server_url}/#/streams/{stream}?last={_YEAR}", []
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium)
        for visit in _VISITS:
            times = _seconds_to_draw(browser, url)
            cells = [f"{each:.2f}" + ", missed" * (each > _TARGET_SECONDS) for each in times]
            rows.append([visit, *cells, f"{_TARGET_SECONDS}"])
    return rows
