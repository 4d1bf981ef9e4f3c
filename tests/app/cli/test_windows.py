import json
import time
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

import pytest

from app.cli.ingest import chunks
from app.cli.remote import CommandClient
from app.readers.cells.time_parser import file_time_parser
from sketchcore.timestamps.parser import UnclearTimeError
from tests.support.checks import eventually

HOUR = 3600
EARLIER = int(time.time()) // HOUR * HOUR - 5 * HOUR
SPAN = f"--from {EARLIER} --to {EARLIER + 2 * HOUR}"


def counts(answer):
    return [row["estimate"] for row in answer["results"]]


def test_a_span_is_answered_alike_by_the_server_and_a_saved_window(sketchd):
    made = sketchd("create spans count_sketch --window 24x1h --ttl 2d").out
    assert "window=24x1h" in made and "ttl_seconds=172800" in made
    Path("keys").write_text("a\nb\na\n")
    sketchd(f"ingest spans keys keys --at {EARLIER}")
    sketchd("ingest spans keys")
    sketchd("export spans all.sketch")
    for question in ("total {}", "query {} a", "series {} a", "compare {} spans inner_product"):
        asked = f"{question} {SPAN} --json"
        assert sketchd(asked.format("spans")) == sketchd(asked.format("all.sketch"))
    assert counts(sketchd(f"series spans a {SPAN} --json")) == [4, 0]
    assert sketchd(f"series spans {SPAN}").out.splitlines()[0].endswith(":00:00Z\t6\t6\t6")
    recent = sketchd("total spans --last 2h")
    assert recent.out == "3\t3\t3\n" and "covers" in recent.err
    for source in ("spans", "./all.sketch"):
        assert "covers" in sketchd(f"export {source} part.sketch {SPAN}").err
        assert sketchd("total part.sketch").out == "6\t6\t6\n"


def test_options_that_cannot_apply_are_refused(sketchd):
    Path("rows.csv").write_text(f"t,k\n{EARLIER},a\n")
    sketchd("create timeless")
    timed = "ingest timeless rows.csv -c k --time-column t"
    for command, cause in {
        "create never --window 60": "24x1h",
        "total timeless --last 5m": "window",
        "total timeless --last soon": "--last",
        "top rows.csv --last 5m": "files of keys",
        timed: "--window",
        f"{timed} --at 5": "not both",
        f"{timed} --scheduler tcp://127.0.0.1:1": "cannot fill a window",
    }.items():
        assert cause in sketchd(command, code=2).err


@pytest.mark.parametrize("form", ["csv", "jsonl", "parquet"])
def test_a_time_column_fills_buckets(sketchd, form):
    zone = timezone(timedelta(hours=2))
    times = [datetime.fromtimestamp(EARLIER + gap, zone) for gap in (HOUR, 0, HOUR + 9)]
    path = Path(f"rows.{form}")
    if form == "csv":
        path.write_text("t,k,w\n" + "".join(f"{each},a,2\n" for each in times))
    elif form == "jsonl":
        path.write_text(
            "\n".join(json.dumps({"t": t.timestamp(), "k": "a", "w": 2}) for t in times)
        )
    else:
        parquet, arrow = pytest.importorskip("pyarrow.parquet"), pytest.importorskip("pyarrow")
        column = arrow.array(times, arrow.timestamp("ns", "+02:00"))
        parquet.write_table(arrow.table({"t": column, "k": ["a"] * 3, "w": [2] * 3}), path)
    sketchd(f"create timed-{form} --window 24x1h")
    sketchd(f"ingest timed-{form} {path} -c k --weight-column w --time-column t")
    assert counts(sketchd(f"series timed-{form} a {SPAN} --json")) == [2, 4]


@pytest.mark.parametrize("window", ["24x1h-330m", "24x1h --offset-seconds -19800"])
def test_a_time_column_follows_the_windows_offset(sketchd, window):
    name, edge = f"offset-{len(window)}", EARLIER + 1800
    assert "window=24x1h+30m" in sketchd(f"create {name} --window {window}").out
    Path("rows.csv").write_text(f"t,k\n{edge - 1},a\n{edge},a\n{edge + HOUR - 1},a\n")
    sketchd(f"ingest {name} rows.csv -c k --time-column t")
    assert counts(sketchd(f"series {name} a {SPAN} --json")) == [1, 2, 0]
    assert "--window" in sketchd("create never offset_seconds=5", code=2).err


