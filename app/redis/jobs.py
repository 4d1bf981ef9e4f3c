"""A job is steps that hold their names together: one read, or one write of the ledger."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from time import perf_counter
from typing import Any

import numpy as np

from app.errors import ServiceError, StorageError
from app.ledger.named import NamedSketch
from app.ledger.receipts import Reply
from app.ledger.transaction import Transaction
from app.ledger.writes import Write
from app.redis.keyspace import Caller, Editing, ExpiredError, Keyspace
from app.redis.parser import Run, commands_of, run_of
from app.redis.replies import FLAGS, LastError, encode, encode_error, until_last_error
from app.redis.table import Command, Items
from sketchcore import SketchError, TooLargeError


class Step:
    __slots__ = ("command", "count", "errors", "names", "replies", "runs")

    def __init__(self, command: Command, names: tuple[str, ...]) -> None:
        self.command, self.names = command, names
        self.runs: list[Run] = []
        self.replies: list[bytes] = []  # for each run
        self.count = self.errors = 0  # of commands

    def perform(self, keyspace: Keyspace, room: int, is_shared: bool) -> int:
        """Gives the `room` that is left for replies. It raises only if nothing may be committed."""
        self.errors = 0
        if self.command.run_items:
            self.replies = self._of_items(keyspace, self.runs)
            return room
        self.replies = []
        # Connections that ask the same share one reply, which takes room only once.
        answered: dict[bytes, bytes] = {}
        for run in self.runs:
            if (reply := answered.get(run[4])) is None:
                errors, reply = self.errors, self._one_by_one(keyspace, run, room)
                room -= len(reply)
                if is_shared and not self.command.writes and errors == self.errors:
                    answered[run[4]] = reply
            self.replies.append(reply)
        return room

    def _one_by_one(self, keyspace: Keyspace, run: Run, room: int) -> bytes:
        function, replies = self.command.run, []
        assert function
        for _, *arguments in commands_of(run[4]):
            if room < 0 and not self.command.writes:
                function = _refuse_to_reply
            reply = self._outcome_of(function, keyspace, *arguments)
            self.errors += isinstance(reply, Exception)
            replies.append(encode(reply, keyspace.protocol))
            room -= len(replies[-1])
        return b"".join(replies)

    def _of_items(self, keyspace: Keyspace, runs: Sequence[Run]) -> list[bytes]:
        _, key, _, count, data = runs[0]
        if len(runs) > 1:
            data = b"".join([run[4] for run in runs])
        found = self._outcome_of(self.command.run_items, keyspace, key, data)
        if not isinstance(found, Exception):
            return _replies(self.command, runs, found, keyspace.protocol)
        # So that one mistake fails only its own command, and the others still go together.
        if len(runs) > 1:
            half = len(runs) // 2
            return self._of_items(keyspace, runs[:half]) + self._of_items(keyspace, runs[half:])
        if count > 1:
            return [b"".join(self._of_items(keyspace, list(map(run_of, commands_of(data)))))]
        self.errors += 1
        return [encode_error(found)]

    def _outcome_of(self, function: Any, keyspace: Keyspace, *arguments: bytes) -> Any:
        transaction = keyspace.transaction if type(keyspace) is Editing else None
        before = transaction and transaction.steps_on(self.names)
        try:
            return function(keyspace, *arguments)
        except (StorageError, ExpiredError):
            raise
        except (SketchError, ServiceError) as refusal:
            if transaction and transaction.steps_on(self.names) != before:
                raise
            return refusal.with_traceback(None)


def _refuse_to_reply(keyspace: Keyspace, *arguments: bytes) -> None:
    raise TooLargeError(
        "the replies to these commands together pass the server's max_body_bytes, "
        f"{keyspace.settings.max_body_bytes:,}; send fewer at once"
    )


def _replies(command: Command, runs: Sequence[Run], found: Any, protocol: int) -> list[bytes]:
    """Each run's replies are one formatting of a template, whatever their number."""
    shape, stride = command.items, command.words.step
    if shape is Items.OK:
        return [b"+OK\r\n" * run[3] for run in runs]
    if not isinstance(found, np.ndarray):
        if shape is Items.ARRAY and LastError in map(type, found):
            return _cut_short(runs, stride, iter(found), protocol)
        cell, values = b"%b", [encode(each, protocol) for each in found]
    elif found.itemsize == 1:
        return _of_flags(shape, runs, found.tobytes(), protocol)
    else:
        cell, values = b":%d\r\n", found.tolist()
    if len(values) == len(runs):  # one item each
        template = b"*1\r\n" + cell if shape is Items.ARRAY else cell
        return [template % value for value in values]
    replies, at = [], 0
    for _, _, words, count, _ in runs:
        each = (words - 2) // stride
        template = b"*%d\r\n" % each + cell * each if shape is Items.ARRAY else cell
        replies.append(template * count % tuple(values[at : (at := at + each * count)]))
    return replies


def _of_flags(shape: Items, runs: Sequence[Run], flags: bytes, protocol: int) -> list[bytes]:
    """`flags` has a byte, 0 or 1, for each item."""
    no, yes = FLAGS[2 if shape is Items.ANY else protocol]
    if len(flags) == len(runs):
        head = b"*1\r\n" if shape is Items.ARRAY else b""
        return list(map((head + no, head + yes).__getitem__, flags))
    replies, at = [], 0
    for _, _, words, count, _ in runs:
        each = words - 2
        part = flags[at : (at := at + each * count)]
        if shape is Items.ARRAY:
            head = b"*%d\r\n" % each
            part = b"".join([head + part[s : s + each] for s in range(0, len(part), each)])
        elif each > 1:
            part = bytes([1 in part[s : s + each] for s in range(0, len(part), each)])
        replies.append(part.replace(b"\0", no).replace(b"\1", yes))
    return replies


def _cut_short(
    runs: Sequence[Run], stride: int, found: Iterator[Any], protocol: int
) -> list[bytes]:
    replies = []
    for _, _, words, count, _ in runs:
        arrays = [list(islice(found, (words - 2) // stride)) for _ in range(count)]
        replies.append(b"".join([encode(until_last_error(each), protocol) for each in arrays]))
    return replies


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
