"""Windows that the last release stored at a host, a region and a site go on pushing exactly."""

from contextlib import ExitStack

import httpx
import pytest

from benchmarks.release import LATEST
from tests.support.buckets import assert_buckets_are_held
from tests.support.release import release
from tests.support.replicas import site_options
from tests.support.window_trees import DAY, SPECS, Tree, storage_of

WINDOW = {"window": {"bucket_seconds": DAY, "buckets": 20}}


@pytest.mark.long
def test_an_upgraded_tree_has_every_row_once(tmp_path):
    with ExitStack() as stack:
        tree, old = Tree(tmp_path, stack, None), []
        tree.specs = {name: spec | WINDOW for name, spec in SPECS.items()}
        for name in ("host", "region", "site"):
            options = site_options(old[-1], name) if old else ()
            old.append(server := release(LATEST).server(tmp_path / name, *options))
            stack.callback(server.kill)
            server.http = stack.enter_context(httpx.Client(base_url=server.start().url))
        tree.create(old[0])
        written = [tree.write(server) for server in old]
        tree.expect(old[0], *written)
        # The region has rows that the host lacks, and the site has rows that the region lacks.
        old[0].kill()
        written.append(tree.write(old[2], range(13, 6, -1)))
        tree.expect(old[1], *written[1:])
        old[1].kill()
        written.append(tree.write(old[2]))
        old[2].kill()

        host = tree.start("host")
        tree.expect(host, *written[:3])
        region = tree.start("region", host)
        tree.expect(host, *written[:4])
        site = tree.start("site", region)
        tree.expect(host, *written)
        written += [tree.write(node, range(9, 7, -1)) for node in (site, region, host)]
        tree.expect(host, *written)
        assert all(assert_buckets_are_held(storage_of(node)) for node in (host, region, site))
        tree.call(host, "POST", "/reset")
        tree.expect(host, tree.write(site))
        for node in (host, region, site):
            tree.expect_aside(node)
