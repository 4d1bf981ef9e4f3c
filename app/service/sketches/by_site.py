"""The sites of one sketch: what each has pushed, its own answer, and how long it is silent."""

import heapq
import time
from itertools import groupby

from app.ledger.buckets import BucketGoneError
from app.ledger.log import exact_total
from app.ledger.named import NamedSketch
from app.ledger.receipts import Reply
from app.ledger.shares import SELF, counted_total
from app.service.sketches import answers
from app.service.sketches.asking import TOTAL, Question, answer
from app.service.sketches.subset import WHOLE, Subset
from app.storage.records import Share
from sketchcore import Estimate
from sketchcore.core.base import AnySketch
from sketchcore.core.memory import briefly, hold
from sketchcore.core.work import stoppable

SILENT_SECONDS = 60
MOST_SILENT = 10
_BYTES_A_SITE = 1000  # about, for its share's facts and its row of the reply


def silent_sites(named: NamedSketch) -> list[Reply]:
    """The stalest of the sites that have not been heard from for a minute."""
    if not named.sums:
        return []
    contacts = named.sums.contacts
    return [
        {"site": site, "silent_seconds": seconds}
        for site in heapq.nsmallest(MOST_SILENT, contacts.sites(), contacts.contact_at)
        if (seconds := _silence(contacts.contact_at(site))) > SILENT_SECONDS
    ]


def list_sites(subset: Subset, question: Question | None, named: NamedSketch) -> Reply:
    """With a question, it is also put to each site, to this server's own counts, and to all."""
    reply = {}
    if question:  # These come first, so that a bad question is refused before any share is read.
        reply["all"] = _answer_of(named.view(), subset, question)
        reply["own"] = _answer_of(named.own_view(), subset, question)
    counted = (each for each in named.shares() if each.state == "counted" and each.site != SELF)
    by_site = stoppable(groupby(counted, lambda share: share.site))
    sites = [_row(named, list(shares), subset, question) for _, shares in by_site]
    return {"sites": sites, **reply}


def _row(
    named: NamedSketch, shares: list[Share], subset: Subset, question: Question | None
) -> Reply:
    hold(_BYTES_A_SITE)
    newest = max(shares, key=lambda share: share.pushed_at)
    total = None if newest.total is None else sum(map(counted_total, shares))
    found: Reply = {}
    if total is not None and not named.own.has_window and (question, subset) == (TOTAL, WHOLE):
        found = answers.of_estimate(Estimate(total, total, total, 1.0))
    # A window's buckets may have expired since the push, so its stored total will not do.
    elif question or (total is not None and named.own.has_window):
        if (view := named.view_of(newest.site)) is None:
            raise BucketGoneError(f"{named.name!r} changed while it was being read; retry")
        total = None if total is None else exact_total(view)
        found = _answer_of(view, subset, question) if question else {}
    contact_at = named.heard_at(newest.site) or newest.pushed_at
    return {
        "site": newest.site,
        "epoch": newest.epoch,
        "version": newest.version,
        "total": total,
        "pushed_at": newest.pushed_at,
        "contact_at": contact_at,
        "silent_seconds": _silence(contact_at),
        "epochs": sum(not share.relay for share in shares),
        "region": any(share.relay for share in shares),
        **found,
    }


def _answer_of(view: AnySketch, subset: Subset, question: Question) -> Reply:
    with briefly():
        hold(view.nbytes + (view.shape.bucket_bytes() if view.has_window or view.labels else 0))
        return answer(view, subset, question)


def _silence(contact_at: float) -> float:
    return round(max(0.0, time.time() - contact_at), 3)
