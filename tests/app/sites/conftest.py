from contextlib import ExitStack

import pytest

from tests.support.cluster import Node


@pytest.fixture
def node(tmp_path):
    with ExitStack() as stack:

        def start(name, above=None, has_labels=False, **settings):
            link = {"upstream": above.url, "site_id": name} if above else {}
            started = Node(tmp_path / name, has_labels, push_interval=0.03, **link | settings)
            stack.callback(started.start().stop)
            return started

        yield start
