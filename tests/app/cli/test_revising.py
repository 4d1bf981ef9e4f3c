"""`reset` with a part, `patch`, and an ingest that runs through a PATCH."""

import json
import time
from pathlib import Path

import pytest

from app.cli.remote import CommandClient
from tests.app.cli.test_follow import LOG, follow, total  # noqa: F401

TODAY = int(time.time()) // 86_400 * 86_400
ROWS = "user,tenant,time\n" + "".join(f"u,{t},{TODAY - 60}\nu,{t},{TODAY}\n" for t in "ab")


def test_erasing_and_patching_a_sketch(sketchd):
    Path("rows.csv").write_text(ROWS)
    sketchd("create revised --labels tenant --window 9x1d")
    sketchd("ingest revised rows.csv -c user --time-column time")
    for bad in ("--where=", "--from=", "--where tenat=a", "--wher tenant=a"):
        sketchd(f"reset revised {bad}", 2)
    assert "Erased tenant=a to" in sketchd(f"reset revised --where tenant=a --to {TODAY}").out
    spec = sketchd("patch revised --window 9x1d,2x1mo --labels [] --ttl 1d --json")["spec"]
    assert (spec["window"], spec["ttl_seconds"]) == ({"tiers": ["9x1d", "2x1mo"]}, 86_400)
    assert "ttl_seconds" not in sketchd("patch revised --ttl none --json")["spec"]
    assert "cannot change" in sketchd("patch revised epsilon=0.1", 2).err
    assert total(sketchd, "revised") == 3


def test_erasing_and_patching_a_stream(sketchd):
    view = {"field": "user", "spec": {"kind": "count_min"}}
    Path("stream.json").write_text(json.dumps({"views": {"a": view, "b": view}}))
    Path("rows.csv").write_text(ROWS)
    sketchd("create-stream revised stream.json")
    sketchd("patch-view revised revised:a --labels tenant")
    sketchd("ingest --stream revised rows.csv")
    assert "still count" in sketchd("reset-stream revised --where tenant=a").err
    assert [total(sketchd, f"revised:{view}") for view in "ab"] == [2, 4]
    assert sketchd("reset-stream revised --view b --json")["reset"] == ["b"]
    assert [total(sketchd, f"revised:{view}") for view in "ab"] == [2, 0]


def test_moving_and_forgetting_positions(sketchd):
    view = {"field": "user", "spec": {"kind": "kmv"}}
    Path("stream.json").write_text(json.dumps({"views": {"a": view}}))
    sketchd("create-stream placed stream.json")
    assert "orders/0" in sketchd("positions placed --move orders/0 17").out
    assert sketchd("positions placed --json")["positions"] == {"orders/0": "17"}
    assert "not a place" in sketchd("positions placed --move orders/0 1,2", 2).err
    assert sketchd("positions placed --forget orders/0 --json")["positions"] == {}


def test_a_run_is_not_resumed_into_other_buckets(sketchd, monkeypatch):
    def failing(client, *arguments, **more):
        applied = insert(client, *arguments, **more)
        if "idempotency_key" in more:
            raise KeyboardInterrupt
        return applied

    insert, command = CommandClient.insert, "ingest stopped rows.csv -c user --time-column time"
    Path("rows.csv").write_text(ROWS)
    sketchd("create stopped --window 99x1h")
    with monkeypatch.context() as patch:
        patch.setattr(CommandClient, "insert", failing)
        resume = sketchd(command, 130).err.split()[-1]
    sketchd("patch stopped --window 9x1d")
    assert "window" in sketchd(f"{command} --resume {resume}", 2).err
    assert total(sketchd, "stopped") == 2


def test_an_ingest_of_events_goes_on_through_a_patch(sketchd, monkeypatch):
    def patching(client, *arguments, **more):
        if "idempotency_key" in more:
            client.patch_view("patched", "a", labels=["plan"])
        return send(client, *arguments, **more)

    send = CommandClient.send_events
    view = {"field": "user", "spec": {"kind": "count_min", "labels": ["tenant"]}}
    Path("stream.json").write_text(json.dumps({"views": {"a": view}}))
    Path("rows.csv").write_text(ROWS)
    sketchd("create-stream patched stream.json")
    monkeypatch.setattr(CommandClient, "send_events", patching)
    sketchd("ingest --stream patched rows.csv")
    assert total(sketchd, "patched:a --where plan=") == 4


@pytest.mark.parametrize("method", ["insert", "batch"])
@pytest.mark.parametrize("labels", [["plan", "tenant"], []])
def test_an_ingest_goes_on_through_a_patch(sketchd, follow, monkeypatch, method, labels):  # noqa: F811
    name, send = f"patched-{method}-{len(labels)}", getattr(CommandClient, method)

    def patching(client, *arguments, **more):
        if "idempotency_key" in more:
            client.patch(name, labels=labels, window={"tiers": ["9x1d", "2x1mo"]})
        return send(client, *arguments, **more)

    LOG.write_text(ROWS)
    sketchd(f"create {name} --labels tenant --window 9x1d")
    monkeypatch.setattr(CommandClient, method, patching)
    options = f"{name} -c user --time-column time --format csv --header"
    follow(options) if method == "batch" else sketchd(f"ingest {options} {LOG}")
    assert sketchd(f"info {name} --json")["spec"].get("labels", []) == labels
    assert total(sketchd, name) == 4
    assert total(sketchd, f"{name} --from {TODAY}" + " --where tenant=a" * bool(labels)) == (
        1 if labels else 2
    )
