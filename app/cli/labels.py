"""`--where`, `--by` and `--label`, as typed."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from app.cli.failure import BAD_USAGE, CommandError
from app.cli.options import Part

if TYPE_CHECKING:
    from app.service.sketches.subset import Subset

# Gives the sketch's labels. It may cost a request, so it is called only to settle a doubt.
Known = Callable[[], Sequence[str]]


def split_pair(text: str, option: str, known: Known) -> tuple[str, bytes]:
    """At the first = or : that follows a label. A name may hold the one, and a value either."""
    before, colon, _ = text.partition(":")
    cuts = [at for at, each in enumerate(before + colon) if each in "=:"]
    if not cuts:
        raise CommandError(f"{option} is LABEL=VALUE, as in page=/a, not {text!r:.80}", BAD_USAGE)
    names = known() if len(cuts) > 1 else ()
    cut = next((at for at in cuts if text[:at] in names), cuts[0])
    return text[:cut], os.fsencode(text[cut + 1 :])


def scope_of(part: Part, known: Known) -> Subset:
    from app.service.sketches.subset import Listed, Subset

    where = tuple(split_pair(text, "--where", known) for text in part.where or ())
    by = Listed(tuple(part.by), **part.page) if part.by else None
    return Subset(None, part.last_seconds, part.start, part.end, where, by)


def parameters_of(part: Part, known: Known) -> dict[str, Any]:
    pairs = (split_pair(text, "--where", known) for text in part.where or ())
    where = [os.fsencode(name) + b":" + value for name, value in pairs]
    return part.parameters | {"where": where or None, "by": part.by or None} | part.page


def refuse_by(part: Part, command: str) -> None:
    if part.by:
        raise CommandError(f"{command} takes no --by; choose groups with --where", BAD_USAGE)
