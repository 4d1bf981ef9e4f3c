"""Keys, numbers, times and conditions, from columns of cells."""

import random
import subprocess
import sys
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pytest

from app.readers.bad_rows import BadRows
from app.readers.cells.addresses import Networks
from app.readers.cells.numbers import read_written
from app.readers.cells.timestamps import ColumnTimeParser, parse_each
from app.readers.options import FileError, ReadOptions
from app.readers.picking import Pick, Picker
from app.readers.table import Reading, Rows
from sketchcore.conditions import parse_condition
from sketchcore.core.keys import Batch
from sketchcore.kinds.quantiles.numbers import Numbers
from sketchcore.streams.addresses import Prefixes
from sketchcore.timestamps.parser import TimeParser

WRITTEN_AT = datetime(2026, 1, 2, tzinfo=UTC).timestamp()
MOMENT = datetime(2025, 5, 17, 10, 5, 3, tzinfo=UTC).timestamp()


class Run:
    """Picks from batches of columns, skipping bad rows."""

    def __init__(self, pick, delimiter=None, blank=None, zone=None, **options):
        self.notes, self.bad = [], BadRows(None)
        reading = Reading(
            ReadOptions(**options), [], set(), self.bad, self.notes.append, WRITTEN_AT
        )
        self.picker = Picker(pick, reading)
        reading.delimiter, reading.blank, reading.zone = delimiter, blank, zone

    def __call__(self, **columns):
        # Sliced, since arrays need not start where their buffers do.
        arrays = {name: pa.array(c) if isinstance(c, list) else c for name, c in columns.items()}
        arrays = {name: pa.concat_arrays([a[:1], a])[1:] for name, a in arrays.items()}
        size = len(next(iter(arrays.values())))
        self.counted = self.picker.pick(Rows(np.arange(1, size + 1), arrays))
        self.bad.settle()
        batch = getattr(self.counted.batch, "rows", self.counted.batch)
        if isinstance(batch, Numbers):
            return batch.values.tolist()
        return [key.decode(errors="replace") for key in batch.key_list()]

    def said(self):
        self.picker.finish()
        return " ".join([*self.notes, *(row.problem for row in self.bad.first.values())])


KEY, VALUE = Pick(("k",)), Pick(("k",), numbers=True)
WEIGHT, TIME = Pick(("k",), weight="w"), Pick(("k",), time=("t",))


@pytest.mark.parametrize(
    ("column", "keys"),
    [
        (pa.array(["a", "", " \t", None, " b"]), ["a", " b"]),
        (pa.array(["a", None, "", "a"]).dictionary_encode(), ["a", "a"]),
        (pa.array(["a", None], pa.string_view()), ["a"]),
        (pa.array([b"ab", None], pa.binary(2)), ["ab"]),
        (pa.array([7.0, 0.1, None, 2.0**24], pa.float32()), ["7", "0.1"]),
        (pa.array([2**64 - 1], pa.uint64()), [str(2**64 - 1)]),
        (pa.array([True, None]), ["true"]),
        (pa.array([Decimal("1.50")]), ["1.50"]),
        (pa.array([date(2025, 5, 17)]), ["2025-05-17"]),
        (pa.array([{"a": 1}]), []),
        (pa.nulls(2), []),
        (pa.array([["a", "b"], [], None, ["c", ""], ["d"]]), ["a", "b", "d"]),
        (pa.array([[[1], [2, 3]], [[]]]), ["1", "2", "3"]),
        (pa.array(["a" * 65_537, "b"]), ["b"]),
        (pa.array([], pa.string()), []),
    ],
)
def test_keys_of_each_type(column, keys):
    assert Run(KEY)(k=column) == keys


def test_different_rows_never_make_one_key():
    parts = ["", "a", "\t", "\\", "\\t", "a\t", "\\\t", "\t\\", "\\\\"]
    pairs = [(a, b) for a in parts for b in parts]
    keys = Run(Pick(("a", "b")), keep_empty=True)(a=[a for a, _ in pairs], b=[b for _, b in pairs])
    assert len(set(keys)) == len(pairs) and "\\\ta" in keys
    assert Run(Pick(("a", "b")))(a=["x", "x", ""], b=["", None, ""]) == ["x\t"]


