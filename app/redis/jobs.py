"""Jobs, which run commands on the sketches and make their replies.

A job is one read or one write of the ledger, and holds all the names that its commands touch.
Commands on different names do not affect each other, so a job gathers its runs into steps: a step
is the runs of one command on the same names, with no other command on those names between them.
If the command takes items, one call of its function does the whole step.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from app.errors import CallerGoneError, DeadlineError, ServiceError, StorageError
from app.kernels.layout import Run
from app.ledger.buckets import BucketGoneError
from app.ledger.named import NamedSketch
from app.ledger.receipts import Reply
from app.ledger.transaction import Transaction
from app.ledger.writes import Write
from app.redis.allowance import Allowance
from app.redis.keyspace import Caller, Keyspace, MustRunAloneError, WritableKeyspace
from app.redis.parser import commands_of, one_by_one
from app.redis.replies import FLAGS, LastItemError, encode, encode_error, until_last_error
from app.redis.table import Command, ReplyShape
from sketchcore import SketchError
from sketchcore.core.work import spend

# The ledger measures work in keys counted. One call of a command's function costs about so many.
_CALL_COST = 1000
# The memory of a word once it is parsed: as an item's offsets, and as an argument's Python object.
_BYTES_AN_ITEM, _BYTES_AN_ARGUMENT = 16, 56
_SMALL_BYTES = 2**13
# These are not one command's fault.
_FAIL_THE_JOB = (StorageError, MustRunAloneError, BucketGoneError, CallerGoneError, DeadlineError)


@dataclass(slots=True)
class CheckedRun:
    """A run that its session has allowed, with its command and the names that it touches."""

    command: Command
    names: tuple[str, ...]
    run: Run


class Job(Write):
    """The ledger calls `apply` on a job that `writes`. Any other job is done with `read`."""

    names: list[str]
    writes = False
    is_shared = False  # each of its runs is from another connection
    inserted = 0  # items, for the metrics

    def __init__(self, caller: Caller, allowance: Allowance) -> None:
        self.caller, self.allowance = caller, allowance
        self.steps: list[Step] = []
        self.names, self.size = [], 0
        self._last_steps: dict[str, Step] = {}  # by name
        self._places: list[tuple[Step, int]] = []  # for each run, its step and its index there
        self._is_light, self._work = True, 0

    @property
    def keys(self) -> int | None:  # type: ignore[override]
        """The work for each name, by which the ledger decides if the event loop may do the job."""
        return self._work // (len(self.names) or 1) if self._is_light else None

    def add(self, checked: CheckedRun) -> None:
        command, names, run = checked.command, checked.names, checked.run
        step = self._last_steps.get(names[0]) if len(names) == 1 else None
        if not (step and step.command is command and step.names == names):
            step = self._begin_step(command, names)
        self._places.append((step, len(step.runs)))
        step.runs.append(run)
        step.count += (count := run.commands)
        self.size += len(run.data) // 2  # about half of the bytes are the protocol's framing
        self._work += count * (_CALL_COST if command.run else (run.words - 2) * command.item_cost)

    def _begin_step(self, command: Command, names: tuple[str, ...]) -> "Step":
        step, last_steps = Step(command, names), self._last_steps
        self.steps.append(step)
        for name in names:
            if name in last_steps:
                self._work += _CALL_COST
            else:
                self.names.append(name)
            last_steps[name] = step
        self.writes |= command.writes
        self.alone |= command.alone
        self._is_light &= command.is_light
        return step

    def runs(self) -> list[CheckedRun]:
        return [CheckedRun(step.command, step.names, step.runs[at]) for step, at in self._places]

    def replies(self, failure: Exception | None) -> list[bytes]:
        """The replies to each run, in the order in which the runs were added."""
        if failure is None:
            return [step.replies[at] for step, at in self._places]
        error = encode_error(failure)
        return [error * step.runs[at].commands for step, at in self._places]

    def apply(self, transaction: Transaction) -> Reply:
        keyspace = WritableKeyspace(self.caller, transaction, self.alone)
        for name in self.names:
            named = transaction.peek(name)
            if named and keyspace.settings.upstream:
                # At a site, opening a sketch may change it. If that happened within a command
                # that was then refused, the command would seem to have been half applied.
                transaction.edit(name)
            if named and named.expires_at and keyspace.is_past_deadline(named):
                keyspace.drop(name)
        keyspace.emptied.clear()  # Those expired, so no caller dropped them.
        self._perform(keyspace)
        self.inserted = keyspace.inserted
        return {}

    def read(self, found: Mapping[str, NamedSketch]) -> None:
        self._perform(Keyspace(self.caller, found))

    def _perform(self, keyspace: Keyspace) -> None:
        working_bytes = self._working_bytes() if self.size > _SMALL_BYTES else 0
        self.allowance.begin(2 * self.size, working_bytes)
        for step in self.steps:
            step.perform(keyspace, self.allowance, self.is_shared)
            if self.alone and isinstance(keyspace, WritableKeyspace):
                step.emptied, keyspace.emptied = keyspace.emptied, []

    def _working_bytes(self) -> int:
        """The steps are done one at a time, so this is what the largest needs."""
        return max(
            sum([run.words * run.commands for run in step.runs])
            * (_BYTES_AN_ITEM if step.command.run_items else _BYTES_AN_ARGUMENT)
            for step in self.steps
        )


class Step:
    __slots__ = ("command", "count", "emptied", "errors", "names", "replies", "runs")

    def __init__(self, command: Command, names: tuple[str, ...]) -> None:
        self.command, self.names = command, names
        self.runs: list[Run] = []
        self.replies: list[bytes] = []  # for each run
        self.emptied: Sequence[str] = ()  # the names that it dropped or reset
        self.count = self.errors = 0  # how many commands it has, and how many were refused

    def perform(self, keyspace: Keyspace, allowance: Allowance, is_shared: bool) -> None:
        """Fill `replies`.

        A refused command gets an error as its reply. This raises only if the whole job must fail.
        """
        self.errors = 0
        if self.command.run_items:
            writes = self.command.writes
            if writes or not (refusal := allowance.refusal()):
                self.replies = self._all_at_once(keyspace, self.runs)
                refusal = allowance.keep(sum(map(len, self.replies)), is_owed=writes)
            if refusal:
                self.errors = self.count
                self.replies = [encode_error(refusal) * run.commands for run in self.runs]
            return
        self.replies = []
        # Connections that send the same read share one reply, which takes room only once.
        answered: dict[bytes, bytes] = {}
        for run in self.runs:
            if (reply := answered.get(run.data)) is None:
                errors, reply = self.errors, self._each_command(keyspace, run, allowance)
                if is_shared and not self.command.writes and errors == self.errors:
                    answered[run.data] = reply
            self.replies.append(reply)

    def _each_command(self, keyspace: Keyspace, run: Run, allowance: Allowance) -> bytes:
        function, writes, replies = self.command.run, self.command.writes, []
        for _, *arguments in commands_of(run.data):
            refusal = None if writes else allowance.refusal()
            reply = refusal or self._outcome_of(function, keyspace, *arguments)
            encoded = encode(reply, keyspace.protocol)
            if refusal := allowance.keep(len(encoded), is_owed=writes):
                reply, encoded = refusal, encode_error(refusal)
            self.errors += isinstance(reply, Exception)
            replies.append(encoded)
        return b"".join(replies)

    def _all_at_once(self, keyspace: Keyspace, runs: Sequence[Run]) -> list[bytes]:
        first = runs[0]
        data = first.data if len(runs) == 1 else b"".join([run.data for run in runs])
        found = self._outcome_of(self.command.run_items, keyspace, first.key, data)
        if not isinstance(found, Exception):
            return _replies(self.command, runs, found, keyspace.protocol)
        # Halving finds the bad command, which then fails alone, while the others stay in batches.
        if len(runs) > 1:
            half = len(runs) // 2
            replies = self._all_at_once(keyspace, runs[:half])
            return replies + self._all_at_once(keyspace, runs[half:])
        if first.commands > 1:
            return [b"".join(self._all_at_once(keyspace, one_by_one(first)))]
        self.errors += 1
        return [encode_error(found)]

    def _outcome_of(self, function: Any, keyspace: Keyspace, *arguments: bytes) -> Any:
        """The function's result or its refusal. A refusal after a change fails the whole job."""
        transaction = keyspace.transaction if type(keyspace) is WritableKeyspace else None
        before = transaction and transaction.steps_on(self.names)
        spend()
        try:
            return function(keyspace, *arguments)
        except _FAIL_THE_JOB:
            raise
        except (SketchError, ServiceError) as refusal:
            if transaction and transaction.steps_on(self.names) != before:
                raise
            return refusal.with_traceback(None)


