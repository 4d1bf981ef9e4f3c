"""Resets one sketch at the host while sites write to it, and checks what it holds afterwards.

Each write has a key of its own. One that began after the last reset must be there, and one that the
host was seen to hold before a reset must not. Any other was on its way, and may be there once.
"""

import contextlib
import time

import httpx

import sketchcore

# Those who write first after a reset have not heard of it, so their writes are the ones at risk.
_WRITES_AT_RISK = 8
_PATIENCE = 120


class Resets:
    def __init__(self, name, keys_sent):
        self.name = name
        self._keys_sent = keys_sent  # each is there before it first goes out
        self._earlier, self._forgotten, self._at_risk = set(), set(), set()
        self._failures = []
        self._count = 0

    def reset_if_due(self, http):
        """It waits for the writes at risk, so that a later reset never hides the loss of one."""
        if len(self._at_risk) < _WRITES_AT_RISK:
            self._at_risk = set(self._keys_sent()) - self._earlier
            return False
        path = f"/v1/sketches/{self.name}"
        try:
            data = http.get(f"{path}/export").raise_for_status().content
        except httpx.TransportError:
            return False
        if not self._at_risk <= self._counts_in(data).keys():
            return False
        self._count += 1
        key, deadline = {"Idempotency-Key": f"reset-{self._count}"}, time.monotonic() + _PATIENCE
        while time.monotonic() < deadline:
            with contextlib.suppress(httpx.TransportError):
                http.post(f"{path}/reset", headers=key).raise_for_status()
                self.note_reset(data)
                return True
            time.sleep(0.05)
        raise AssertionError(f"the reset of {self.name} got no reply")

    def note_reset(self, data_before):
        self._earlier, self._at_risk = set(self._keys_sent()), set()
        counts = self._counts_in(data_before)
        self._failures += self._too_many(counts)
        self._forgotten |= counts.keys()

    def wrong(self, data):
        """Each way in which the host's sketch is wrong once all has arrived, or was on the way."""
        counts = self._counts_in(data)
        yield from [*self._failures, *self._too_many(counts)]
        if lost := set(self._keys_sent()) - self._earlier - counts.keys():
            yield f"{len(lost)} writes since the last reset are missing, such as {min(lost)}"

    def _too_many(self, counts):
        if twice := [key for key, count in counts.items() if count != 1]:
            yield f"{len(twice)} writes do not count once, such as {twice[0]}"
        if back := self._forgotten & counts.keys():
            yield f"{len(back)} writes are back after a reset, such as {min(back)}"

    def _counts_in(self, data):
        sketch, keys = sketchcore.from_bytes(data), self._keys_sent()
        if "query" in sketch.supports:
            counts = [row.estimate for row in sketch.query(keys)]
        else:
            counts = [int(bool(each)) for each in sketch.contains(keys)]
        return {key: count for key, count in zip(keys, counts, strict=True) if count}
