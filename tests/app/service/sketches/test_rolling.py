"""Rolling users over a quarter take one request."""

import time

import numpy as np
import pytest

DAY = 86_400


@pytest.mark.parametrize("days", [7, 30])
def test_rolling_users_over_90_days_are_one_request_and_bound_the_truth(api, days):
    today, chance = int(time.time()) // DAY * DAY, np.random.default_rng(days)
    spec = {"kind": "hyperloglog", "labels": ["plan"], "window": {"tiers": ["400x1d", "36x1mo"]}}
    views = {"users": {"field": "user", "spec": spec}}
    api.put("/v1/streams/web", json={"time": "at", "views": views}).raise_for_status()
    at = today - chance.integers(1, 120 * DAY, 40_000)
    users = chance.integers(0, 15_000, len(at))
    plans = np.where(users % 4, "free", "paid")
    events = "at,user,plan\n" + "".join(map("{},u{},{}\n".format, at, users, plans))
    api.post("/v1/streams/web/events", content=events).raise_for_status()

    asked = f"step=1d&rolling={days}d&from={today - 90 * DAY}&to={today}&by=plan"
    answer = api.get(f"/v1/sketches/web:users/series?{asked}").json()
    assert [each["labels"]["plan"] for each in answer["groups"]] == ["free", "paid"]
    for series in (answer, *answer["groups"]):
        is_own = plans == series["labels"]["plan"] if "labels" in series else True
        points, inside = series["results"], 0
        ends = range(today - 89 * DAY, today + 1, DAY)
        for point, end in zip(points, ends, strict=True):
            assert (point["from"], point["to"]) == (end - days * DAY, end)
            truth = len(np.unique(users[is_own & (at >= end - days * DAY) & (at < end)]))
            assert point["estimate"] == pytest.approx(truth, rel=0.04)
            inside += point["lower"] <= truth <= point["upper"]
        assert inside >= 90 * min(point["confidence"] for point in points)
