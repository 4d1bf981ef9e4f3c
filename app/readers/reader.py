"""Reads one of the command line's files, of any format, as columns or as keys.

`Reader` unpacks the file (`archives`), cuts it into blocks of UTF-8 lines (`blocks`), settles its
format (`guesses.format`), and has that format's parser make batches of rows. `rows` gives those as
they are, and `parts` picks keys from them (`picking`).
"""

from __future__ import annotations

import os
import stat
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from importlib import import_module
from itertools import chain, islice, repeat
from typing import IO, TYPE_CHECKING, Any, TypeAlias, TypeVar

from app.readers.archives import DAMAGE, Member, members
from app.readers.bad_rows import BadRowError, BadRows, Cause
from app.readers.blocks import FirstStray, read_blocks, sample_lines, sound_lines, whole_text
from app.readers.cutting import select
from app.readers.events import checked_text, with_strays_marked
from app.readers.formats.containers import Container
from app.readers.formats.plain import plain_lines, without_long_keys
from app.readers.guesses.format import (
    BINARY_FORMATS,
    container_in,
    declared_format,
    guess_format,
    guess_wrapped_format,
    shows_enough,
)
from app.readers.options import FileError, ReadOptions
from app.readers.picking import Pick, Picker
from app.readers.pipes import prompt
from app.readers.table import Reading, Rows
from app.readers.text import TextError
from sketchcore.core.keys import Batch

if TYPE_CHECKING:
    from app.readers.picking import Counted

T = TypeVar("T")
Source: TypeAlias = IO[bytes] | Iterator[bytes]  # a binary format's stream, or a text's blocks

STDIN = "-"
# Each format's module and function. A module is imported only when a file needs it.
FORMATS = {
    "lines": ("formats.plain", "lines_rows"),
    "csv": ("guesses.delimited", "delimited_rows"),
    "tsv": ("guesses.delimited", "delimited_rows"),
    "fields": ("guesses.fields", "fields_rows"),
    "access": ("formats.logs.access", "access_rows"),
    "w3c": ("formats.logs.w3c", "w3c_rows"),
    "logfmt": ("formats.logs.logfmt", "logfmt_rows"),
    "regex": ("formats.logs.regex", "regex_rows"),
    "jsonl": ("guesses.json", "json_lines_rows"),
    "json": ("guesses.json", "json_rows"),
    "parquet": ("formats.parquet", "parquet_rows"),
    "arrow": ("formats.arrow", "arrow_rows"),
    "xlsx": ("guesses.xlsx", "xlsx_rows"),
}
_OF_RECORDS = ("lines", "jsonl", "json", "parquet", "arrow")
_REMEDY = "--skip-bad-rows goes on without such rows"


