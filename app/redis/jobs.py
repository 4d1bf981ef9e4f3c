"""A job is steps that hold their names together: one read, or one write of the ledger."""

from collections.abc import Mapping
from time import perf_counter

from app.ledger.named import NamedSketch
from app.ledger.receipts import Reply
from app.ledger.transaction import Transaction
from app.ledger.writes import Write
from app.redis.keyspace import Caller, Editing, Keyspace
from app.redis.parser import Run
from app.redis.replies import encode_error
from app.redis.steps import Step
from app.redis.table import Command

# A command that has been checked, with the names that it touches.
Call = tuple[Command, tuple[str, ...], Run]

# What a call of a command's function costs, in keys counted.
_CALL_COST = 1000


class Job(Write):
    """Commands on different names commute, so each name's are joined into few steps."""

    names: list[str]
    writes = is_shared = False
    inserted = 0

    def __init__(self, caller: Caller) -> None:
        self.caller, self.began = caller, perf_counter()
        self.steps: list[Step] = []
        self.latest: dict[str, Step] = {}  # for each name
        self.names, self.size = [], 0
        self._places: list[tuple[Step, int]] = []
        self._is_light, self._work = True, 0

    @property
    def keys(self) -> int | None:  # type: ignore[override]
        return self._work // (len(self.names) or 1) if self._is_light else None

    def add(self, call: Call) -> None:
        command, names, run = call
        step = self.latest.get(names[0]) if len(names) == 1 else None
        if not (step and step.command is command and step.names == names):
            step = self._begin(command, names)
        self._places.append((step, len(step.runs)))
        step.runs.append(run)
        _, _, words, count, data = run
        step.count += count
        self.size += len(data) // 2  # about half is framing
        self._work += count * (_CALL_COST if command.run else (words - 2) * command.item_cost)

    def _begin(self, command: Command, names: tuple[str, ...]) -> Step:
        step, latest = Step(command, names), self.latest
        self.steps.append(step)
        for name in names:
            if name in latest:
                self._work += _CALL_COST
            else:
                self.names.append(name)
            latest[name] = step
        self.writes |= command.writes
        self.alone |= command.alone
        self._is_light &= command.is_light
        return step

    def calls(self) -> list[Call]:
        return [(step.command, step.names, step.runs[place]) for step, place in self._places]

    def replies(self, failure: Exception | None) -> list[bytes]:
        """For each run, in the order in which they were added."""
        if failure is None:
            return [step.replies[place] for step, place in self._places]
        error = encode_error(failure)
        return [error * step.runs[place][3] for step, place in self._places]

    def apply(self, transaction: Transaction) -> Reply:
        keyspace = Editing(self.caller, transaction, self.alone)
        for name in self.names:
            named = transaction.peek(name)
            if named and keyspace.settings.upstream:
                transaction.edit(name)  # opening may change it, which is no command's doing
            if named and named.expires_at and Keyspace.has_expired(keyspace, named):
                keyspace.drop(name)
        self._perform(keyspace)
        self.inserted = keyspace.inserted
        return {}

    def read(self, found: Mapping[str, NamedSketch]) -> None:
        self._perform(Keyspace(self.caller, found))

    def _perform(self, keyspace: Keyspace) -> None:
        room = self.caller.settings.max_body_bytes
        for step in self.steps:
            room = step.perform(keyspace, room, self.is_shared)
