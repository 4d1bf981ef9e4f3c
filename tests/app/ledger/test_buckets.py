"""The reader of a part trusts its bytes, so their compression must notice any damage."""

import numpy as np
import pytest
import zstandard

from app.ledger.buckets import _compressed, _decompressed


def test_a_changed_or_shortened_part_is_noticed_and_the_next_is_read():
    part = np.random.default_rng(1).bytes(20_000)  # zstd stores these as they are
    frame, empty = _compressed([part, b""])
    for at in range(100, len(frame), 1999):
        for damaged in (frame[:at], frame[:at] + bytes([frame[at] ^ 1]) + frame[at + 1 :]):
            with pytest.raises(zstandard.ZstdError):
                _decompressed(damaged)
            assert _decompressed(frame) == part
    assert _decompressed(empty) == b""