class Reader:
    """Reads one file, or each of the files in an archive.

    `on_note` hears what the user should know, and `on_progress` how many bytes have been read. If
    `stream` is given, that is read, and `path` is only its name.
    """

    def __init__(
        self,
        path: str,
        options: ReadOptions,
        on_note: Callable[[str], None] | None = None,
        on_progress: Callable[[int], None] | None = None,
        *,
        stream: IO[bytes] | None = None,
    ) -> None:
        self.path, self.options = path, options
        self.format = options.format  # once reading has begun, the one that is being read
        self.bad_rows = self._no_bad_rows()
        self._on_note, self._on_progress, self._stream = on_note, on_progress, stream
        self._name = "standard input" if path == STDIN else path
        self._has_good_rows = False
        self._container: Container | None = None  # if the lines are wrapped
        self._first_stray = FirstStray(options)

    @property
    def skipped(self) -> int:
        return self.bad_rows.skipped.total()

    def batches(self, pick: Pick | None = None) -> Iterator[Batch]:
        for part in self.parts(pick):
            yield Batch.of_lines(part) if isinstance(part, bytes) else part.batch

    def parts(self, pick: Pick | None = None) -> Iterator[bytes | Counted]:
        """Gives the picked keys. Plain lines stay as blocks of text, which `insert_lines` takes."""
        pick = pick or Pick(())
        wanted = [column for column in pick.columns() if column or column in pick.keys]
        return self._read(wanted, (), partial(self._parts, pick=pick), not pick.only_rows)

    def rows(
        self, wanted: Sequence[str], optional: Iterable[str] = ()
    ) -> Iterator[tuple[Rows, Reading]]:
        """The caller checks each batch, and calls `reading.bad_rows.settle` before using it."""
        return self.converted(wanted, optional, lambda rows, reading: zip(rows, repeat(reading)))

    def converted(
        self,
        wanted: Sequence[str],
        optional: Iterable[str],
        convert: Callable[[Iterator[Rows], Reading], Iterator[T]],
    ) -> Iterator[T]:
        """As `rows`, but `convert` runs for each file of an archive, and its errors name that."""

        def parts_of(source: Source, reading: Reading) -> Iterator[T]:
            self._has_good_rows = True  # for the caller to judge
            return convert(self._rows(source, reading), reading)

        return self._read(wanted, optional, parts_of)

    def refuse(self, numbers: Any, cause: Cause, problem: str) -> None:
        """Treats rows of the latest part as bad rows."""
        try:
            self.bad_rows.add(numbers, cause, problem)
            self.bad_rows.settle()
        except BadRowError as error:
            raise BadRowError(f"{self._name}: {error}", error.row) from None

    def _no_bad_rows(self) -> BadRows:
        return BadRows(None if self.options.skip_bad_rows else _REMEDY)

    def _note(self, text: str) -> None:
        if self._on_note:
            self._on_note(f"{self._name}: {text}")

    def _read(
        self,
        wanted: Sequence[str],
        optional: Iterable[str],
        parts_of: Callable[[Source, Reading], Iterator[T]],
        needs_keys: bool = True,
    ) -> Iterator[T]:
        """Runs `parts_of` on each file within this one, and puts the file's name in every error."""
        name, optional = self._name, frozenset(optional)
        self.bad_rows, self._has_good_rows = self._no_bad_rows(), self.options.is_excerpt
        try:
            with ExitStack() as stack:
                file = self._stream or prompt(
                    sys.stdin.buffer
                    if self.path == STDIN
                    else stack.enter_context(open(name, "rb"))
                )
                written_at = _written_at(file)
                for member in members(name, file):
                    self._name, self._first_stray = member.name, FirstStray(self.options)
                    reading = Reading(
                        self.options, wanted, optional, self.bad_rows, self._note, written_at
                    )
                    reading.needs_keys = needs_keys
                    for part in parts_of(self._open(member, reading), reading):
                        yield part
                        if self._on_progress and file.seekable():
                            self._on_progress(file.tell())
                    self.bad_rows.settle()
            if self.skipped and not self._has_good_rows:
                raise FileError(f"every row is a bad one; the first is {self._first_skipped()}")
        except BadRowError as error:
            raise BadRowError(f"{self._name}: {error}", error.row) from None
        except (FileError, TextError) as error:
            raise FileError(f"{self._name}: {self._first_stray.explain(str(error))}") from None
        except DAMAGE as error:
            raise FileError(f"{self._name}: it is cut short or damaged ({error})") from None
        except OSError as error:
            raise FileError(f"{self._name}: {error.strerror or error}") from None
        finally:
            self._name = name
            if self.skipped and self._has_good_rows:
                rows = f"{self.skipped:,} bad row{'s' * (self.skipped > 1)}"
                self._note(f"skipped {rows}; the first is {self._first_skipped()}")
                if count := self.bad_rows.not_text:
                    self._note(
                        f"lines left out as bad rows for not being text: {count:,}; "
                        "if the file is in another encoding, --encoding reads them"
                    )

    def _first_skipped(self) -> str:
        return self.bad_rows.describe(next(iter(self.bad_rows.first.values())))

    def _open(self, member: Member, reading: Reading) -> Source:
        """Settles the format, and gives what its parser reads."""
        form = declared_format(member, self.options)
        source: Source = member.stream
        self._container = None
        if form not in BINARY_FORMATS:
            blocks = read_blocks(member.stream, self.options, self._first_stray.remember)
            first = list(islice(blocks, 1))
            blocks = chain(first, blocks)
            self._container = container_in(b"".join(block.text for block in first), reading)
            if self._container:
                blocks = self._container.unwrapped(blocks, self._first_stray.remember)
                form = form if self.options.format or form == "regex" else None  # not by its name
            if form is None:
                start = []
                for block in blocks:
                    start.append(block)
                    if len(start) > 100 or shows_enough(b"".join(b.text for b in start), reading):
                        break
                sample = sample_lines(b"".join(block.text for block in start))
                blocks = chain(start, blocks)
                if self._container:
                    form = guess_wrapped_format(sample, reading)
                else:
                    form = guess_format(member.name, sample, reading)
            if self._container and form == "json":
                form = "jsonl"
            if self.options.view_fields:
                blocks = with_strays_marked(blocks, self.options.view_fields)
            if form == "lines":
                blocks = without_long_keys(blocks, reading)
            has_quotes = form in ("csv", "tsv") and not self.options.no_quotes
            source = (
                whole_text(blocks)
                if form == "json"
                else sound_lines(blocks, self.bad_rows, has_quotes=has_quotes)
            )
        if form not in FORMATS:
            raise FileError(f"the format {form!r:.40} is none of {', '.join(FORMATS)}")
        if self.options.sheet is not None and form != "xlsx":
            raise FileError("--sheet is for xlsx files, and this is not one")
        self.format, self.bad_rows.unit = form, "row" if form in BINARY_FORMATS else "line"
        reading.options = replace(self.options, format=form)
        return source

    def _rows(self, source: Source, reading: Reading) -> Iterator[Rows]:
        module, function = FORMATS[str(self.format)]
        rows_of = getattr(import_module(f"app.readers.{module}"), function)
        read: Callable[[], Iterator[Rows]] = partial(rows_of, source, reading)
        rows = self._container.rows(read, reading) if self._container else read()
        if self.options.view_fields and self.format not in BINARY_FORMATS:
            return checked_text(rows, reading)
        return rows

    def _parts(self, source: Source, reading: Reading, pick: Pick) -> Iterator[bytes | Counted]:
        """Plain lines skip the columns altogether, unless something must be done to each."""
        options, is_lines = self.options, self.format == "lines"
        is_whole = not (reading.wanted or pick.numbers or options.cleans_keys)
        if is_lines and is_whole:
            for block in plain_lines(iter(source)):
                self.bad_rows.settle()
                self._has_good_rows = self._has_good_rows or not block.isspace()
                yield block
            return
        reading.keys = pick.keys or ("",)
        reading.takes_gaps = bool(pick.where or pick.labels or options.keep_empty)
        if not reading.needs_keys:
            if not reading.wanted and self.format not in _OF_RECORDS:
                reading.wanted = ["1"]  # any column shows how many rows there are
        elif reading.wanted and not pick.keys and not is_lines:
            next(self._rows(source, replace(reading, wanted=())), None)  # lists the columns
            raise FileError("choose the keys with --column")
        picker = Picker(pick, reading)
        for rows in self._rows(source, reading):
            skipped, faults = self.skipped, self.bad_rows.pending
            counted = picker.pick(rows)
            given = len(rows.numbers) + faults
            try:
                self.bad_rows.settle()
            except BadRowError as error:
                # So that what comes before a stop does not depend on where blocks are cut.
                yield select(counted, counted.numbers < error.row.number)
                raise
            # A row that a condition left out was still a good one.
            if len(counted.batch) or given > self.skipped - skipped:
                self._has_good_rows = True
            if len(counted.batch):
                yield counted
        picker.finish()


def _written_at(file: IO[bytes]) -> float:
    """Gives the time of a stored file's last change, and the present for a pipe."""
    with suppress(OSError, ValueError, AttributeError):
        status = os.fstat(file.fileno())
        if stat.S_ISREG(status.st_mode):
            return status.st_mtime
    return time.time()
