"""Records that are read and posted to a real server, with no broker."""

import itertools
import time
from contextlib import contextmanager

import pytest
from confluent_kafka import Message

from app.cli.failure import CommandError
from app.cli.ingest.kafka.sender import Sender
from app.cli.ingest.kafka.topic import Batch
from app.cli.ingest.sink import Arguments
from app.cli.ingest.stream import StreamSink
from app.cli.options import Timing
from app.cli.remote import CommandClient
from app.readers.options import FileError, ReadOptions
from app.readers.picking import Pick
from sketchcore.client import Move

PAGES = {"field": "path", "spec": {"kind": "space_saving"}}
HOURS = {"field": "path", "spec": {"kind": "space_saving", "window": {"tiers": ["24x1h"]}}}
ACCESS = b'10.0.0.1 - - [10/Oct/2000:13:55:36 -0700] "GET /a HTTP/1.1" 200 5 "-" "curl"'
_NUMBERS = itertools.count()


class Target:
    """A new stream, and the progress that a sender needs."""

    def __init__(self, server, definition, columns, options):
        self.name, self.server, self.stored = f"records{next(_NUMBERS)}", server, {}
        server.create_stream(self.name, {"views": {"pages": PAGES}} | definition)
        self.store = server.positions(self.name).store
        arguments = Arguments(self.name, options, Pick(), Timing(), (), columns, (), False, False)
        sink = StreamSink(server, arguments)
        sink.connect()
        self.sender = Sender(sink, self)
        self.sender.check_options()

    @contextmanager
    def moving_to(self, ends):
        yield [Move(f"p{at}", self.stored.get(at), str(end)) for at, end in ends.items()]
        self.stored |= {at: str(end) for at, end in ends.items()}

    def send(self, values, times=(), partitions=1):
        """Offsets go up in tens, as in a compacted topic."""
        times = times or [time.time()] * len(values)
        records = [
            Message("t", at % partitions, 10 * at, value=value, timestamp=(1, int(1000 * when)))
            for at, (value, when) in enumerate(zip(values, times, strict=True))
        ]
        self.sender.send(Batch.of(records))

    def counts(self, **span):
        top = self.server.top(f"{self.name}:pages", **span)
        return {each.item: each.estimate for each in top.results}


@pytest.fixture
def target(shared_server):
    with CommandClient(shared_server.url) as server:

        def make(definition=None, columns=(), **options):
            return Target(server, definition or {}, columns, ReadOptions(**options))

        yield make


def test_each_record_has_its_own_format(target):
    web = target()
    web.send(
        [
            b'{\r\n  "path": "/a",\n  "n": [1,\n 2]\n}\n',
            b'\xef\xbb\xbf{"path": "/a"}',
            b'\0\0\0\0\n{"path": "/a"}',  # as a schema registry's JSON serializer writes it
            None,
            ACCESS + b"\n",
            b"",
            b'level=error path=/a trace="one\ntwo"',
            b" \n",
        ]
    )
    assert web.counts() == {"/a": 5}
    assert web.stored == {0: "71"}


@pytest.mark.parametrize(
    ("options", "value"),
    [
        ({"regex": r"GET (?P<path>\S+)"}, "GET /é\nagain".encode()),
        ({"format": "csv", "columns": ["path=2"]}, '"x,\ny","/é"'.encode()),
        ({"format": "tsv", "columns": ["path=2"]}, "\t/é\n".encode()),
        ({"format": "fields", "columns": ["path=2"]}, "GET  /é".encode()),
        ({"columns": ["path=line"]}, "/é".encode()),
        ({"encoding": "utf-16-le"}, '{"path": "/é"}'.encode("utf-16-le")),
    ],
)
def test_options_name_other_formats(target, options, value):
    web = target(**options)
    web.send([value, None, value])
    assert web.counts() == {"/é": 2}


