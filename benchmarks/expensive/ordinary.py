"""An ordinary tenant and an operator's probes, in a process of their own.

Calls start on a schedule, whether or not earlier ones have been answered. A caller that waited for
each reply would send least just when the server is slowest, and so hide a stall.
"""

import itertools
import multiprocessing
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from multiprocessing.connection import Connection

from benchmarks.expensive.calls import Call, Line, Ports, Verdict, command, request
from benchmarks.expensive.forms import OPERATOR

TOKEN, PREFIX = "ordinary", "o:"

_TICK_SECONDS = 0.01
_MOST_AT_ONCE = 128
_KEYS = [f"key{number}" for number in range(1000)]
_LINES = "\n".join(_KEYS).encode()
_http = partial(request, TOKEN)

# Each sort of call, once in how many ticks it starts, and the call for a tick.
CALLS: dict[str, tuple[int, Callable[[int], Call]]] = {
    "HTTP query of one key": (4, lambda n: _http("GET", f"/v1/sketches/o:read/query?item={n}")),
    "HTTP insert of one key": (4, lambda n: _http("POST", "/v1/sketches/o:hits/insert", b"%d" % n)),
    "Redis `CMS.QUERY` of one item": (4, lambda n: command("CMS.QUERY", "o:read", n)),
    "Redis `PFADD` of one item": (4, lambda n: command("PFADD", "o:users", n)),
    "HTTP query of 1,000 keys": (20, lambda n: _http("POST", "/v1/sketches/o:bulk/query", _LINES)),
    "HTTP insert of 10,000 keys": (
        20,
        lambda n: _http("POST", "/v1/sketches/o:bulk/insert", b"\n".join([_LINES] * 10)),
    ),
    "Redis `BF.MADD` of 1,000 items": (20, lambda n: command("BF.MADD", "o:seen", *_KEYS)),
    "Redis `BF.MEXISTS` of 1,000 items": (20, lambda n: command("BF.MEXISTS", "o:seen", *_KEYS)),
    "HTTP create": (
        50,
        lambda n: _http("PUT", f"/v1/sketches/o:{time.time_ns()}", {"kind": "hyperloglog"}),
    ),
    "Redis create": (50, lambda n: command("CMS.INITBYDIM", f"o:r{time.time_ns()}", 100, 2)),
}
# The operator's calls, in the same form.
PROBES: dict[str, tuple[int, Callable[[int], Call]]] = {
    "`/healthz`": (20, lambda n: request(OPERATOR, "GET", "/healthz")),
    "`/readyz`": (20, lambda n: request(OPERATOR, "GET", "/readyz")),
    "`/metrics`": (50, lambda n: request(OPERATOR, "GET", "/metrics")),
}


@dataclass
class Experience:
    seconds: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    refusals: list[str] = field(default_factory=list)


class _Caller:
    def __init__(self, ports: Ports) -> None:
        self.experience = Experience()
        self._ports = ports
        self._free: dict[bool, deque[Line]] = {False: deque(), True: deque()}

    def call(self, sort: str, call: Call, due: float) -> None:
        free = self._free[bool(call.commands)]
        try:
            try:
                line = free.popleft()
            except IndexError:
                line = Line(self._ports, call, TOKEN)
            outcome = line.ask(call)
        except OSError as error:
            return self.experience.refusals.append(f"{sort}: {error!r}")
        self.experience.seconds[sort].append(time.perf_counter() - due)
        if outcome.verdict == Verdict.DONE:
            free.append(line)
        else:
            self.experience.refusals.append(f"{sort}: {outcome.text}")


def _work(ports: Ports, parent: Connection) -> None:
    caller = _Caller(ports)
    for name in ("o:read", "o:hits", "o:bulk"):
        create = _http("PUT", f"/v1/sketches/{name}", {"kind": "count_min"})
        caller.call("HTTP create", create, time.perf_counter())
    caller.experience.seconds.clear()  # A token's first create is slow, and would flatter a ratio.
    parent.send("ready")
    with ThreadPoolExecutor(_MOST_AT_ONCE) as threads:
        for tick in itertools.count():
            if parent.poll(_TICK_SECONDS):
                break
            for offset, (sort, (period, make)) in enumerate((CALLS | PROBES).items()):
                if (tick + offset) % period == 0:
                    threads.submit(caller.call, sort, make(tick), time.perf_counter())
    parent.send(caller.experience)


@contextmanager
def ordinary_tenant(ports: Ports) -> Iterator[Experience]:
    """It calls the server until the block ends, and the experience is filled in then."""
    context, experience = multiprocessing.get_context("spawn"), Experience()
    ours, theirs = context.Pipe()
    process = context.Process(target=_work, args=(ports, theirs), daemon=True)
    process.start()
    theirs.close()
    try:
        ours.recv()
        yield experience
        ours.send("stop")
        vars(experience).update(vars(ours.recv()))
    finally:
        process.kill()
        process.join()
