"""What a form is: one expensive way to use an operation or a command, in a size that can shrink."""

import random
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from app.settings import Settings
from benchmarks.expensive.calls import Call, request

TOKEN, PREFIX = "expensive", "x:"
OPERATOR = "operator"  # the token for what a prefix rules out, such as a backup


class Sizes:
    """The server's limits, each divided by `shrink`, and seeded data to fill them with."""

    def __init__(self, settings: Settings, seed: int, shrink: int = 1, scratch: str = "") -> None:
        self.settings = settings
        self.scratch = f"{PREFIX}scratch:{scratch}"  # a name that only this form uses
        self.random = random.Random(f"{seed} {scratch}")
        self.shrink = shrink
        self.body = self.part(settings.max_body_bytes - 2**12)
        self.sketch = self.part(settings.max_sketch_bytes - 2**12)
        self.keys = self.part(min(settings.max_keys, settings.max_body_bytes // 7 - 2**10))
        self.query_keys = self.part(settings.max_query_keys)
        self.json_values = self.part(settings.max_json_values - 100)
        self.writes = self.part(settings.max_batch_writes)
        self.work = self.part(settings.max_work)

    def part(self, most: int) -> int:
        return max(1, most // self.shrink)

    def lines(self, count: int, width: int = 6) -> bytes:
        """Random keys of an even width, one a line."""
        return self.random.randbytes(count * width // 2).hex("\n", width // 2).encode()

    def words(self, count: int, width: int = 6) -> list[str]:
        return self.lines(count, width).decode().split()

    def numbers(self, count: int) -> list[int]:
        return self.random.choices(range(1, 10**6), k=count)


class Plan(NamedTuple):
    costly: Call
    before: Sequence[Call] = ()  # These must work whatever an earlier try has left behind.
    after: Sequence[Call] = ()


Make = Callable[[Sizes], Plan | Call]


class Form(NamedTuple):
    subject: str  # an operation's method and path, or a command's verb
    name: str
    make: Make
    is_last: bool = False  # It removes what the other forms need.

    def __str__(self) -> str:
        return f"{self.subject} ({self.name})"

    def plan(self, sizes: Sizes) -> Plan:
        made = self.make(sizes)
        return made if isinstance(made, Plan) else Plan(made)


class Forms(list[Form]):
    def of(self, subject: str, is_last: bool = False) -> Callable[[Make], Make]:
        """A decorator. The function's name says what makes the form expensive."""

        def add(make: Make) -> Make:
            self.append(Form(subject, make.__name__.strip("_").replace("_", " "), make, is_last))
            return make

        return add


def http(method: str, path: str, body: Any = b"", **headers: str) -> Call:
    return request(TOKEN, method, f"/v1/{path}", body, None, **headers)


def dropping(path: str) -> Call:
    return request(TOKEN, "DELETE", f"/v1/{path}", harmless="not_found")


def on_scratch(path: str, costly: Call, *before: Call) -> Plan:
    """A plan that starts without the sketch or stream at this path, and drops it at the end."""
    return Plan(costly, [dropping(path), *before], [dropping(path)])