def test_a_first_batch_of_only_empty_cells_stops_nothing(target):
    web = target(format="csv", columns=["path=2"])
    web.send([b"x,"])
    assert (web.counts(), web.stored) == ({}, {0: "1"})


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"regex": "(?P<path>"}, "not a pattern"),
        ({"format": "parquet"}, "a record cannot be parquet"),
        ({"format": "csv"}, "--field path=1"),
        ({"encoding": "nothing"}, "is unknown"),
    ],
)
def test_an_option_that_could_read_no_record_is_refused_at_once(target, options, problem):
    with pytest.raises(FileError, match=problem):
        target(skip_bad_rows=True, **options)


BAD = {
    "not one whole JSON object": b'{"path": "/x',
    "one whole JSON object": b'{"path": "/x"}\n{"path": "/y"}',
    "several lines": b"path=/x\rpath=/y",
    "none of the fields": b"starting up",
    "as Avro and protobuf are": b"\0\0\0\0\x07\x04/x",
    "stray byte": b'{"path": "/\xff"}',
    "over 4,194,304 bytes": b'{"path": "/x", "more": "%b"}' % (b"x" * 2**22),
    "has 70,000 bytes": b'{"path": "%b"}' % (b"x" * 70_000),
}


@pytest.mark.parametrize("problem", BAD)
def test_a_bad_record_stops_just_before_itself_or_is_skipped_by_name(target, capsys, problem):
    values = [b'{"path": "/a"}', ACCESS, BAD[problem], b'{"path": "/b"}']
    strict = target()
    with pytest.raises(CommandError, match=f"^t, partition 0, offset 20: .*{problem}.*--skip-bad"):
        strict.send(values)
    assert (strict.counts(), strict.stored) == ({"/a": 2}, {0: "11"})

    lenient = target(skip_bad_rows=True)
    lenient.send(values)
    assert (lenient.counts(), lenient.stored) == ({"/a": 2, "/b": 1}, {0: "31"})
    told = capsys.readouterr().err
    assert "skipped t, partition 0, offset 20: " in told
    assert problem in told


def test_a_pattern_that_names_no_field_of_the_stream_does_not_pass_records_unseen(target):
    with pytest.raises(CommandError, match="offset 0: it has none of the fields"):
        target(regex="(?P<page>.+)").send([b"/a"])


def test_no_record_shows_how_to_read_another(target, capsys):
    """In a file, the first of each pair would settle what the second means."""
    dated = target({"time": "at", "views": {"pages": HOURS}}, timezone="UTC", skip_bad_rows=True)
    dated.send([b'{"path": "/a", "at": "%d/05/2025 10:00"}' % day for day in (17, 1)])
    assert "more like it" not in capsys.readouterr().err  # One is late, and the other unclear.
    spelt = target(skip_bad_rows=True)
    spelt.send([b"Path=/a n=1", b'{"Path": "/a"}'])
    assert spelt.counts() == {}


def test_a_backlog_counts_at_the_times_of_its_records_and_a_late_one_is_named(target, capsys):
    web, now = target({"views": {"pages": HOURS}}), time.time()
    web.send([b"path=/late", b"path=/old", b"path=/new"], [now - 90_000, now - 20_000, now])
    assert web.counts() == {"/old": 1, "/new": 1}
    assert web.counts(last=3600) == {"/new": 1}
    assert "skipped t, partition 0, offset 0: " in capsys.readouterr().err


def test_a_batch_of_very_many_partitions_goes_in_several_writes(target):
    web = target()
    web.send([b'{"path": "/a"}'] * 600, partitions=600)
    assert web.counts() == {"/a": 600}
    assert len(web.server.positions(web.name).positions) == 600


def test_a_stream_derives_and_filters_and_counts_events_without_a_field(target):
    derive = {"route": {"from": "path", "replace": [[r"/\d+", "/:id"]]}}
    views = {"pages": PAGES | {"field": "route"}}
    web = target({"derive": derive, "where": ["path!~bot"], "views": views})
    web.send([b'{"path": "/u/1"}', b"path=/u/2", b"path=/bot"])
    assert web.counts() == {"/u/:id": 2}
    for options in ({}, {"format": "csv"}):
        bare = target({"views": {"all": {"spec": {"kind": "count_min"}}}}, **options)
        bare.send([b'{"a": 1}', b"a=1 b=2", None])
        assert bare.server.total(f"{bare.name}:all").estimate == 2
