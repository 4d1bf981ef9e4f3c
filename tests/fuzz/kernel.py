"""Records the kernel calls that real use makes, then replays them as they were and damaged.

As they were, the kernel must agree with its twin. Damaged, it may refuse or give any result, but
must stay within its buffers and come to an end.
"""

from collections import defaultdict
from itertools import product
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np

import sketchcore
from app import kernels as app_kernels
from sketchcore import kernels
from sketchcore.core.keys import Batch
from sketchcore.kernels import summary_layout as layout
from tests.fuzz.commands import use_command_kernels
from tests.fuzz.decoder import ask_everything
from tests.fuzz.mutations import other_integer, overwritten
from tests.support.history import MemoryStore
from tests.support.json_texts import use_json_kernels
from tests.support.kinds import SHAPES, fit, stream, takes_numbers
from tests.support.labelled import LABELLED, filled

OUTCOMES = {"equal to the twin", "damaged and refused", "damaged and run"}
CALLS_PER_FUNCTION = 6
DAMAGES_PER_CALL = 40
LARGEST_CALL = 2**18


def _copied(value):
    if isinstance(value, memoryview):
        return bytes(value)
    return value.copy() if isinstance(value, np.ndarray | list | bytearray) else value


def _is_buffer(value):
    return isinstance(value, np.ndarray | bytes | bytearray | memoryview)


def _bytes_of(value):
    return value.tobytes() if isinstance(value, np.ndarray) else bytes(value)


def _unaligned(numbers):
    """As np.frombuffer gives them from an odd place in a file."""
    return np.frombuffer(b"\0" + np.array(numbers, np.int64).tobytes(), np.int64, offset=1)


def _use_every_kind(chance):
    for spec in SHAPES.values():
        sketch = sketchcore.create(spec)
        for _ in range(2):  # a small sketch has kernels of its own
            sketch.insert(
                fit(sketch, [b"%d" % chance.randrange(40) for _ in range(chance.randrange(1, 20))])
            )
        # Lengths fall on both sides of the kernel's vectors and blocks.
        keys, weights = stream(chance.randrange(1000), chance.choice([0, 26, 27, 250, 506, 507]))
        keys += [chance.randbytes(chance.randrange(25)) for _ in range(chance.choice([0, 0, 70]))]
        weights += [chance.getrandbits(chance.randrange(40)) for _ in keys[len(weights) :]]
        keys = fit(sketch, keys)
        sketch.insert(keys, chance.choice([None, weights, _unaligned(weights)]))
        sketch.insert(_unaligned([chance.getrandbits(63) >> shift for shift in range(0, 64, 3)]))
        sketch.insert([*fit(sketch, ["text", "naïve"]), -(2**63), 2**64 - 1, *keys[::3]])
        line = b"k%d"
        if takes_numbers(sketch):
            line = chance.choice(
                [b" %d.5\t", b"-0.1234567890123456%d", b"1." + b"7" * 900 + b"e%d"]
            )
        lines = [chance.choice([b"", b" \t", line % n]) for n in range(chance.randrange(200))]
        sketch.insert_lines(chance.choice([b"\n", b"\r\n", b"\r"]).join(lines))
        sketch.merge(sketchcore.from_bytes(sketch.to_bytes()))
        if sketch.linear:
            sketch.delete(keys[:9])
        ask_everything(sketch)
        sketch.insert(fit(sketch, [chance.randbytes(4) for _ in range(9)]))
        if isinstance(sketch, sketchcore.MisraGries | sketchcore.SpaceSaving):
            sketch.second_pass().insert(keys)


def _use_labels(chance):
    for spec in LABELLED.values():
        sketch = filled(spec, chance.randrange(1000), chance.randrange(1000))
        sketch.merge(sketchcore.from_bytes(sketch.to_bytes()), -1 if sketch.linear else 1)
        ask_everything(sketch)