def test_keys_are_cleaned():
    run = Run(KEY, trim=True, lower=True)
    assert run(k=["\u00a0ÉA ", "ΟΔΟΣ", "\u3000"]) == ["éa", "οδος"]
    assert run(k=[" É".encode(), b"A\xff "]) == ["é", "a\ufffd"]


def test_addresses_become_networks():
    four = ["192.0.2.77", "192.0.2.1:80", "::ffff:192.0.2.9", "[::ffff:c000:201]:1", " 192.0.2.3"]
    cells = [*four, "[2001:DB8:1:2::1]:443", "host", "192.0.2.256", "1.2.3", None]
    run = Run(KEY, mask=24)
    assert run(k=cells) == ["192.0.2.0/24"] * 5 + ["2001:db8:1::/48"]
    assert run.bad.skipped["key"] == 4 and "48 bits" in run.said()
    assert Run(KEY, mask="20,32")(k=["10.1.255.1", cells[5]]) == ["10.1.240.0/20", "2001:db8::/32"]
    assert Run(Pick(("a", "b")), mask=8)(a=["/x", "/y"], b=["10.1.1.1", "-"]) == ["/x\t10.0.0.0/8"]
    with pytest.raises(FileError, match="--mask"):
        Run(KEY, mask="33,48")


def test_a_column_of_addresses_is_masked_as_each_of_its_cells_is():
    rng = random.Random(0)
    for bits in (0, 7, 24, 32):
        hosts = [".".join(map(str, rng.choices(range(256), k=4))) for _ in range(100)]
        cells = [miswritten(rng, host + rng.choice(["", ":80"])) for host in hosts]
        networks = Networks(bits, print)
        assert networks.of(pa.array(cells)).to_pylist() == list(
            map(Prefixes.parse(bits).network_of, cells)
        )


def test_lists_go_side_by_side_with_their_weights_and_labels():
    run = Run(Pick(("k",), weight="w", labels={"by": "g"}))
    keys = run(k=[["a", "b"], ["c", "d", "e"], ["f"]], w=[[1, 2], [1, 2], [5]], g=["x", "y", None])
    assert (keys, run.counted.batch.weights.tolist()) == (["a", "b", "f"], [1, 2, 5])
    assert Batch(*run.counted.batch.labels["by"]).key_list() == [b"x", b"x", b""]
    assert run.counted.numbers.tolist() == [1, 1, 3] and "differ in length" in run.said()


@pytest.mark.parametrize(
    ("cells", "delimiter", "values", "said"),
    [
        (
            ["1e+05", " 3 ", "NA", "NaN", "Inf", "#N/A", "-", "1e999", "10²"],
            ",",
            [1e5, 3],
            "4 missing",
        ),
        (["1.234", "12,5", "1.234,5"], ",", [1234, 12.5, 1234.5], ""),
        (["1,234", "0.5", "12,34,567"], ";", [1234, 0.5, 1234567], ""),
        (
            ["1\u202f234", "1\u2019234.5", "\u22123", "4-", "\uff17"],
            None,
            [1234, 1234.5, -3, -4, 7],
            "",
        ),
        (["1.234"], None, [1.234], ""),
        (["($1.50)", "-$3", "€4"], ",", [-1.5, -3], "earlier ones are in $"),
        (["12 %", "1 2", "1,2,3", "<5", "5 ms"], ",", [12], "without their %"),
        (["1.5", "2.5", "3,5"], ";", [1.5, 2.5], "decimal point"),
    ],
)
def test_numbers_as_people_write_them(cells, delimiter, values, said):
    run = Run(VALUE, delimiter)
    assert run(k=cells) == values
    assert said in run.said() if said else not run.said()