def test_a_row_outside_the_window_stops_the_run_and_a_resume_counts_once(sketchd, monkeypatch):
    monkeypatch.setattr(chunks, "MOST_TIMED_KEYS", (4, 2**26))
    gaps = [0, 1, 0, 1, 1, -99, 0, 99, 1]
    Path("rows.csv").write_text("t,k\n" + "".join(f"{EARLIER + g * HOUR},a\n" for g in gaps))
    sketchd("create edges --window 24x1h")
    command = "ingest edges rows.csv -c k --time-column t"
    said = sketchd(command, code=2).err
    assert "rows.csv: line 7" in said and "outside the window" in said and "4 keys went in" in said
    assert "2 bad rows" in sketchd(f"{command} --skip-bad-rows --resume {said.split()[-1]}").err
    assert counts(sketchd(f"series edges {SPAN} --json")) == [3, 4]
    Path("rows.csv").write_text("t,k\n01/02/2026,a\n")
    assert "line 2" in sketchd(f"{command} --skip-bad-rows", code=2).err


@pytest.mark.parametrize(
    ("cell", "option", "time_format", "zone"),
    [
        ("2026-02-01 13:00:00", "--timezone", None, "Europe/Paris"),
        ("01/02/2026 12:00", "--time-format", "%d/%m/%Y %H:%M", "UTC"),
        ("20260201", "--time-format", "%Y%m%d", "-12:00"),
    ],
)
def test_an_unclear_time_names_the_option_that_settles_it(cell, option, time_format, zone):
    with pytest.raises(UnclearTimeError, match=option):
        file_time_parser(None, None).seconds(cell)
    noon = datetime(2026, 2, 1, 12, tzinfo=UTC).timestamp()
    assert file_time_parser(time_format, zone).seconds(cell) == noon


def test_a_spreadsheets_day_number_is_not_taken_for_seconds():
    with pytest.raises(UnclearTimeError, match="spreadsheet"):
        file_time_parser(None, None).seconds("46357.4166666667")


def test_a_local_time_that_came_twice_is_not_guessed():
    with pytest.raises(ValueError, match="twice"):
        file_time_parser(None, "Europe/Paris").seconds("2026-10-25 02:30:00")


def test_a_series_of_quantiles_has_a_row_for_each_bucket_and_q(sketchd):
    sketchd("create waits ddsketch --window 24x1h")
    Path("ms").write_text("10\n20\n900\n")
    sketchd(f"ingest waits ms --at {EARLIER}")
    sketchd("export waits waits.sketch")
    asked = f"series {{}} --q 0.5 --q 1 {SPAN}"
    shown = sketchd(asked.format("waits")).out
    assert shown == sketchd(asked.format("waits.sketch")).out
    rows = [line.split("\t") for line in shown.splitlines()]
    assert [float(row[1]) for row in rows] == [0.5, 1, 0.5, 1]
    assert float(rows[0][3]) <= 20 <= float(rows[0][4]) < float(rows[1][3]) <= 900


@pytest.mark.long
def test_a_resume_counts_once_though_its_rows_have_passed_into_a_coarser_tier(sketchd):
    now = int(time.time())
    made = sketchd("create tiers --window 5x1s,48x1h,30x1d --timezone Europe/Paris").out
    assert "window=5x1s,48x1h,30x1d timezone=Europe/Paris" in made
    Path("rows.csv").write_text(
        "t,k\n" + "".join(f"{each},a\n" for each in range(now - 3, now + 1))
    )
    keys, insert = [], CommandClient.insert

    def interrupted(client, *arguments, **options):
        keys.append(options.get("idempotency_key"))
        applied = insert(client, *arguments, **options)
        if len(keys) == 3:
            raise KeyboardInterrupt
        return applied

    command = "ingest tiers rows.csv -c k --time-column t"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(CommandClient, "insert", interrupted)
        run = sketchd(command, code=130).err.split()[-1]
    eventually(lambda: time.time() > now + 4)
    sketchd(f"{command} --resume {run}")
    assert sketchd("total tiers").out == "4\t4\t4\n"
    rolling = sketchd("series tiers --step 1d --rolling 7d --last 1s").out.splitlines()
    assert rolling[-1].endswith("\t4\t4\t4")


def test_an_overflow_is_told_once_as_a_note(sketchd):
    Path("rows.csv").write_text("page,k\n/a,1\n/b,2\n")
    sketchd("create cramped --labels page --max-groups 1")
    said = sketchd("ingest cramped rows.csv -c k").err
    assert said.count("sketchd: the sketch reached its max_groups") == 1
    assert "100%" in sketchd("info cramped").out
