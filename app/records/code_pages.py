"""Text that names no encoding is UTF-8, perhaps with stray bytes, or is in an older code page."""

import codecs
import re
from collections.abc import Callable
from contextlib import suppress
from itertools import islice

# Those that files are still saved in. Rarer ones only make wrong guesses on short files.
_WESTERN = "windows-1252"
_WIDE = ("cp932", "euc_jis_2004", "gb18030", "big5hkscs", "cp949")  # several bytes a character
_CANDIDATES = (
    *(f"cp{number}" for number in (*range(1250, 1258), 850, 866, 874)),
    *("iso8859-2", "koi8-r", "mac-roman", *_WIDE),
)
_EVIDENCE_BYTES = 2**14
_FEW_BYTES = 4  # fewer than this tell nothing of a language
_RIVAL_SHARE = 0.7  # of the best guess's score
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")  # shows that a line is noise
_BOXES = re.compile("[\u2500-\u259f]")  # what old code pages make of other ones' letters
_HIGH = re.compile(rb"[\x80-\xff]")


def _decoded(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return None


def _likely_encodings(words: bytes) -> list[str]:
    """The best guess, then those that are nearly as likely and read the words otherwise."""
    import chardet

    found = chardet.detect_all(words, ignore_threshold=True, include_encodings=_CANDIDATES)
    scores = {each["encoding"].lower(): each["confidence"] for each in found if each["encoding"]}
    least = _RIVAL_SHARE * max(scores.values(), default=0)
    names = [name for name, score in scores.items() if score >= least]
    if len(_HIGH.findall(words)) < _FEW_BYTES:
        names.insert(0, _WESTERN)
    readings: dict[str | None, str] = {}
    for name in names:
        readings.setdefault(_decoded(words, name), name)
    readable = [(text, name) for text, name in readings.items() if text is not None]
    return [name for _, name in sorted(readable, key=lambda each: bool(_BOXES.search(each[0])))]


class Mender:
    """Turns blocks of whole lines into UTF-8. With no `note` to tell of a guess, it makes none."""

    def __init__(self, note: Callable[[str], None] | None) -> None:
        self._note = note
        self._encoding: str | None = None
        self._words = b""
        self._guessed_at = 0
        self._utf8_lead = 0  # characters beyond ASCII that were UTF-8, less bytes that were not

    def mend(self, block: bytes) -> tuple[bytes, list[int]]:
        """The block, and the places from 0 of the lines that could not be mended."""
        if block.isascii():
            return block, []
        with suppress(UnicodeDecodeError):
            extra_bytes = len(block) - len(block.decode())
            # A short word in a wide encoding is often UTF-8 by chance.
            if not self._is_wide or extra_bytes >= _FEW_BYTES:
                self._utf8_lead += extra_bytes
                return block, []
        valid = block.decode(errors="ignore").encode()
        extra_bytes = len(valid) - len(valid.decode())
        self._utf8_lead += extra_bytes - (len(block) - len(valid))
        encoding = self._guess(block) if self._utf8_lead < 0 else None
        is_uniform = self._is_wide or not extra_bytes
        if encoding and is_uniform and (text := _decoded(block, encoding)) is not None:
            return text.encode(), []
        lines, strays = block.splitlines(keepends=True), []
        tried = ["utf-8"] if not encoding else [encoding] if is_uniform else ["utf-8", encoding]
        for place, line in enumerate(lines):
            if not line.isascii():
                text = next(filter(None, (_decoded(line, each) for each in tried)), None)
                if text is None:
                    strays.append(place)
                else:
                    lines[place] = text.encode()
        return b"".join(lines), strays

    @property
    def _is_wide(self) -> bool:
        return self._encoding is not None and codecs.lookup(self._encoding).name in (
            *_WIDE,
            *("big5", "euc_jp"),
        )

    def _guess(self, block: bytes) -> str | None:
        """Made again whenever the evidence has doubled, since the first may be a single letter."""
        if self._note is None or b"\0" in block:
            return None
        if len(self._words) < _EVIDENCE_BYTES:
            lines = (line for line in block.splitlines() if _is_evidence(line))
            words = (word for line in islice(lines, 2000) for word in _words_in(line))
            known = self._words.splitlines()
            self._words = b"\n".join(dict.fromkeys([*known, *islice(words, 2000)]))
        if len(self._words) > 2 * self._guessed_at:
            self._guessed_at = len(self._words)
            likely = _likely_encodings(self._words)
            if likely and likely[0] != self._encoding:
                self._note(self._describe(likely))
                self._encoding = likely[0]
        return self._encoding

    def _describe(self, likely: list[str]) -> str:
        best, *rivals = likely
        words = self._words.splitlines()
        if rivals:
            words = [w for w in words if _decoded(w, best) != _decoded(w, rivals[0])] or words
        shown = [f"{name} ({words[0].decode(name, 'replace')[:30]!r})" for name in likely[:3]]
        text = f"it is not UTF-8, and is read as {shown[0]}"
        if self._encoding:
            text = f"later lines are read as {shown[0]}, though the first were as {self._encoding}"
        if rivals:
            text += f", but that is in doubt: it could be {' or '.join(shown[1:])}"
        return f"{text}; --encoding names another"


def _is_evidence(line: bytes) -> bool:
    if line.isascii() or len(line) == 1:  # a byte alone on its line is likelier damage than a word
        return False
    return _decoded(line, "utf-8") is None and not _CONTROL.search(line)


def _words_in(line: bytes) -> list[bytes]:
    """Only words beyond ASCII tell encodings apart, and a log has few."""
    pieces = re.split(rb"[\x00-\x2f\x3a-\x3f]+", line[: 2**16])
    return [piece for piece in pieces if not piece.isascii() and len(piece) <= 1000]