@pytest.mark.parametrize(("cell", "delimiter"), [*(("1,234", d) for d in "\t,;"), ("1.234", ";")])
def test_a_number_that_fits_both_marks_is_not_even_skipped(cell, delimiter):
    with pytest.raises(FileError, match=r"line 2: .*--decimal"):
        Run(VALUE, delimiter)(k=["1", cell])
    assert Run(VALUE, delimiter, decimal=cell[1])(k=[cell]) == [1.234]


def test_a_column_is_never_read_two_ways():
    guessed, shown = Run(VALUE, ","), Run(VALUE, ",")
    guessed(k=["1.234"])
    with pytest.raises(FileError, match="--decimal"):
        guessed(k=["12,5"])
    assert (shown(k=["12,5"]), shown(k=["1.234"]), shown(k=["1.5"])) == ([12.5], [1234], [])


def test_weights_are_exact():
    run = Run(WEIGHT, ",", blank="-")
    good = ["1e+05", "-", "3.0", str(2**63 - 1), "-2"]
    cells = [*good, str(2**63), "1e-999", "0x10", "1.0000000000000000001", "", None]
    run(k=["a"] * len(cells), w=cells)
    assert run.counted.batch.weights.tolist() == [100_000, 0, 3, 2**63 - 1, -2]


@pytest.mark.parametrize(
    ("conditions", "cells", "kept", "bad"),
    [
        (["c=200", "c=304"], ["200", "200.0", "304", "0200", "x", None], [1, 2, 3], 0),
        (["c!=a", "c!=b"], ["a", "b", "c", None], [3, 4], 0),
        (["c=1.5"], ["1,5", "2,5"], [1], 0),
        (["c=9007199254740993"], [2**53, 2**53 + 1], [2], 0),
        (["c>9007199254740992"], [str(2**53), str(2**53 + 1)], [2], 0),
        (["c>9"], ["10", "9", "x", None], [1], 1),
        (["c>9", "c!=x"], ["10", "x"], [1], 0),
        (["c~^(a+)+$"], ["a" * 5000 + "b", "aa"], [2], 0),
        (["c=b"], [["a", "b"], ["a"], None], [1], 0),
        (["c>1"], [["x", "2"], ["x"], ["0"]], [1], 1),
        (["c>=2025-05-17T10:00Z"], ["17/May/2025:11:59:00 +0200", "1747476303", "x"], [2], 1),
        (["c<2025-05-17"], [date(2025, 5, 16), date(2025, 5, 17)], [1], 0),
        (["c=2025-05-17T10:05:03Z"], ["2025-05-17 12:05:03+02:00", "x"], [1], 0),
    ],
)
def test_conditions(conditions, cells, kept, bad):
    run = Run(Pick(("k",), where=tuple(map(parse_condition, conditions))))
    run(k=["a"] * len(cells), c=cells)
    assert (run.counted.numbers.tolist(), run.bad.skipped.total()) == (kept, bad)


def test_a_dropped_row_is_not_checked():
    run = Run(Pick(("k",), weight="w", where=(parse_condition("c=1"),)))
    assert run(k=["", "a"], w=["x", "1"], c=[0, 1]) == ["a"] and not run.said()


def times(cells, run=None, **options):
    run = run or Run(TIME, **options)
    run(k=["a"] * len(cells), t=cells)
    return run.counted.seconds.tolist()


@pytest.mark.parametrize("copies", [1, 40])
@pytest.mark.parametrize(
    "cell",
    [
        "2025-05-17t10:05:03z",
        "2025-05-17 12:05:03.000 +0200 CEST",
        "2025-05-17 19:05:03,000",
        "2025/05/17 19:05:03",
        "[17/MAY/2025:03:05:03 -0700]",
        "Sat, 17 May 2025 05:05:03 CDT",
        "Sat May 17 12:05:03 CEST 2025",
        "Sat May 17 2025 15:35:03 GMT+0530 (India Standard Time)",
        "May 17, 2025 7:05:03 PM",
        "May 17 19:05:03",
        "17 May 19:05:03",
        "17.05.2025 19:05:03",
        "5/17/2025 12:05:03 Europe/Paris",
        "20250517T100503Z",
        "1747476303",
        "1747476303.000",
        "1747476303000",
        "1747476303000000000",
        1747476303.0,
        datetime(2025, 5, 17, 19, 5, 3),
    ],
)
def test_one_moment_however_it_is_written(cell, copies):
    assert times([cell] * copies, timezone="Asia/Tokyo") == [MOMENT] * copies


