"""A host and its site agree on the time from which a patched window's tiers are whole."""

import time
from contextlib import ExitStack

import pytest

import sketchcore
from tests.support.checks import eventually
from tests.support.cluster import Node, cut_off

pytestmark = pytest.mark.long

HOUR, DAY = 3600, 86_400
AFTER = {"tiers": ["168x1h", "30x1d"]}


def test_a_longer_window_through_a_late_site_a_restart_and_a_lost_disk(tmp_path):
    day = (int(time.time()) // DAY - 4) * DAY

    def insert(node, at):
        node.call("POST", "/insert", params={"at": at}, json={"items": ["a"]}).raise_for_status()

    def total(node, start, end):
        reply = node.call("GET", "/total", params={"from": start, "to": end}).json()
        return reply.get("lower"), reply.get("upper"), reply.get("confidence")

    def comes_to_answer(node, count):
        eventually(lambda: total(node, day, day + DAY) == (count, count, 1), 15)
        assert total(node, day + HOUR, day + 2 * HOUR) == (0, count, 1)
        assert total(node, day - 20 * DAY, day + DAY) == (count, count, None)

    with ExitStack() as stack:
        stack.callback((host := Node(tmp_path / "host").start()).stop)
        host.create(window={"tiers": ["48x1h", "9x1d"]})
        site = Node(tmp_path / "site", upstream=host.url, site_id="s", push_interval=0.05)
        stack.callback(site.start().stop)
        eventually(lambda: site.call("GET").is_success)
        # This row has expired by the time of the change.
        old = sketchcore.create(host.call("GET").json()["spec"])
        old.clock = lambda: day - 15 * DAY
        old.insert("a")
        headers = {"content-type": "application/octet-stream"}
        site.call("POST", "/merge", content=old.to_bytes(), headers=headers).raise_for_status()
        insert(site, day + HOUR)
        host.comes_to_hold("a")

        cut_off(site, host)
        insert(site, day + HOUR)
        host.call("PATCH", json={"window": AFTER}).raise_for_status()
        comes_to_answer(host, 1)
        host.reachable = True
        eventually(lambda: site.call("GET").json()["spec"]["window"] == AFTER, 15)
        insert(site, day + 5 * HOUR)
        for node in (site, host):
            comes_to_answer(node, 3)
        host.create(window=AFTER)

        host.stop()
        comes_to_answer(host.start(), 3)
        host.lose_disk()
        comes_to_answer(host.start(), 3)
        assert site.status()["set_aside"] == {}
