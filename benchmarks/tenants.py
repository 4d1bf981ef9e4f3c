"""What an expensive tenant costs an ordinary one, as a multiple of its p99 on an idle server."""

import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.expensive.calls import Ports
from benchmarks.expensive.ordinary import CALLS, PROBES, ordinary_tenant
from benchmarks.expensive.server import allowed_megabytes, scaled_down, server_with
from benchmarks.expensive.tenant import FORMS, ExpensiveTenant
from benchmarks.harness import check, print_table
from benchmarks.wire import resident_megabytes

_DIVISOR = 32  # of the default limits
_IDLE_SECONDS = 30


def _row(call: str, idle: list[float], beside: list[float]) -> list[str]:
    (_, before), (median, after) = (
        1000 * np.quantile(each, [0.5, 0.99]) for each in (idle, beside)
    )
    times = [f"{each:.1f}" for each in (before, median, after, 1000 * max(beside))]
    return [call, *times, f"{after / before:.1f}"]


def run(words: list[str]) -> None:
    settings = scaled_down(_DIVISOR)
    with tempfile.TemporaryDirectory() as root, server_with(settings, Path(root) / "d") as server:
        ports = Ports(server.port, server.redis_port)
        with ordinary_tenant(ports) as idle:
            time.sleep(_IDLE_SECONDS)
        expensive = ExpensiveTenant(ports, settings, seed=1)
        expensive.stock()
        with ordinary_tenant(ports) as beside:
            reports = expensive.send(FORMS)
        peak = resident_megabytes(server.pid, peak=True)
    for report in reports:
        check(report.is_legal, str(report))
    check(not (refusals := idle.refusals + beside.refusals), f"refusals, such as {refusals[:1]}")

    every = [[s for call in CALLS for s in each.seconds[call]] for each in (idle, beside)]
    rows = [_row(call, idle.seconds[call], beside.seconds[call]) for call in CALLS | PROBES]
    headings = ["Call", "Idle p99, ms", "Median, ms", "p99, ms", "Longest, ms", "Ratio"]
    print_table(
        "Beside an expensive tenant", headings, [_row("All the tenant's calls", *every), *rows]
    )
    print(f"\nAt most {peak:.0f} MB were resident, of {allowed_megabytes(settings):.0f} allowed.")