def _replies(command: Command, runs: Sequence[Run], found: Any, protocol: int) -> list[bytes]:
    """Share out the items' results, `found`, as the replies to each run.

    A run's replies are made by filling in one template, so there is no loop over its commands.
    """
    shape, words_an_item = command.reply_shape, command.words.step
    if shape is ReplyShape.OK:
        return [b"+OK\r\n" * run.commands for run in runs]
    if not isinstance(found, np.ndarray):
        if shape is ReplyShape.ARRAY and LastItemError in map(type, found):
            return _replies_cut_short(runs, words_an_item, iter(found), protocol)
        cell, values = b"%b", [encode(each, protocol) for each in found]
    elif found.itemsize == 1:
        return _replies_of_flags(shape, runs, found.tobytes(), protocol)
    else:
        cell, values = b":%d\r\n", found.tolist()
    if len(values) == len(runs):  # each run is one command with one item
        template = b"*1\r\n" + cell if shape is ReplyShape.ARRAY else cell
        return [template % value for value in values]
    replies, at = [], 0
    for run in runs:
        items = (run.words - 2) // words_an_item
        template = b"*%d\r\n" % items + cell * items if shape is ReplyShape.ARRAY else cell
        end = at + items * run.commands
        replies.append(template * run.commands % tuple(values[at:end]))
        at = end
    return replies


