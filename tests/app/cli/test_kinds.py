from pathlib import Path

import httpx
import pytest

import sketchcore


def kind_for(question):
    for kind in sketchcore.KINDS:
        if question in sketchcore.plan({"kind": kind}).supports:
            return kind
    pytest.skip(f"no kind answers {question}")


def test_quantiles_of_a_column_of_numbers(sketchd):
    sketchd(f"create latency {kind_for('quantiles')}")
    assert sketchd("quantiles latency 0.5").out == "0.5\t-\t-\t-\n"
    Path("rows.csv").write_text("k,ms\na,-3\nb,0.25\nc,900\nd,slow\n")
    assert "line 5" in sketchd("ingest latency rows.csv -c ms", code=2).err
    sketchd("ingest latency rows.csv -c ms --skip-bad-rows")
    sketchd("export latency latency.sketch")
    answer = sketchd("quantiles latency 0 0.5 1 --json")
    assert answer == sketchd("quantiles latency.sketch 0 0.5 1 --json")
    assert [row["estimate"] for row in answer["results"]] == pytest.approx([-3, 0.25, 900], 0.02)
    assert "from 0 to 1" in sketchd("quantiles latency 99", code=2).err


def test_contains_on_a_window_filled_by_time(sketchd):
    sketchd(f"create seen {kind_for('contains')} --window 3x1d")
    start = sketchd("contains seen in --json")["from"] + 86_400
    Path("rows.csv").write_text(f"t,k\n{start},in\n")
    sketchd("ingest seen rows.csv -c k --time-column t")
    sketchd("export seen seen.sketch")
    for source in ("seen", "seen.sketch"):
        assert sketchd(f"contains {source} in out").out == "yes\tin\nno\tout\n"
        assert sketchd(f"contains {source} in --from {start + 86_400}").out == "no\tin\n"


def test_theta_files_are_exported_imported_and_merged(sketchd, shared_server):
    sketchd("create ours kmv")
    reply = httpx.get(f"{shared_server.url}/v1/sketches/ours/export?format=theta")
    if reply.content[1:3] != b"\x03\x03":
        pytest.skip("the server does not write Theta sketches")
    for keys in ("a\nb\n", "c\n"):
        Path("keys").write_text(keys)
        sketchd("reset ours")
        sketchd("ingest ours keys")
        sketchd("export ours ours.theta --format theta")
        sketchd("import theirs ours.theta" if "a" in keys else "merge theirs ./ours.theta")
    assert sketchd("distinct --sketch theirs --json")["estimate"] == 3
    assert "Theta" in sketchd("info ./ours.theta", code=2).err
