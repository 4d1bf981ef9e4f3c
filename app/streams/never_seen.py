"""The fields of a stream of which no view holds a value, as when a name is misspelt.

They are found from the views' sketches. So the answer is the same after a restart and on every
replica, and is right at a host that gets sketches and no events.
"""

from contextlib import suppress
from functools import partial

from app.errors import DamagedError, NotFoundError
from app.ledger.ledger import Ledger
from app.ledger.named import NamedSketch
from app.ledger.streams import Stream
from sketchcore import Windowed
from sketchcore.groups.grouped import Grouped
from sketchcore.streams import View, sketch_name


async def never_seen(ledger: Ledger, stream: Stream) -> list[str]:
    seen: set[str] = set()
    for name, view in stream.spec.views.items():
        if seen.issuperset(view.fields):
            continue
        try:
            with suppress(NotFoundError):
                ask = partial(_seen_in, view)
                seen |= await ledger.read(sketch_name(stream.name, name), ask, keys=0)
        except DamagedError:  # nothing is known against them
            seen.update(view.fields)
    return [field for field in stream.spec.view_fields if field not in seen]


def _seen_in(view: View, named: NamedSketch) -> set[str]:
    if not (named.own_version or named.sums):
        return set()
    # A row needs each of these. It does not need its labels, which are empty if they are absent.
    seen = {view.field, *([view.weight] if view.weight else []), *(view.where or ())}
    if view.labels:
        sketch = named.view()
        buckets = sketch.stored_buckets().values() if isinstance(sketch, Windowed) else [sketch]
        for bucket in buckets:
            if isinstance(bucket, Grouped):
                values = zip(bucket.labels, bucket.tables(None)[0].index.values, strict=True)
                seen.update(label for label, texts in values if texts.text_bytes)
    return seen