@pytest.mark.parametrize("zone", ["Europe/Paris", "Australia/Lord_Howe"])
@pytest.mark.parametrize(
    "pattern", ["%F %T.%f", "%d/%b/%Y:%T.%f", "%m/%d/%Y %-I:%M:%S.%f %p", None]
)
def test_many_times_agree_with_datetime_as_the_clocks_change(zone, pattern):
    rng, local = random.Random(1), ZoneInfo(zone)
    days = [datetime(2025, 10, 26), datetime(2025, 10, 5), datetime(2025, 4, 6)]
    moments = [rng.choice(days) + timedelta(seconds=rng.uniform(0, 14 * 3600)) for _ in range(400)]
    cells = [each.strftime(pattern) for each in moments] if pattern else moments
    ways = [{each.replace(tzinfo=local, fold=f).timestamp() for f in (0, 1)} for each in moments]
    expected = [min(each) for each in ways if len(each) == 1]
    assert len(expected) < len(moments)
    assert times(cells, timezone=zone) == pytest.approx(expected, abs=1e-6, rel=0)


def test_times_with_no_year_cross_new_year():
    run = Run(TIME, timezone="UTC")
    assert times(["Dec 31 23:59:59", "Jan  1 00:00:00"], run) == [1767225599, 1767225600]
    assert "no year" in run.said()


@pytest.mark.parametrize(
    ("cells", "option"),
    [
        (["01/02/2026 10:00Z"], "--time-format"),
        (["13/02/2026 10:00Z", "02/13/2026 10:00Z"], "--time-format"),
        (["17/05/25 10:00Z"], "--time-format"),
        (["2026010110"], "%Y%m%d%H"),
        (["20260101100000"], "%Y%m%d%H%M%S"),
        (["2025-05-17 10:00 IST"], "--timezone"),
        (["2025-05-17 10:00"], "--timezone"),
        ([datetime(2025, 5, 17)], "--timezone"),
    ],
)
@pytest.mark.parametrize("copies", [1, 40])
def test_an_unclear_time_is_not_even_skipped(cells, option, copies):
    with pytest.raises(FileError, match=option):
        times(cells * copies)


def test_what_settles_a_time():
    first, _ = times(["01/05/2025", "17/05/2025"], assume_utc=True)
    assert first == datetime(2025, 5, 1, tzinfo=UTC).timestamp()
    assert times(["2025-05-17 15:35:03 IST"], timezone="Asia/Kolkata") == [MOMENT]
    for pattern in ("%d|%m|%Y %H:%M:%S %Z", "%d|%m|%Y %H:%M:%S UTC"):
        assert times(["17|05|2025 10:05:03 UTC"], time_format=pattern, timezone="+09") == [MOMENT]
    run = Run(Pick(("k",), time=("d", "t")), zone=UTC)
    run(k=["a", "b"], d=[datetime(2025, 5, 17)] * 2, t=["10:05:03", ""])
    assert run.counted.seconds.tolist() == [MOMENT]


@pytest.mark.parametrize("unit", ["s", "us", "ns"])
def test_far_and_infinite_times_are_bad_rows(unit):
    column = pa.array([0, 2**63 - 1, 1 - 2**63, None], pa.timestamp(unit, "UTC"))
    assert times(column) == [0]


def test_no_event_bears_on_another():
    cells = pa.array(["1747476303", None, "", "17/05/2025 10:00Z", "01/05/2025 10:00Z"])
    seconds, [fault] = ColumnTimeParser(TimeParser(None, None), "t").checked(cells)
    assert np.array_equal(seconds, [MOMENT, *[np.nan] * 4], equal_nan=True)
    assert fault.where.tolist() == [False, False, False, True, True]
    assert "give time_format" in fault.problem(4) and not fault.is_unclear


