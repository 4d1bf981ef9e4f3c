"""Reads one file, of any format, as keys."""

import codecs
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from itertools import chain, islice
from typing import TypeVar

from app.records.archives import DAMAGE, Member, members
from app.records.blocks import read_blocks, text_lines
from app.records.buckets import Stretch, stretches_of
from app.records.delimited import delimited_rows, looks_delimited
from app.records.json_lines import json_rows
from app.records.options import FileError, ReadOptions
from app.records.parquet import parquet_rows
from app.records.rows import Row, batches_of
from sketchcore.format import MAGIC
from sketchcore.keys import Batch

T = TypeVar("T")

STDIN = "-"
_SUFFIX = re.compile(r"\.(csv|tsv|jsonl|ndjson|parquet)(\.(gz|zstd?|bz2|xz))*$")
_JSON_OBJECT = re.compile(r'\s*(\[\s*)?\{\s*"')
_PARQUET = b"PAR1\x15"


class Reader:
    """`on_note` hears what the user should know, and `on_progress` the file's bytes read."""

    def __init__(
        self,
        path: str,
        options: ReadOptions,
        on_note: Callable[[str], None] | None = None,
        on_progress: Callable[[int], None] | None = None,
    ) -> None:
        self.path, self.options = path, options
        self.skipped = 0
        self._on_note, self._on_progress = on_note, on_progress
        self._name = "standard input" if path == STDIN else path
        self._unit = "line"
        self._first_skipped = ""

    def batches(self) -> Iterator[Batch]:
        return (Batch.of_lines(part) if isinstance(part, bytes) else part for part in self.parts())

    def parts(self) -> Iterator[bytes | Batch]:
        """As `batches`, but plain lines stay as blocks of text, for `insert_lines`."""
        return self._read(self._parts_of)

    def stretches(self, bucket_seconds: int) -> Iterator[Stretch]:
        """The rows of a file with a time column, grouped by bucket."""

        def group(rows: Iterator[Row]) -> Iterator[Stretch]:
            return stretches_of(rows, self.options, bucket_seconds, self._reject, self._unit)

        for part in self._read(lambda member: self._gathered(member, group)):
            assert not isinstance(part, bytes)  # a time column rules out plain lines
            yield part

    def refuse(self, numbers: list[int], problem: str) -> None:
        """Treat rows of the latest stretch as bad rows."""
        try:
            for number in numbers:
                self._reject(number, problem)
        except FileError as error:
            raise FileError(f"{self._name}: {error}") from None

    def _read(self, parts_of: Callable[[Member], Iterator[T]]) -> Iterator[T]:
        name = self._name
        try:
            with nullcontext(sys.stdin.buffer) if self.path == STDIN else open(name, "rb") as file:
                for member in members(name, file):
                    self._name = member.name
                    for part in parts_of(member):
                        yield part
                        if self._on_progress and file.seekable():
                            self._on_progress(file.tell())
        except FileError as error:
            raise FileError(f"{self._name}: {error}") from None
        except DAMAGE as error:
            raise FileError(f"{self._name}: it is cut short or damaged ({error})") from None
        except OSError as error:
            raise FileError(f"{self._name}: {error.strerror or error}") from None
        finally:
            self._name = name
            if self.skipped:
                rows = f"{self.skipped:,} bad row{'s' * (self.skipped > 1)}"
                self._note(f"skipped {rows}; the first is {self._first_skipped}")

    def _note(self, text: str) -> None:
        if self._on_note:
            self._on_note(f"{self._name}: {text}")

    def _reject(self, number: int, problem: str) -> None:
        where = f"{self._unit} {number}: {problem}"
        if not self.options.skip_bad_rows:
            raise FileError(f"{where}; --skip-bad-rows goes on without such rows")
        self.skipped += 1
        self._first_skipped = self._first_skipped or where

    def _parts_of(self, member: Member) -> Iterator[bytes | Batch]:
        return self._gathered(member, self._batches)

    def _gathered(
        self, member: Member, gather: Callable[[Iterator[Row]], Iterator[T]]
    ) -> Iterator[bytes | T]:
        options = self.options
        if member.start.startswith(MAGIC) and not options.format:
            raise FileError("it is a saved sketch, not keys; `sketchd merge` adds one")
        suffix = _SUFFIX.search(member.name.lower())
        form = options.format or (suffix[1].replace("ndjson", "jsonl") if suffix else None)
        if form == "parquet" or member.start.startswith(_PARQUET):
            self._unit = "row"
            return gather(parquet_rows(member.stream, options))
        self._unit = "line"
        blocks = read_blocks(member.stream, options.encoding)
        first = next(blocks, b"")
        blocks = chain([first], blocks)
        form = form or self._guess_format(first)
        if form == "lines":
            # Only the file's first U+FEFF is a mark, wherever the blocks happen to be cut.
            return (
                b"\n" + block if number and block.startswith(codecs.BOM_UTF8) else block
                for number, block in enumerate(blocks)
            )
        lines = text_lines(blocks)
        if form == "jsonl":
            return gather(json_rows(lines, options, self._reject))
        usual = "\t" if form == "tsv" else ","
        return gather(delimited_rows(lines, options, usual, self._reject, self._note))

    def _batches(self, rows: Iterator[Row]) -> Iterator[Batch]:
        return batches_of(rows, self.options, self._reject)

    def _guess_format(self, block: bytes) -> str:
        sample = list(islice(text_lines([block[: 2**15]]), 100))
        is_json = bool(_JSON_OBJECT.match("".join(sample)))
        if self.options.asks_for_a_table:
            return "jsonl" if is_json else "csv"
        if is_json or looks_delimited(sample):
            doubt = (
                f"it looks like {'JSON' if is_json else 'a table'}; choose the keys with --column, "
                "or confirm whole lines with --format lines"
            )
            if self.options.refuse_doubt:
                raise FileError(doubt)
            self._note(f"counting whole lines, but {doubt}")
        return "lines"
