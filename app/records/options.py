"""How to read a file, and how reading fails."""

from dataclasses import dataclass


class FileError(ValueError):
    """A file cannot be read as asked. The message names the option that settles it, if any."""


@dataclass(frozen=True)
class ReadOptions:
    column: str | None = None
    weight_column: str | None = None
    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    no_header: bool = False
    no_quotes: bool = False
    skip_bad_rows: bool = False
    time_column: str | None = None
    time_format: str | None = None
    timezone: str | None = None
    numbers: bool = False  # whether a row's key must be a number
    refuse_doubt: bool = False  # whether lines that look like a table are an error or a note

    def __post_init__(self) -> None:
        if self.delimiter in ("tab", "\\t"):
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise FileError("--delimiter is one character, or the word tab")
        if self.time_column is None and (self.time_format, self.timezone) != (None, None):
            raise FileError("--time-format and --timezone go with --time-column")
        if self.format == "lines" and self.asks_for_a_table:
            raise FileError("--format lines counts whole lines, so it takes no column or delimiter")

    @property
    def columns(self) -> list[str]:
        """The columns to read: the key's, the weight's, the time's. Empty without the key's."""
        if self.column is None:
            return []
        named = (self.column, self.weight_column, self.time_column)
        return [name for name in named if name is not None]

    @property
    def asks_for_a_table(self) -> bool:
        return {self.column, self.weight_column, self.time_column, self.delimiter} != {None}
