import time

import httpx
import pytest

from sketchcore.client.errors import error_of


@pytest.fixture(params=["WEST8", "EAST-9"])
def zone(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", request.param)
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    "date",
    [
        "Sun, 06 Nov 1994 08:49:37 GMT",
        "Sunday, 06-Nov-94 08:49:37 GMT",
        "Sun Nov  6 08:49:37 1994",
        "Sun, 06 Nov 1994 08:49:37 -0000",
        "Sun, 06 Nov 1994 09:49:37 +0100",
    ],
)
def test_every_form_of_date_is_read_as_utc(zone, date, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 784111777 - 30)
    assert error_of(httpx.Response(503, headers={"Retry-After": date})).retry_after == 30
