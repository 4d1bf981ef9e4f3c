import time

import pytest

import sketchcore
from tests.faults import erasures
from tests.faults.promises import ALL_SPECS, RESET_SPECS, broken_promises, sketch_of
from tests.faults.proxy import FAULTS
from tests.faults.resets import Resets
from tests.faults.run import TREE, run
from tests.faults.writers import Writer


@pytest.mark.long
def test_every_write_counts_once_through_network_faults_and_kills(tmp_path):
    """Morris's bounds, checked three times, give a false alarm in 300 million runs."""
    report = run(tmp_path, kills=len(TREE), seed=1)
    assert not report.failures, str(report)
    assert set(report.kills) == set(TREE)
    assert all(report.fired[links][fault] for links in ("push", "write") for fault in FAULTS)
    assert report.writes["insert"] and report.writes["delete"] and report.samples
    assert report.batches and report.batches_in_doubt
    assert set(report.resets) == set(RESET_SPECS) and report.erasures
    assert report.closed_buckets.total()


@pytest.mark.parametrize("name", ALL_SPECS)
def test_the_checks_notice_lost_and_doubled_writes(name):
    writer = Writer("w", seed=1)
    writes = [writer.invent(name, number) for number in range(60)]

    def is_faulted(counted):
        return any(broken_promises(name, sketch_of(name, counted).to_bytes(), writes))

    assert not is_faulted(writes)
    # Some kinds are too coarse to show one write, and a repeat is nothing to a distinct counter.
    is_coarse = name in ("morris", "flajolet_martin")
    assert is_faulted(writes[: 20 if is_coarse else -1])
    if "total" in sketchcore.create(ALL_SPECS[name]).supports:
        assert is_faulted(writes + (writes if is_coarse else writes[:1]))


@pytest.mark.parametrize("name", RESET_SPECS)
def test_the_checks_of_resets_notice_lost_doubled_and_returning_writes(name):
    def data_of(keys):
        sketch = sketchcore.create(RESET_SPECS[name])
        labels = {"labels": {"page": "/", "country": ""}} if "labels" in sketch.spec else {}
        sketch.insert(keys, **labels)
        return sketch.to_bytes()

    sent = ["held", "unpushed"]
    resets = Resets(name, lambda: sent)
    resets.note_reset(data_of(["held"]))
    sent.append("later")

    def is_faulted(*keys):
        return any(resets.wrong(data_of(list(keys))))

    assert not is_faulted("later") and not is_faulted("unpushed", "later")
    assert is_faulted("unpushed") and is_faulted("held", "later")
    assert is_faulted("later", "later") or name == "reset_set"


@pytest.mark.parametrize("name", erasures.NAMES)
def test_the_checks_of_erasures_notice_lost_doubled_and_returning_events(name):
    def data_of(events):
        return erasures.sketch_of(name, events).to_bytes()

    held, unpushed, later = (erasures.Event(f"w-{n}", "a", int(time.time())) for n in range(3))
    other = erasures.Event("w-3", "b", held.at)
    sent = [held, unpushed, other]
    checks = erasures.Erasures(1, lambda: sent)
    checks.note_erasures([erasures.Scope("a", None)], {name: data_of([held, other])})
    sent.append(later)

    def is_faulted(*events):
        return any(checks.wrong(name, data_of(events)))

    assert not is_faulted(other, later) and not is_faulted(other, unpushed, later)
    assert is_faulted(other) and is_faulted(later) and is_faulted(held, other, later)
    assert is_faulted(other, later._replace(at=held.at - 3600))
    assert is_faulted(other, later, later) or name.endswith("users")
