import threading
import time

from app.ledger import turns
from app.ledger.turns import Turns


def test_a_tenants_reads_run_one_at_a_time_and_alternate(monkeypatch):
    monkeypatch.setattr(turns, "_MOST_WAIT_SECONDS", 30)
    shared, steps = Turns(), []
    shared.wait("tenant", "first")

    def read(name):
        for _ in range(3):
            shared.wait("tenant", name)
            steps.append(name)
            time.sleep(0.002)
            steps.append(name)
        shared.leave("tenant", name)

    threads = [threading.Thread(target=read, args=(name,)) for name in "ab"]
    for thread in threads:
        thread.start()
    shared.wait("another tenant", "c")
    while len(shared._queues["tenant"]) < 3 and not steps:
        time.sleep(0.001)
    assert steps == []
    shared.leave("tenant", "first")
    for thread in threads:
        thread.join()
    assert "".join(steps) in ("aabb" * 3, "bbaa" * 3)
    assert list(shared._queues) == ["another tenant"]


def test_a_read_goes_on_if_the_turn_is_never_given_up():
    shared = Turns()
    shared.wait("tenant", "stuck")
    thread = threading.Thread(target=shared.wait, args=("tenant", "next"), daemon=True)
    thread.start()
    thread.join(30)
    assert not thread.is_alive()
