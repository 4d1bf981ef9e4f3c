"""What a sketch with `track` keeps beyond its list, and how a Count-Min scores keys."""

import random
from collections import Counter

import numpy as np
import pytest

import sketchcore
from sketchcore import CountMin, FormatError
from sketchcore.core.format import seal, unseal
from sketchcore.core.keys import Batch

KINDS = ["count_min", "count_sketch"]
WINDOW = {"window": {"bucket_seconds": 3600, "buckets": 3}}


def listed(sketch, k=10):
    return {row.item for row in sketch.top(k)}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("more", [{}, WINDOW, {"labels": ["page"]}])
@pytest.mark.parametrize("track", [3, 100])
def test_a_key_that_just_misses_every_list_leads_their_merge(kind, more, track):
    spec = {"kind": kind, "track": track, **more}
    whole, labels = sketchcore.create(spec), {"labels": {"page": "/"}} if "labels" in more else {}
    for number in range(3):
        counts = {f"{number}-{place}": 100 for place in range(track)} | {"steady": 90}
        counts |= dict.fromkeys(range(2100), 1)  # too many for a group to keep as a plain list
        part = sketchcore.create(spec)
        part.insert(counts, **labels)
        assert "steady" not in listed(part, track)
        whole.merge(sketchcore.from_bytes(part.to_bytes()))
    top = whole.top(1000)
    assert len(top) == track
    assert any(row.item == "steady" and row.lower <= 270 <= row.upper for row in top)


@pytest.mark.parametrize("method", ["insert", "insert_in_order"])
@pytest.mark.parametrize(
    ("times", "singles", "share_before"),
    [(150, 600_000, 0), (20, 600_000, 1), (4, 20_000, 0), (20, 2_000_000, 0.5)],
)
def test_noise_does_not_push_frequent_keys_off_the_list(method, times, singles, share_before):
    sketch, heavy, before = CountMin(track=10), -np.arange(1, 11), int(singles * share_before)
    keys = np.concatenate([np.arange(before), np.tile(heavy, times), np.arange(before, singles)])
    for part in np.array_split(keys, 7):
        getattr(sketch, method)(Batch.of(part))
    assert listed(sketch) == set(map(str, heavy))
    later = CountMin(track=10)
    later.insert(np.arange(singles, singles + 100_000))
    assert listed(later + sketch) == set(map(str, heavy))


def test_keys_in_order_score_alike_however_they_are_cut_or_stored(kernel):
    chance = random.Random(1)
    keys = [b"%d" % chance.randrange(chance.choice([20, 2000])) for _ in range(700)]
    whole, singly = (CountMin(width=128, depth=2, track=5) for _ in range(2))
    leavers = []
    for at, key in enumerate(keys):
        leavers += singly.displaced_by(Batch.of([key]))
        singly.insert_in_order(Batch.of([key]))
        if at % 50 == 0:
            singly = CountMin.from_bytes(singly.to_bytes())
    assert whole.displaced_by(Batch.of(keys)) == leavers
    whole.insert_in_order(Batch.of(keys))
    assert whole == singly


def test_no_unlisted_key_passes_the_ceiling_whatever_the_changes():
    chance = random.Random(2)
    for seed in range(12):
        spec = {"width": 128, "depth": 2, "track": 4, "seed": seed}
        sketch, truth = CountMin(**spec), Counter()
        for _ in range(12):
            part = Counter(str(chance.randrange(chance.choice([30, 900]))) for _ in range(300))
            if (weight := chance.choice([1, 1, 3, -1])) < 0:
                part = Counter({key: n for key, n in truth.items() if n and chance.random() < 0.8})
            if chance.random() < 0.5:
                other = CountMin(**spec)
                other.insert(part)
                sketch.merge(other, weight)
            else:
                sketch.insert({key: weight * count for key, count in part.items()})
            truth.update({key: weight * count for key, count in part.items()})
            sketch = CountMin.from_bytes(sketch.to_bytes())
            assert all(truth[key] <= sketch._ceiling for key in truth.keys() - listed(sketch))


@pytest.mark.parametrize("kind", KINDS)
def test_damaged_spares_are_refused_or_keep_their_bytes(kind):
    sketch = sketchcore.create({"kind": kind, "width": 128, "depth": 3, "track": 2})
    sketch.insert(range(400))
    envelope, chance, refused = unseal(sketch.to_bytes()), random.Random(3), 0
    payload = bytes(envelope.payload)
    for at in range(400, len(payload)):
        damaged = payload[:at] + chance.choice([b"", chance.randbytes(1) + payload[at + 1 :]])
        data = seal(envelope._replace(payload=damaged))
        try:
            assert sketchcore.from_bytes(data).to_bytes() == data
        except FormatError:
            refused += 1
    assert refused > 20
