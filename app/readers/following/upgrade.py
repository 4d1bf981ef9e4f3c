"""Reads the progress in a state file of the first format, which knew of one name and no links."""

import os
import re
from contextlib import suppress
from typing import Any

from app.readers.following import rotated
from app.readers.following.files import UNREADABLE, Entry, Place, digest, entries, is_start_of
from app.readers.following.homes import History
from app.readers.following.log import Progress
from app.readers.following.names import Names


def upgraded(name: str, saved: dict[str, Any]) -> Progress:
    target, progress = os.path.realpath(name), Progress(since_ns=saved["since_ns"])
    for fields in saved["places"]:
        head, tail, _ = fields["head"], fields.pop("tail"), fields.pop("opening")
        place = Place(target, mark=digest(head + tail), **fields)
        if target != name:  # the link may have led to another day's file
            days = sorted(rotated.series(target), key=lambda each: each.inode != place.inode)
            own = (rotated.unpacked(each.path) for each in days if _is_of(place, each))
            place.home = next(own, target)
        progress.places.append(place)
    homes = {each.home for each in progress.places}
    if not homes and not Names([name]).patterns:  # a pattern was only ever waited for
        homes = {target}
    for home in homes:
        own_places = [each for each in progress.places if each.home == home]
        history = History(name, saved["since_ns"], list(saved["finished"]))
        if home != name:
            _pass_over_unseen_turns(home, history, own_places)
        progress.histories[home] = history
    return progress


def _pass_over_unseen_turns(home: str, history: History, places: list[Place]) -> None:
    """Turns beside a link's target were never looked at, though their lines may have counted.

    Only those that came after the latest file that was open are sure to be unread.
    """
    turns = rotated.neighbours(home, [os.path.dirname(home)])
    seen_ns = max([history.since_ns, *(each.changed_ns for each in places)])
    current = [each for each in places if not each.is_rotated]
    ages = [_age(each) for each in turns if any(_is_of(place, each) for place in current)]
    is_unmoved = any(
        place.inode == each.inode
        and (_is_of(place, each) if place.head else place.changed_ns == each.changed_ns)
        for place in current
        for each in entries([home])
    )
    for each in turns:
        # Compression may have given an old turn a new time.
        is_older = each.changed_ns <= seen_ns or is_unmoved or (ages and _age(each) > max(ages))
        if is_older and not any(_is_of(place, each) for place in places):
            with suppress(*UNREADABLE):
                history.remember(each.first_bytes())


def _is_of(place: Place, entry: Entry) -> bool:
    if not place.head:
        return entry.inode == place.inode and not entry.is_packed
    with suppress(*UNREADABLE):
        is_recent = entry.changed_ns // 10**9 >= place.changed_ns // 10**9
        return is_recent and is_start_of(place.head, entry.first_bytes())
    return False


def _age(turn: Entry) -> int:
    """By its name: log.2 is older than log.1, and an earlier date is older than a later one."""
    stamp = re.search(r"[\dT._:-]*$", rotated.unpacked(turn.path))
    digits = re.sub(r"\D", "", stamp[0] if stamp else "")
    return int(digits or 0) * (1 if len(digits) < 6 else -1)
