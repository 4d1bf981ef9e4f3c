"""Redis clients that never resend, and an exact check of what a server kept of their commands.

A unit is one command, or one MULTI/EXEC. All senders count in the shared sketches, where each
command adds keys of its own and one mark. The marks say how many of a sender's commands were kept,
and the bytes say which. Every other sketch belongs to one sender.
"""

import itertools
import random
from typing import NamedTuple

import sketchcore
from tests.support.resp import Error, Wire, command

SHARED = [f"shared:{number}" for number in range(3)]
STYLES = ("single", "pipeline", "exec", "creating", "large", "expiring")
# Above all other weight in a cell, so that a sender's marks can be read exactly.
_MARK = 2**36
# Longer than a run, so that a TTL in days, rounded up, tells which EXPIRE set it.
DAY = 86_400
# For each family, the command that makes a sketch and the one that adds to it.
FAMILIES = {
    "shared": (("CMS.INITBYDIM", 2048, 5), "CMS.INCRBY"),
    "counts": (("CMS.INITBYDIM", 64, 3), "CMS.INCRBY"),
    "distinct": (("PFADD",), "PFADD"),
    "filter": (("BF.RESERVE", 0.01, 1000), "BF.ADD"),
    "digest": (("TDIGEST.CREATE",), "TDIGEST.ADD"),
    "top": (("TOPK.RESERVE", 3), "TOPK.ADD"),
}
_OWN = [family for family in FAMILIES if family != "shared"]


class State(NamedTuple):
    export: bytes
    days: int | None  # to live


def creation(name):
    verb, *arguments = FAMILIES[name.split(":")[0]][0]
    return verb, name, *arguments


class Model:
    """The sketches that commands should leave, each run once and in order."""

    def __init__(self, empties, states):
        self._empties = empties
        self._sketches = {name: sketchcore.from_bytes(each.export) for name, each in states.items()}
        self._days = {name: each.days for name, each in states.items()}

    def apply(self, commands):
        for verb, name, *words in commands:
            if verb == "DEL":
                del self._sketches[name], self._days[name]
            elif (verb, name, *words) == creation(name):
                self._sketches[name] = self._empties[name.split(":")[0]].copy()
                self._days[name] = None
            elif verb == "EXPIRE":
                self._days[name] = words[0] // DAY
            elif verb == "PERSIST":
                self._days[name] = None
            elif verb == "CMS.INCRBY":
                self._sketches[name].insert(words[::2], words[1::2])
            elif verb == "TOPK.INCRBY":
                for key, weight in zip(words[::2], words[1::2], strict=True):
                    self._sketches[name].insert([key], [weight])  # its list is judged at each key
            else:
                self._sketches[name].insert(words)

    def states(self):
        sketches = self._sketches.items()
        return {name: State(sketch.to_bytes(), self._days[name]) for name, sketch in sketches}


class Sender:
    def __init__(self, label, seed):
        self.label = label
        self.names = [f"{family}:{label}" for family in _OWN]
        self.units, self.acknowledged = [], 0  # on its latest connection
        self._random = random.Random(f"{seed}/{label}")
        self._numbers = itertools.count()

    def run(self, port, style, stop):
        """Send until `stop` is set or the connection breaks. Returns whether it broke."""
        try:
            with Wire(port) as wire:
                while not stop.is_set():
                    self._send(wire, self.invent(style))
        except ConnectionError:
            return True
        return False

    def _send(self, wire, units):
        self.units += units
        framed = [[("MULTI",), *unit, ("EXEC",)] if len(unit) > 1 else unit for unit in units]
        wire.socket.sendall(b"".join(command(*words) for unit in framed for words in unit))
        for unit in framed:
            replies = [wire.reply() for _ in unit]
            assert not _has_error(replies), f"{self.label} got {replies}"
            self.acknowledged += 1

    def invent(self, style):
        """The units to send before any reply is read."""
        draw = self._random
        if style == "single":
            return [[self._any()]]
        if style == "large":  # which takes a snapshot
            return [[self._marked(draw.choice([1, 300, 3000]))]]
        if style == "exec":
            return [self._transaction([self._any() for _ in range(draw.randint(1, 5))])]
        if style == "creating":
            name = draw.choice(self.names)
            return [self._transaction([("DEL", name), creation(name), self._addition(name)])]
        if style == "expiring":
            unit = [self._expiry(draw.choice(self.names))]
            return [draw.choice([unit, self._transaction(unit)]), [self._any()]]
        styles = draw.choices(["single", "exec"], [20, 1], k=draw.randint(2, 100))
        return [unit for each in styles for unit in self.invent(each)]

    def _transaction(self, commands):
        return [self._marked(), *commands, self._marked()]

    def _any(self):
        is_shared = self._random.random() < 0.6
        return self._marked() if is_shared else self._addition(self._random.choice(self.names))

    def _marked(self, keys=1):
        words = [word for _ in range(keys) for word in (self._key(), self._random.randint(1, 9))]
        return "CMS.INCRBY", self._random.choice(SHARED), self.label, _MARK, *words

    def _addition(self, name):
        verb, key = FAMILIES[name.split(":")[0]][1], self._key()
        if verb == "CMS.INCRBY":
            return verb, name, key, 3, key, -1
        if verb == "TOPK.ADD" and self._random.random() < 0.5:
            return "TOPK.INCRBY", name, key, self._random.randint(1, 99), self.label, 1
        return verb, name, self._random.randint(1, 10**6) if verb == "TDIGEST.ADD" else key

    def _expiry(self, name):
        seconds = (1 + next(self._numbers)) * DAY
        return self._random.choice([("EXPIRE", name, seconds), ("PERSIST", name)])

    def _key(self):
        return f"{self.label}-{next(self._numbers)}"


def _has_error(reply):
    return any(map(_has_error, reply)) if isinstance(reply, list) else isinstance(reply, Error)


def check(senders, empties, before, after):
    """How many units of each sender were kept. `before` and `after` are states by name."""
    assert after.keys() == before.keys(), f"names came or went: {after.keys() ^ before.keys()}"
    kept = [_kept_prefix(sender, empties, before, after) for sender in senders]
    shared = Model(empties, {name: before[name] for name in SHARED})
    for sender, count in zip(senders, kept, strict=True):
        shared.apply(words for unit in sender.units[:count] for words in unit if words[1] in SHARED)
    for name, expected in shared.states().items():
        assert after[name] == expected, f"{name} is not the sum of a prefix from each connection"
    return kept


def _marks(label, states):
    tables = [sketchcore.from_bytes(states[name].export) for name in SHARED]
    return sum(table.query(label).estimate // _MARK for table in tables)


def _kept_prefix(sender, empties, before, after):
    marks = left = _marks(sender.label, after) - _marks(sender.label, before)
    own = Model(empties, {name: before[name] for name in sender.names})
    found = {name: after[name] for name in sender.names}
    for count, unit in enumerate([[], *sender.units]):
        left -= sum(words[1] in SHARED for words in unit)
        own.apply(words for words in unit if words[1] not in SHARED)
        if count >= sender.acknowledged and left == 0 and own.states() == found:
            return count
    raise AssertionError(
        f"{sender.label} sent {len(sender.units)} units and had {sender.acknowledged} answered, "
        f"but no prefix that holds those gives its sketches, their TTLs and its {marks} marks"
    )
