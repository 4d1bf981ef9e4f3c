import pytest

import sketchcore
from tests.faults.promises import ALL_SPECS, broken_promises, sketch_of
from tests.faults.proxy import FAULTS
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