def _use_previews(chance, width):
    distinct = sketchcore.HyperLogLog(precision=chance.choice([4, 10]))
    tracked = sketchcore.CountMin(width=width, depth=3, track=chance.choice([1, 9]))
    for size in (3, 70, 9, 600):
        batch = Batch.of([chance.randrange(900) for _ in range(size)])
        distinct.changed_by(batch)
        distinct.insert(batch)
        weights = chance.choices([0, 1, 5, -1, -5, 2**62, -(2**62)], k=size)
        tracked.running_counts(Batch.of(batch, weights), chance.choice([9, 2**63 - 1]))
        tracked.displaced_by(batch)
        tracked.insert_in_order(batch)
        tracked.listed(batch)
        tracked.delete(batch.select(slice(2)), 9)


def _cut_columns(chance):
    for width, quoted in product((1, 2, 5), (False, True)):
        forms = [b"%b", b'"%b"', b'"%b,"""'] if quoted else [b"%b"]
        rows = [
            [chance.choice(forms) % (b"x" * chance.randrange(70)) for _ in range(width)]
            for _ in range(9)
        ]
        text = b"".join(b",".join(row) + b"\n" for row in rows)
        room = np.zeros(len(text), np.uint8), np.zeros(len(text) // width + 1, np.int32)
        app_kernels.active.cut_column(text, ord(","), width, chance.randrange(width), *room, quoted)
        app_kernels.active.count_line_ends(bytes(chance.choices(b"a\r\n", k=chance.randrange(600))))


def _split_fields(chance):
    for _ in range(CALLS_PER_FUNCTION):
        text = bytes(chance.choices(b'ab=" \t,\\', k=chance.randrange(300)))
        edges = sorted(chance.choices(range(len(text) + 1), k=2 * chance.randrange(9)))
        spans = np.array(edges, np.uint32).reshape(-1, 2)
        out, firsts = np.zeros((len(text) + 10, 2), np.uint32), np.zeros(len(spans) + 1, np.int64)
        how = chance.choice([-1, ord(",")]), chance.random() < 0.5, chance.choice([1, 5, 2**31])
        app_kernels.active.split_fields(text, spans, *how, out, firsts)
        shape = chance.choice([b"\0 \0", b'\0="\0"', b"\0,\0"])
        app_kernels.active.match_fields(text, spans, shape, np.zeros((2, len(spans), 2), np.uint32))


def _use_closed_buckets(chance):
    """Some groups are lists, and the largest is a sketch."""
    spec = {"kind": "hyperloglog", "labels": ["page"], "window": {"tiers": ["2x1d"]}}
    for rows in (5, 300, 6000):
        window = sketchcore.create(spec | {"precision": chance.choice([6, 10, 14])})
        pages = [f"/{int(chance.paretovariate(1))}" for _ in range(rows)]
        window.insert([str(chance.random()) for _ in pages], labels={"page": pages})
        window.close_all(MemoryStore())
        window.by("page").distinct()
        window.where(page="/2").distinct()


def _use_the_library(chance):
    _use_closed_buckets(chance)
    _use_every_kind(chance)
    _use_labels(chance)
    for width in (chance.choice([3, 50]), 128):  # only a wide table scores its keys
        _use_previews(chance, width)


def _use_the_server(chance):
    use_json_kernels(app_kernels.active, chance)
    _split_fields(chance)
    _cut_columns(chance)
    use_command_kernels(chance)
    for size in (3, 70, 9, 600):
        app_kernels.active.encode_lengths(Batch.of(chance.choices(["", "a" * 70], k=size)).spans)


def _record(chance, package, use):
    """An even sample of each function's calls, with the arguments as they were before it."""
    native = package.active
    calls, seen = defaultdict(list), defaultdict(int)

    def recorder(name):
        def call(*arguments):
            size = sum(memoryview(value).nbytes for value in arguments if _is_buffer(value))
            if size <= LARGEST_CALL or not calls[name]:
                seen[name] += 1
                at = seen[name] - 1
                at = at if at < CALLS_PER_FUNCTION else chance.randrange(seen[name])
                if at < CALLS_PER_FUNCTION:
                    calls[name][at : at + 1] = [[_copied(value) for value in arguments]]
            return getattr(native, name)(*arguments)

        return call

    recorders = {name: recorder(name) for name in package.twin.__all__}
    with patch.object(package, "active", SimpleNamespace(**recorders)):
        use(chance)
    return calls


def _listed(state, entries, index, heap, arena, *_):
    """A summary's contents, since the two kernels may lay them out differently."""
    floor = int(state[layout.FLOOR])
    return floor, sorted(
        (head[:length] if length <= layout.INLINE_KEY else bytes(arena[at:][:length]), count, error)
        for count, error, head, at, length, _ in entries[: state[layout.USED]].tolist()
        if count > floor
    )


def _effect(module, name, recorded):
    arguments = [_copied(value) for value in recorded]
    result = getattr(module, name)(*arguments)
    if name == "summary_add":
        return result, _listed(*arguments)
    if name == "drop_blank_lines":  # what follows the kept entries is left undefined
        arguments[1] = arguments[1][:result]
    if name == "cut_column":
        arguments[4] = arguments[4][: arguments[5][result]]
    if name == "raise_levels":
        arguments[0] = arguments[0][:result]
    if name == "lists_add":
        arguments[-1] = arguments[-1][: result[0]]
    if name == "morris_merge":  # the other side's counters are scratch space
        del arguments[1]
    return result, [_bytes_of(value) if _is_buffer(value) else value for value in arguments]


def _damaged(chance, value):
    if _is_buffer(value):
        data = _bytes_of(value)
        if chance.random() < 0.6:
            return overwritten(chance, data)
        size, step = len(data), chance.choice([1, 4, 8, 16, 24, 48])
        size = chance.choice([0, step, max(size - step, 0), size + step, size // 2, size * 2])
        return (data * 2).ljust(size, b"\xff")[:size]
    if isinstance(value, int):
        return other_integer(chance, value)
    if isinstance(value, list):
        return chance.choice([[], value[1:], value * 2, [*value[1:], None], [0.5] * len(value)])
    return chance.choice([None, b"", chance.randbytes(8), lambda *_: None])


def _isolated(value):
    """In an allocation of its exact size: bytes have a spare one, which would hide an overrun."""
    if _is_buffer(value):
        return np.frombuffer(_bytes_of(value), np.uint8).copy()
    return _copied(value)


def fuzz(run):
    _fuzz_package(run, kernels, _use_the_library)
    _fuzz_package(run, app_kernels, _use_the_server)


def _fuzz_package(run, package, use):
    chance, native, twin = run.chance, package.active, package.twin
    run.begin(f"ordinary use of {package.__name__}")
    exported = {name for name in dir(native) if name[0] != "_"}
    exported -= {"instructions", "use_instructions"}
    assert set(twin.__all__) == exported, "each function needs a twin"
    calls = _record(chance, package, use)
    assert set(calls) == exported, f"{use.__name__} never reaches {exported - set(calls)}"
    for name in sorted(calls):
        for recorded in calls[name]:
            run.begin(f"{name} with valid arguments")
            assert _effect(native, name, recorded) == _effect(twin, name, recorded)
            getattr(native, name)(*map(_isolated, recorded))
            run.outcomes["equal to the twin"] += 1
            run.begin(f"{name} with damaged arguments")
            for _ in range(DAMAGES_PER_CALL):
                arguments = list(recorded)
                for at in chance.choices(range(len(arguments)), k=chance.choice([1, 1, 2, 3])):
                    arguments[at] = _damaged(chance, arguments[at])
                try:
                    getattr(native, name)(*map(_isolated, arguments))
                except (ValueError, TypeError, OverflowError):
                    run.outcomes["damaged and refused"] += 1
                else:
                    run.outcomes["damaged and run"] += 1
