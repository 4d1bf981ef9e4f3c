"""Gives an answer before the input has ended: at an interrupt, and as a followed file grows."""

from __future__ import annotations

import _thread
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from app.cli import answers, output
from app.cli.options import Style

_REDRAW_SECONDS = 0.5
_REPRINT_SECONDS = 2.0


class InsertGuard:
    """Keeps an interrupt, or a question from another thread, out of the middle of an insert."""

    def __init__(self) -> None:
        self.count = 0  # of inserts, so that a watcher can tell when to draw again
        self.lock = threading.Lock()
        self._is_changing = self._is_interrupted = False

    @contextmanager
    def inserting(self) -> Iterator[None]:
        self._is_changing = True
        try:
            with self.lock:
                yield
                self.count += 1
        finally:
            self._is_changing = False
        if self._is_interrupted:
            raise KeyboardInterrupt

    def interrupt(self, *_: Any) -> None:
        if not self._is_interrupted:  # `timeout` sends its signal twice
            self._is_interrupted = True
            if not self._is_changing:
                raise KeyboardInterrupt


@contextmanager
def watching(
    guard: InsertGuard,
    ask: Callable[[], output.Answer],
    style: Style,
    layout: answers.Layout,
    has_latest_last: bool,
) -> Iterator[None]:
    """Show the answer whenever it has changed, from a thread, since reading may wait for input."""
    is_screen = style.form == "table" and sys.stdout.isatty()
    has_ended = threading.Event()
    failures: list[Exception] = []

    def watch(draw: Callable[[output.Answer], None]) -> None:
        drawn, least = 0, _REDRAW_SECONDS if is_screen else _REPRINT_SECONDS
        pause = _REDRAW_SECONDS
        try:
            while not has_ended.wait(pause):
                if drawn != guard.count:
                    start = time.monotonic()
                    with guard.lock:
                        drawn, answer = guard.count, ask()
                    # An answer for very many groups must leave time for reading.
                    pause = max(least, 4 * (time.monotonic() - start))
                    draw(answer)
        except Exception as error:
            failures.append(error)
            _thread.interrupt_main(signal.SIGTERM)

    with _screen(layout, has_latest_last) if is_screen else _pipe(style, layout) as draw:
        thread = threading.Thread(target=watch, args=[draw], daemon=True)
        thread.start()
        try:
            yield
        finally:
            has_ended.set()
            thread.join()
            if failures:
                raise failures[0]


@contextmanager
def _pipe(style: Style, layout: answers.Layout) -> Iterator[Callable[[output.Answer], None]]:
    def draw(answer: output.Answer) -> None:
        answers.show(answer, style, layout)
        if style.form != "json":
            output.say("")

    yield draw


@contextmanager
def _screen(
    layout: answers.Layout, has_latest_last: bool
) -> Iterator[Callable[[output.Answer], None]]:
    from rich.console import Console, Group
    from rich.live import Live
    from rich.text import Text

    console, status = Console(), Text("Following. Ctrl-C ends.", style="dim")

    def draw(answer: output.Answer) -> None:
        headings, rows = answers.sheet(answer, layout, "table")
        room = max(console.height - 3, 1)
        rows = rows[-room:] if has_latest_last else rows[:room]
        live.update(Group(output.grid(headings, rows), status) if rows else status, refresh=True)

    # Notes go above the table if they share its terminal.
    with Live(
        status,
        console=console,
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=sys.stderr.isatty(),
    ) as live:
        yield draw