def _replies_of_flags(
    shape: ReplyShape, runs: Sequence[Run], flags: bytes, protocol: int
) -> list[bytes]:
    """`flags` has a byte, 0 or 1, for each item."""
    no, yes = FLAGS[2 if shape is ReplyShape.ANY else protocol]
    if len(flags) == len(runs):  # each run is one command with one item
        head = b"*1\r\n" if shape is ReplyShape.ARRAY else b""
        return list(map((head + no, head + yes).__getitem__, flags))
    replies, at = [], 0
    for run in runs:
        items = run.words - 2
        part = flags[at : at + items * run.commands]
        at += len(part)
        if shape is ReplyShape.ARRAY:
            head = b"*%d\r\n" % items
            part = b"".join([head + part[s : s + items] for s in range(0, len(part), items)])
        elif items > 1:
            part = bytes([1 in part[s : s + items] for s in range(0, len(part), items)])
        replies.append(part.replace(b"\0", no).replace(b"\1", yes))
    return replies


def _replies_cut_short(
    runs: Sequence[Run], words_an_item: int, found: Iterator[Any], protocol: int
) -> list[bytes]:
    """Each command's array ends at its first `LastItemError`."""
    replies = []
    for run in runs:
        items = (run.words - 2) // words_an_item
        arrays = [list(islice(found, items)) for _ in range(run.commands)]
        replies.append(b"".join([encode(until_last_error(each), protocol) for each in arrays]))
    return replies
