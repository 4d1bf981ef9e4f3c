"""The sorted lists of many small groups, which lie together in one array of codes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchcore.kernels.arrays import MAX_COUNT, Int64s, UInt32s
from sketchcore.kernels.layout import COUNTED, FIRST, FULL, LAST, PASSED, capacity_of


def lists_add(
    heads: UInt32s,
    codes: NDArray[Any],
    weights: Int64s,
    width: int,
    used: int,
    most: int,
    room: int,
    entry_bytes: int,
    groups: UInt32s,
    new_codes: NDArray[Any],
    new_weights: Int64s | None,
    extra_bytes: UInt32s | None,
    effects: NDArray[np.uint8],
    /,
) -> tuple[int, int, int]:
    """Put each row's code, of `width` bytes, in its group's list, and note the effect.

    A head is a list's start and length. `weights` is empty if the lists keep none, and an entry
    whose weight reaches 0 is removed. A list has at most `most` entries, and each new entry takes
    its bytes from `room`. A list that outgrows its place moves to the end of the `used` codes. If
    `codes` has no space for that, the call stops at that row.

    Returns the rows done, the codes used and the room left.
    """
    arrays = [codes, weights] if len(weights) else [codes]
    for i, (group, code) in enumerate(zip(groups.tolist(), new_codes, strict=True)):
        effects[i] = FULL if group < len(heads) and heads.item(group, 1) >= most else PASSED
        if group >= len(heads) or heads.item(group, 1) > most:
            continue
        start, count = heads[group].tolist()
        at, end = start + int(codes[start : start + count].searchsorted(code)), start + count
        weight = 1 if new_weights is None else new_weights.item(i)
        size = entry_bytes + (0 if extra_bytes is None else extra_bytes.item(i))
        if at < end and codes[at] == code:
            effects[i] = COUNTED
            if len(weights):
                if abs(weights.item(at) + weight) > MAX_COUNT:
                    raise OverflowError("a weight left its range")
                weights[at] += weight
                if not weights[at]:
                    for array in arrays:
                        array[at : end - 1] = array[at + 1 : end]
                    heads[group, 1], room = count - 1, room + size
                    effects[i] = COUNTED if count > 1 else LAST
        elif count < most and size <= room:
            to = start
            if count == capacity_of(count):
                to = start if end == used else used
                if to + capacity_of(count + 1) > len(codes):
                    return i, used, room
                used = to + capacity_of(count + 1)
            for array, value in zip(arrays, (code, weight), strict=False):
                array[to : to + count + 1] = np.insert(array[start:end], at - start, value)
            heads[group], room = (to, count + 1), room - size
            effects[i] = COUNTED if count else FIRST
    return len(groups), used, room


def lists_pack(
    heads: UInt32s,
    codes: NDArray[Any],
    weights: Int64s,
    width: int,
    most: int,
    new_codes: NDArray[Any] | None,
    new_weights: Int64s | None,
    /,
) -> int:
    """Move the lists to new arrays, end to end, each with its capacity. Returns the codes used.

    With no new arrays it only counts. A head whose length passes `most` has no list to move.
    """
    used = 0
    for group, (start, count) in enumerate(heads.tolist()):
        if count > most:
            continue
        if new_codes is not None:
            new_codes[used : used + count] = codes[start : start + count]
            if new_weights is not None and len(weights):
                new_weights[used : used + count] = weights[start : start + count]
            heads[group, 0] = used
        used += capacity_of(count)
    return used