def miswritten(rng, text):
    """The text, with one character changed now and then."""
    if rng.random() < 0.8:
        return text
    place = rng.randrange(len(text))
    return text[:place] + rng.choice(["", *"0169:., x"]) + text[place + 1 :]


@pytest.mark.parametrize("time_format", [None, "milliseconds", "%d/%b/%Y:%H:%M:%S %z"])
def test_a_column_of_times_means_what_each_of_its_cells_does(time_format):
    rng = random.Random(0)
    patterns = ["%FT%TZ", "%F %T.%f", "%F %H:%M", "%d/%b/%Y:%T +0530", "%b %d, %Y %I:%M:%S %p"]
    cells = []
    for _ in range(1500):
        # The clocks in Paris go back in these hours.
        moment = datetime(2025, 10, 26, tzinfo=UTC) + timedelta(seconds=rng.uniform(0, 5 * 3600))
        unix = moment.timestamp()
        forms = [
            f"{unix:.0f}",
            f"{unix:.4f}",
            f"{unix * 1000:.0f}",
            *map(moment.strftime, patterns),
        ]
        cells.append(miswritten(rng, rng.choice(forms)))
    one_by_one, _ = parse_each(TimeParser(time_format, "Europe/Paris").seconds, cells)
    assert 100 < np.isnan(one_by_one).sum() < len(cells) - 100
    # A column with no clock in it takes another way.
    for kept in (np.ones(len(cells), bool), np.array([":" not in cell for cell in cells])):
        column = ColumnTimeParser(TimeParser(time_format, "Europe/Paris"), "t")
        seconds, _ = column.parsed(pa.array(cells).filter(kept))
        np.testing.assert_allclose(seconds, one_by_one[kept], rtol=0, atol=5e-7)


@pytest.mark.parametrize("time_format", [None, "seconds", "milliseconds", "nanoseconds", "%Y%m%d"])
def test_a_column_of_integers_gives_the_times_that_their_digits_do(time_format):
    usual = [int(MOMENT) * 1000**power + 7 for power in range(4)]
    odd = [0, -1, 45000, 20260102, 2026122007, 9 * 10**18, 2**63 - 1, None]
    for cells in [usual, *([each] for each in usual + odd), usual + odd]:
        found = [
            ColumnTimeParser(TimeParser(time_format, None), "t").checked(column)
            for column in (pa.array(cells, pa.int64()), pa.array(cells, pa.int64()).cast("string"))
        ]
        np.testing.assert_array_equal(found[0][0], found[1][0])
        assert len(found[0][1]) == len(found[1][1])


@pytest.mark.parametrize("mark", ".,")
def test_a_column_of_numbers_means_what_each_of_its_cells_does(mark):
    rng, swapped = random.Random(0), str.maketrans(".,", ",." if mark == "," else ".,")
    for form in ["{:.0f}", "{:.3f}", "{:,.2f}", "{:,.0f}", "{:.2e}"] * 20:
        numbers = [rng.uniform(-1, 1) * 10 ** rng.randrange(9) for _ in range(4)]
        cells = [miswritten(rng, form.format(each).translate(swapped)) for each in numbers]
        plain = [read_written(cell).plain.get(mark) for cell in cells]
        expected = [float(each) for each in plain if each and np.isfinite(float(each))]
        assert Run(VALUE, decimal=mark)(k=cells) == expected


def test_picking_imports_neither_pyarrow_early_nor_pandas_at_all(tmp_path):
    (tmp_path / "t.csv").write_text("k,w,t\n" + '10.0.0.1,"1,5e1",2025-05-17 10:00:00Z\n' * 40)
    script = """
import sys
from sketchcore.conditions import parse_condition
from app.readers.picking import Pick
from app.readers.reader import Reader, ReadOptions
assert "pyarrow" not in sys.modules
pick = Pick(("k", "t"), "w", where=(parse_condition("w=15"),), time=("t",))
[part] = Reader(sys.argv[1], ReadOptions(mask=8, lower=True)).parts(pick)
assert part.batch.net_weight() == 600 and "pandas" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "t.csv"], check=True)
