"""Damaged Kafka records are events or bad records, and each is the same alone as in a batch."""

from app.cli.ingest.events import FieldSources, FileFields
from app.cli.ingest.kafka.records import BadRecords, events_of
from app.readers.options import ReadOptions
from sketchcore.streams.definition import StreamSpec

OUTCOMES = {"event", "bad", "nothing"}
RECORDS = 60  # for each way of reading
WINDOW = {"tiers": ["24x1h"]}
STREAM = {
    "time": "time",
    "views": {
        "pages": {"field": "path", "spec": {"kind": "space_saving", "window": WINDOW}},
        "sizes": {"field": "bytes", "spec": {"kind": "ddsketch", "labels": ["path"]}},
    },
}
JSON = [
    b'{"path": "/a", "bytes": 1.500, "time": 1800000000}',
    b'{\r\n "path": ["/\\u00e9", "/b"],\n "bytes": "1,5",\n "time": "17/05/2025 10:00"\n}\n',
    b'\0\0\0\0\1{"path": 7.0, "Bytes": 2, "time": "01/05/2025 10:00"}',
]
LOGS = [
    b'10.0.0.1 - - [10/Oct/2000:13:55:36 -0700] "GET /a?b HTTP/1.1" 200 5 "-" "a \\"b\\""',
    b'time=2027-01-01T00:00:00Z path="/a b" bytes=12% up=1, 2',
    b"Jan  2 15:00:00 host Path=/a path=/b bytes=$3",
]
ROWS = [b'/a,"1,5",1800000000', b'"/b\n""c""",2.5,2027-01-01 00:00', b"/c 3 1800000000"]
BY_NUMBER = {"path": "1", "bytes": "2", "time": "3"}
WAYS = [
    ({}, {}, JSON[:1]),
    ({}, {}, JSON + LOGS),
    ({"format": "logfmt"}, {}, LOGS),
    ({"format": "access", "encoding": "binary"}, {}, LOGS),
    ({"regex": r"^(?P<path>\S+) (?P<bytes>\w+) (?P<time>.*)", "encoding": "cp1252"}, {}, ROWS),
    ({"format": "csv"}, BY_NUMBER, ROWS),
    ({"format": "fields"}, BY_NUMBER, ROWS),
]
DAMAGE = [bytes([each]) for each in b'\n\r\0\t\x0b\x1c\xff\xc3"\\{}[], ='] + [
    *(b"\xef\xbb\xbf", b"\xff\xfe", b"\xe2\x80\xa8", b"\n{", b"\0\0\0\0", b"")
]


def _damaged(chance, value):
    while chance.random() < 0.5:
        at = chance.choice([0, len(value), chance.randint(0, len(value))])
        value = value[:at] + chance.choice(DAMAGE) + value[at + chance.choice([0, 0, 1, 5, 999]) :]
    return value


def _read(values, options, fields):
    """For each value, its event's cells, or "bad", or "nothing"."""
    bad, outcomes = BadRecords(), ["nothing"] * len(values)
    events = events_of(values, list, options, fields, FileFields(), bad)
    for index in bad.settle():
        outcomes[index] = "bad"
    if events is not None:
        columns = [events.columns[name].to_pylist() for name in sorted(events.columns)]
        for index, *cells in zip(events.numbers, *columns, strict=True):
            assert outcomes[index] == "nothing", "a record is read twice"
            # One list in a batch makes lists of its whole column.
            outcomes[index] = [each if type(each) is list else each and [each] for each in cells]
            outcomes[index] = [[b""] if each == b"" else each for each in outcomes[index]]
    return outcomes


def fuzz(run):
    chance = run.chance
    for given, columns, samples in WAYS:
        options = ReadOptions(timezone="UTC", **given)
        fields = FieldSources(StreamSpec.checked(STREAM), columns)
        values = [_damaged(chance, chance.choice(samples)) for _ in range(RECORDS)]
        run.begin(f"a batch with {given}")
        for value, outcome in zip(values, _read(values, options, fields), strict=True):
            run.begin(f"{value!r} with {given}")
            assert [outcome] == (alone := _read([value], options, fields)), (value, outcome, alone)
            run.outcomes["event" if type(outcome) is list else outcome] += 1
