"""The keys with the highest scores, in k slots. Arrays of zeros hold no keys.

`tree` has 2k entries of (score, fingerprint). Entry k + s is slot s, all zero while it is free,
and each entry n from 1 to k - 1 is the lesser of 2n and 2n + 1, so entry 1 is the least of all.

`links` is a chained hash table from fingerprints to slots. A link is a slot plus one, or 0 at a
chain's end. Link s follows slot s, and the links from k on start the chains.
"""

import numpy as np
from numpy.typing import NDArray

from sketchcore.kernels.arrays import Int64s, Spans, UInt64s
from sketchcore.kernels.layout import GAUGE, WAYS, buckets_of, noise_of

Links = NDArray[np.uint32]


def tracker_offer(
    tree: UInt64s,
    links: Links,
    keys: list[bytes],
    data: bytes,
    spans: Spans,
    fingerprints: UInt64s,
    scores: Int64s,
    /,
) -> tuple[int, int]:
    """Offer each key in turn. Returns the highest score dropped, and the growth of the keys' bytes.

    A listed key takes its new score, and leaves unless that is positive. Another key with a
    positive score replaces the least entry if it is above it.
    """
    dropped = growth = 0
    offers = zip(np.maximum(scores, 0).tolist(), fingerprints.tolist(), spans.tolist(), strict=True)
    for score, fingerprint, (start, end) in offers:
        slot = links.item(_find_link(tree, links, fingerprint)) - 1
        if slot >= 0 and score:
            key = keys[slot]
        elif slot >= 0:
            _unlink(tree, links, slot)
            key, fingerprint = b"", 0
        else:
            least = tree[1].tolist()
            dropped = max(dropped, min(score, least[0]))
            if not score or [score, fingerprint] <= least:
                continue
            slot, key = _least_slot(tree), data[start:end]
            if least[0]:
                _unlink(tree, links, slot)
            links[_find_link(tree, links, fingerprint)] = slot + 1
        growth += len(key) - len(keys[slot])
        keys[slot] = key
        _set_entry(tree, len(keys) + slot, [score, fingerprint])
    return dropped, growth


def tracker_leavers(
    tree: UInt64s,
    links: Links,
    keys: list[bytes],
    data: bytes,
    spans: Spans,
    fingerprints: UInt64s,
    scores: Int64s,
    /,
) -> list[bytes | None]:
    """The key that would leave at each of `tracker_offer`'s offers, if any. Nothing changes."""
    tree, links, keys = tree.copy(), links.copy(), keys.copy()
    leavers: list[bytes | None] = []
    for at, fingerprint in enumerate(fingerprints.tolist()):
        # A listed key can only cost itself its place, and any other key only the least.
        slot = links.item(_find_link(tree, links, fingerprint)) - 1
        slot = _least_slot(tree) if slot < 0 else slot
        key, (score, held) = keys[slot], tree[len(keys) + slot].tolist()
        one = slice(at, at + 1)
        tracker_offer(tree, links, keys, data, spans[one], fingerprints[one], scores[one])
        leavers.append(key if score and not links[_find_link(tree, links, held)] else None)
    return leavers


def tracker_score(
    tree: UInt64s,
    links: Links,
    keys: list[bytes] | None,
    data: bytes,
    spans: Spans,
    fingerprints: UInt64s,
    scores: Int64s,
    weights: Int64s | None,
    watch: UInt64s,
    gauge: Int64s,
    row_hash: UInt64s | None,
    width: int,
    /,
) -> tuple[int, int, int]:
    """Turn each key's estimate in `scores` into its score, and offer the key.

    Returns the noise at the end, the highest noise, and the growth of the keys' bytes. Without
    `keys` this is only a trial, and the tree and links are left as they were.

    The gauge is a copy of a few of the table's counters, from which its noise is judged. The watch
    is a small cache that remembers the scores of some keys that are not listed.

    A key's score is its last one plus its weight, or its estimate less the noise, or 1, whichever
    is most. It never passes the estimate. The last score is in the tree or the watch, or else 0.
    With a `row_hash`, each key is first added to the gauge, if that has its counter.
    """
    is_trial = keys is None
    if keys is None:
        tree, links, keys = tree.copy(), links.copy(), [b""] * (len(tree) // 2)
    count, growth = len(fingerprints), 0
    columns = [GAUGE] * count if row_hash is None else buckets_of(row_hash, fingerprints, width)
    noise = peak = noise_of(gauge)
    for at, fingerprint in enumerate(fingerprints.tolist()):
        weight, estimate = 1 if weights is None else weights.item(at), scores.item(at)
        if (column := columns[at]) < GAUGE:
            gauge[column : column + 1] += weight
            noise = noise_of(gauge)
            peak = max(peak, noise)
        slot = links.item(_find_link(tree, links, fingerprint)) - 1
        places = watch[(fingerprint & 0xFFFFFFFF) * len(watch) >> 32]
        last = tree.item(len(keys) + slot, 0) if slot >= 0 else _unwatch(places, fingerprint)
        scores[at] = score = min(max(last + weight, estimate - noise, 1), estimate)
        one = slice(at, at + 1)
        offer = data, spans[one], fingerprints[one], scores[one]
        growth += tracker_offer(tree, links, keys, *offer)[1]
        if 0 < score < estimate and not links[_find_link(tree, links, fingerprint)]:
            _watch(places, [fingerprint, score, estimate])
    return noise, peak, 0 if is_trial else growth


def _unwatch(places: UInt64s, fingerprint: int) -> int:
    """Free the key's place, and give its score. A place has a fingerprint, score and estimate."""
    for place in places:
        if place[1] and place.item(0) == fingerprint:
            score: int = place.item(1)
            place[:] = 0
            return score
    return 0


def _watch(places: UInt64s, entry: list[int]) -> None:
    """Place 0 keeps the highest estimate, which finds a key that comes often but far apart. The
    others keep the latest keys, newest first, which finds one that comes in a burst."""
    if entry[2] > places.item(0, 2):
        entry, places[0] = places[0].tolist(), entry
    for way in range(1, WAYS):
        if entry[1]:
            entry, places[way] = places[way].tolist(), entry


def tracker_find(
    tree: UInt64s, links: Links, fingerprints: UInt64s, marks: NDArray[np.bool_], /
) -> None:
    """Mark the keys that are listed."""
    marks[:] = [links[_find_link(tree, links, each)] for each in fingerprints.tolist()]


def _least_slot(tree: UInt64s) -> int:
    node, slots = 1, len(tree) // 2
    while node < slots:
        node = _lesser_child(tree, node)
    return node - slots


def _find_link(tree: UInt64s, links: Links, fingerprint: int) -> int:
    """The link that leads to the fingerprint's slot, or ends its chain."""
    slots = len(tree) // 2
    link = slots + ((fingerprint >> 32) * (len(links) - slots) >> 32)
    while (slot := links.item(link) - 1) >= 0 and tree.item(slots + slot, 1) != fingerprint:
        link = slot
    return link


def _unlink(tree: UInt64s, links: Links, slot: int) -> None:
    links[_find_link(tree, links, tree.item(len(tree) // 2 + slot, 1))] = links[slot]
    links[slot] = 0


def _lesser_child(tree: UInt64s, node: int) -> int:
    left, right = tree[2 * node : 2 * node + 2].tolist()
    return 2 * node + int(right < left)


def _set_entry(tree: UInt64s, node: int, entry: list[int]) -> None:
    while node and tree[node].tolist() != entry:
        tree[node] = entry
        node //= 2
        entry = tree[_lesser_child(tree, node)].tolist()
