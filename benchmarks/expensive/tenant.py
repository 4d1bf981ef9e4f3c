"""The expensive tenant at work.

It sends each form at the server's limits, and shrinks it until the server takes it. So every form
is shown to be legal, and is sent both just past and just within what is allowed. Then it sends the
form on many connections at once, and either hangs up or reads the replies slowly.
"""

import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass

from app.settings import Settings
from benchmarks.expensive import commands, holdings, operations
from benchmarks.expensive.calls import Call, Line, Outcome, Ports, Verdict
from benchmarks.expensive.forms import TOKEN, Form, Plan, Sizes

FORMS = [*operations.FORMS, *commands.FORMS]

_AT_ONCE = 4  # forms
_HANG_UPS, _SLOW_READERS = 16, 24  # connections that send one form
_WORTH_READING_SLOWLY = 2**19  # bytes of a reply
_SLOW_SHRINK = 32  # Running out of time takes long, so such a form gets only one more try.
_MOST_SHRINK = 2**12
_BUSY_SECONDS = 60  # for which it tries again


@dataclass
class Report:
    """How one form fared."""

    form: Form
    outcome: Outcome
    shrink: int = 1
    seconds: float = 0
    hung_up: bool = False
    read_slowly: bool = False

    @property
    def is_legal(self) -> bool:
        """A question that the server worked on until its time ran out was a valid one too."""
        return self.outcome.verdict in (Verdict.DONE, Verdict.TOO_SLOW)

    def __str__(self) -> str:
        refusal = "" if self.outcome.verdict == Verdict.DONE else self.outcome.text[:400]
        return f"{self.form} at 1/{self.shrink}, {self.seconds:.2f} s {refusal}"


class ExpensiveTenant:
    def __init__(self, ports: Ports, settings: Settings, seed: int) -> None:
        self._ports, self._settings, self._seed = ports, settings, seed
        self._reading_slowly = threading.Lock()

    def stock(self) -> None:
        for call in holdings.stock(Sizes(self._settings, self._seed)):
            if (outcome := self._insist(Plan(call))).verdict != Verdict.DONE:
                raise RuntimeError(f"{call.data[:80]!r} was refused: {outcome.text}")

    def send(self, forms: list[Form]) -> list[Report]:
        """Several go at once. Those that find the tenant's quota taken then go one at a time."""
        shuffled = random.Random(self._seed).sample(forms, len(forms))
        with ThreadPoolExecutor(_AT_ONCE) as threads:
            reports = list(threads.map(self._send, [f for f in shuffled if not f.is_last]))
        for place, report in enumerate(reports):
            if report.outcome.verdict == Verdict.BUSY:
                reports[place] = self._send(report.form, report.shrink, _BUSY_SECONDS)
        return reports + [self._send(f, 1, _BUSY_SECONDS) for f in shuffled if f.is_last]

    def _send(self, form: Form, shrink: int = 1, patience: float = 0) -> Report:
        began = time.monotonic()
        while True:
            sizes = Sizes(self._settings, self._seed, shrink, str(FORMS.index(form)))
            outcome = self._insist(plan := form.plan(sizes), patience)
            if outcome.verdict == Verdict.TOO_LARGE and shrink < _MOST_SHRINK:
                shrink *= 2
            elif outcome.verdict == Verdict.TOO_SLOW and shrink < _SLOW_SHRINK:
                shrink = _SLOW_SHRINK
            else:
                break
        report = Report(form, outcome, shrink, time.monotonic() - began)
        if outcome.size >= _WORTH_READING_SLOWLY:
            report.read_slowly = True
            self._read_slowly(plan.costly)
        elif report.is_legal and sizes.random.random() < 1 / 2:
            report.hung_up = True
            self._hang_up(plan.costly, sizes.random)
        for call in plan.after:
            self._insist(Plan(call))
        return report

    def _insist(self, plan: Plan, patience: float = _BUSY_SECONDS) -> Outcome:
        """The first refusal, or the costly call's outcome. It starts again while told to."""
        deadline = time.monotonic() + patience
        while True:
            for call in (*plan.before, plan.costly):
                with Line(self._ports, call, TOKEN) as line:
                    outcome = line.ask(call)
                if outcome.verdict != Verdict.DONE:
                    break
            if outcome.verdict != Verdict.BUSY or time.monotonic() >= deadline:
                return outcome
            time.sleep(0.2)

    def _hang_up(self, call: Call, chance: random.Random) -> None:
        """A write that has arrived whole is done all the same, so only one of those is sent."""
        is_read = call.data.startswith(b"GET") or b"SKETCH.ASK" in call.data[:32]
        with ExitStack() as lines:
            for number in range(_HANG_UPS):
                line = lines.enter_context(Line(self._ports, call, TOKEN))
                is_whole = is_read or number == 0
                line.send(call.data if is_whole else call.data[: _cut(call)])
            time.sleep(chance.uniform(0, 0.1))

    def _read_slowly(self, call: Call) -> None:
        with self._reading_slowly, ExitStack() as stack:
            lines = [
                stack.enter_context(Line(self._ports, call, TOKEN, buffer_bytes=2**12))
                for _ in range(_SLOW_READERS)
            ]
            for line in lines:
                line.send(call.data)
            for _ in range(10):
                time.sleep(0.1)
                for line in lines:
                    with suppress(BlockingIOError, ConnectionError):
                        line.socket.recv(2**10)


def _cut(call: Call) -> int:
    """Where a call is broken off: a byte before the end of its first request or command."""
    return len(call.data) // max(1, call.commands) - 1
