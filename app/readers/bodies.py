"""Reads the body of a request as rows of events, and guesses nothing.

The caller gives the format and the charset. Nothing is unpacked, a field is found only by its exact
name, the first row of a table is its header, and a JSON object is one event. Errors name the
options as a request and a stream's definition do, so they are passed on as they are.
"""

import io
import time
from collections.abc import Iterator, Sequence
from typing import IO

from app.kernels.layout import JSON_DEEPEST
from app.readers.bad_rows import BadRowError, BadRows
from app.readers.blocks import FirstStray, read_blocks, sound_lines, whole_text
from app.readers.events import checked_text, with_strays_marked
from app.readers.formats.arrow import arrow_rows
from app.readers.formats.delimited import headed_rows
from app.readers.formats.json import JsonRecords, rows_of_document, rows_of_lines
from app.readers.formats.schemas import exact_routes_in
from app.readers.options import BODY_WORDING, NO_FIELD, FileError, OverLimitError, ReadOptions
from app.readers.table import Reading, Rows
from app.readers.text import TextError


class BodyReader:
    """`form` is "jsonl", "json", "csv", "tsv" or "arrow".

    An event must have one of the `view_fields`. In the `key_fields`, a JSON number is spelt by its
    value. Both are among the `fields`, which are all that is read.
    """

    def __init__(
        self,
        form: str,
        fields: Sequence[str],
        *,
        view_fields: Sequence[str],
        key_fields: Sequence[str],
        charset: str | None,
        skips: bool,
        max_unpacked_bytes: int,
        max_json_depth: int = JSON_DEEPEST,
        takes_any_event: bool = False,
    ) -> None:
        if not view_fields:
            fields, view_fields = [*fields, NO_FIELD], [NO_FIELD]
        options = ReadOptions(
            format=form,
            encoding=charset,
            skip_bad_rows=skips,
            wording=BODY_WORDING,
            max_unpacked_bytes=max_unpacked_bytes,
            max_json_depth=max_json_depth,
            view_fields=tuple(view_fields),
            takes_any_event=takes_any_event,
            key_fields=tuple(key_fields),
        )
        self.bad_rows = BadRows(None if skips else "with ?on_error=skip the other events count")
        self.reading = Reading(
            options, fields, set(fields), self.bad_rows, lambda _: None, time.time()
        )
        self._first_stray = FirstStray(options)

    def rows(self, data: bytes) -> Iterator[Rows]:
        """Gives a column for each of the fields, which is null where an event lacks it.

        The caller checks each batch, and calls `bad_rows.settle` before using it. That raises
        BadRowError unless bad events are skipped. FileError means that the body cannot be read.
        """
        try:
            yield from self._rows(io.BytesIO(data))
            self.bad_rows.settle()
        except BadRowError:
            raise
        except OverLimitError as error:
            raise OverLimitError(f"the body: {error}") from None
        except (FileError, TextError) as error:
            raise FileError(f"the body: {self._first_stray.explain(str(error))}") from None

    def _rows(self, body: IO[bytes]) -> Iterator[Rows]:
        reading, options = self.reading, self.reading.options
        if options.format == "arrow":
            return arrow_rows(body, reading, exact_routes_in)
        blocks = read_blocks(body, options, self._first_stray.remember, is_body=True)
        blocks = with_strays_marked(blocks, options.view_fields)
        if options.format == "json":
            rows = rows_of_document(whole_text(blocks), JsonRecords(reading), reading)
        elif options.format == "jsonl":
            lines = sound_lines(blocks, self.bad_rows, has_quotes=False)
            rows = rows_of_lines(lines, JsonRecords(reading), reading)
        else:
            rows = headed_rows(sound_lines(blocks, self.bad_rows, has_quotes=True), reading)
        return checked_text(rows, reading)
