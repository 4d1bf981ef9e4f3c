import time

import pytest


@pytest.fixture
def go_back_to(monkeypatch):
    """Sets this process's clock to a moment, since windows move on and receipts expire."""

    def go(moment):
        real = time.time
        offset = real() - moment
        monkeypatch.setattr(time, "time", lambda: real() - offset)

    return go
