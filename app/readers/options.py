"""The options of a reader, its limits, and its error."""

from dataclasses import dataclass
from typing import NamedTuple

from app.kernels.layout import JSON_DEEPEST
from app.readers.text import CHARSET_PARAMETER, ENCODING_FLAG

LONGEST_LINE = 2**22  # bytes; also of a row that spans lines
LONGEST_KEY = 2**16  # bytes; a sketch of top keys holds thousands of keys in full
MOST_COLUMNS = 100_000
_MOST_CELLS = 2**21  # in one batch of rows
RAISE_LIMIT = " (--max-key-bytes allows more)"


def most_rows(columns: int) -> int:
    """For one batch. A row has a cell in each column, however short its own text is."""
    return max(_MOST_CELLS // max(columns, 4), 1)


# A stream whose views only count events reads no field. Readers are asked for this one instead.
NO_FIELD = "sketchd_no_field"


class FileError(ValueError):
    """A file cannot be read as asked. The message names the option that settles it, if any."""


class OverLimitError(FileError):
    """A file is sound, but larger than it may be."""


class Wording(NamedTuple):
    """How messages name the options, which are flags for a file and parameters for a body."""

    encoding: str  # comes just before an encoding's name
    # Advice that ends a message. It is empty where there is no such option.
    plain_quotes: str = ""
    other_column: str = ""
    depth_limit: str = ""


FILE_WORDING = Wording(
    ENCODING_FLAG,
    plain_quotes="; if they are plain text, give --no-quotes",
    other_column="; --field NAME=COLUMN reads one from a column of another name",
)
BODY_WORDING = Wording(CHARSET_PARAMETER, depth_limit=", the server's max_json_depth")


@dataclass(frozen=True)
class ReadOptions:
    """Most of these are the command line's flags of the same names."""

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    header: bool = False
    no_header: bool = False
    quotes: bool = False  # whether a quoted field may hold lines that look like rows
    no_quotes: bool = False
    totals: str | None = None  # "skip" or "count", for rows that look like sums of others
    percent: str | None = None  # "number" or "fraction": whether 12% is 12 or 0.12
    accounting: bool = False  # whether (12) is -12
    regex: str | None = None
    sheet: str | None = None
    skip_bad_rows: bool = False
    trim: bool = False
    lower: bool = False
    mask: int | str | None = None  # the bits to keep, such as 24 or "24,48"
    keep_empty: bool = False
    decimal: str | None = None
    time_format: str | None = None
    timezone: str | None = None
    year: int | None = None  # of a file's first time, where times have none
    unwrap: str | None = None  # of a container's log: "stdout" or "stderr" alone, or "none"
    assume_utc: bool = False  # whether a time with no zone is UTC, with a note, or an error
    first_line: int = 1
    is_excerpt: bool = False  # whether this is part of a file, and so may have only bad rows
    are_records: bool = False  # whether no row may show how to read another
    max_key_bytes: int = LONGEST_KEY
    wording: Wording = FILE_WORDING
    max_unpacked_bytes: int | None = None  # what all of an Arrow stream may unpack to
    max_json_depth: int = JSON_DEEPEST  # of a record
    # For a stream, the columns that its views read. Each record is then an event: it must have one
    # of them, and damage in a column that is not read does it no harm.
    view_fields: tuple[str, ...] = ()
    takes_any_event: bool = False  # whether a view counts even a record that has none of them
    key_fields: tuple[str, ...] = ()  # of those, the ones where 42.0 is the key 42

    def __post_init__(self) -> None:
        if self.delimiter in ("tab", "\\t"):
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise FileError("--delimiter is one character, or the word tab")
        if self.header and self.no_header:
            raise FileError("give --header or --no-header, not both")
        if self.quotes and self.no_quotes:
            raise FileError("give --quotes or --no-quotes, not both")
        if self.format == "lines" and self.delimiter is not None:
            raise FileError("--format lines counts whole lines, so it takes no column or delimiter")
        if self.regex is not None and (self.format not in (None, "regex") or self.delimiter):
            raise FileError("--regex finds the columns, so it takes no --format or --delimiter")

    @property
    def cleans_keys(self) -> bool:
        return self.trim or self.lower or self.mask is not None
