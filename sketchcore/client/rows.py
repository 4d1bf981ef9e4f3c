"""The quick check of one labelled row, with which a buffer can count it later."""

import math
from typing import Any, NamedTuple


class RowForm(NamedTuple):
    """What a labelled row must be like, to wait in a list unchecked."""

    names: frozenset[str]
    longest: int  # bytes in a key or a label's value
    has_numbers: bool

    def fits(self, key: Any, labels: dict[str, Any]) -> bool:
        names, longest, has_numbers = self
        if labels.keys() != names:
            return False
        if not has_numbers:
            texts: Any = (key, *labels.values())
        elif math.isfinite(key) if type(key) is float else type(key) is int and abs(key) < 2**32:
            texts = labels.values()
        else:
            return False
        for text in texts:
            if type(text) is str:
                try:
                    size = len(text) if text.isascii() else len(text.encode())
                except UnicodeEncodeError:
                    return False
            elif type(text) is bytes:
                size = len(text)
            elif type(text) is int and abs(text) < 2**64:
                size = 21  # at most, with a sign
            else:
                return False
            if size > longest:
                return False
        return True
