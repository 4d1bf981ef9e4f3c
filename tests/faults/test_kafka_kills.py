import pytest

from tests.faults.kafka import run


@pytest.mark.long
def test_two_consumers_stay_exact_through_kills_and_a_restore(tmp_path):
    tally = run(tmp_path, kills=3, seed=1, faults=["kill_both", "restore", "hold_write"])
    assert tally["kills"] == 3 and tally["conflicts"] and tally["bad"] and tally["tombstone"]
