import pytest

from tests.faults.failover import PRELUDES, run


@pytest.mark.long
def test_every_write_counts_once_through_each_kind_of_failover(tmp_path, postgres_installed):
    """Morris's bounds, checked a few times, give a false alarm in over 100 million runs."""
    report = run(tmp_path, failovers=len(PRELUDES), seed=1)
    assert not report.failures, str(report)
    assert set(report.failovers) == set(PRELUDES)
    assert report.retries["database away"] and report.retries["replica away"]
    assert report.batches and report.batches_in_doubt
