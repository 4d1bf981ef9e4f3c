"""A check that a server's stored buckets are just those that its sketches name."""

from collections import defaultdict

from app.ledger.buckets import SNAPSHOT
from app.ledger.shares import NOTES
from app.ledger.snapshots import header_of
from app.ledger.tails import OWN_TAIL, read_tail, tail_in
from app.storage.records import final_push_id
from sketchcore.core.format import PayloadReader


def _keys_in_share(share):
    if share.site == NOTES and share.data and share.epoch.startswith(("tail ", OWN_TAIL)):
        return tail_in(share.data).closed_keys()
    return header_of(share.data).keys | header_of(share.baseline).keys


def _named_holds(storage):
    for sketch_id, data in storage._rows("SELECT sketch_id, data FROM snapshots"):
        yield sketch_id, SNAPSHOT, header_of(bytes(data)).keys
    for sketch_id, site, epoch in storage._rows("SELECT sketch_id, site, epoch FROM shares"):
        share = storage.full_share(sketch_id, site, epoch)
        yield sketch_id, f"{site} {epoch}", _keys_in_share(share)
    for final in storage.final_pushes():
        source = PayloadReader(storage.final_push_data(final.epoch).removeprefix(b"tail"))
        keys = read_tail(source).closed_keys() | header_of(bytes(source.raw(source.remaining))).keys
        yield final_push_id(final.epoch), SNAPSHOT, keys


def assert_buckets_are_held(storage):
    """Every stored bucket has a hold, and every hold is of a stored bucket that its holder names.

    Returns the number of buckets.
    """
    held = defaultdict(set)
    with storage.consistent():
        named = {(of, holder): set(keys) for of, holder, keys in _named_holds(storage) if keys}
        for of, holder, key in storage._rows("SELECT * FROM bucket_holds"):
            held[of, holder].add(key)
        stored = set(map(tuple, storage._rows("SELECT sketch_id, bucket_key FROM buckets")))
    assert held == named
    assert stored == {(of, key) for (of, _), keys in held.items() for key in keys}
    return len(stored)
