"""What the argument of `quantiles` or `total` is: a sketch, as for other questions, or data."""

from app.cli import sources
from app.cli.failure import BAD_USAGE, CommandError
from app.cli.peeking import Peekable

_START_BYTES = 8  # enough to know a sketch by


def is_data(source: Peekable, is_for_files: bool) -> bool:
    """`is_for_files` if an option is given that suits only data."""
    from sketchcore.core.format import MAGIC

    path = source.path
    if path.startswith("@") and is_for_files:
        raise CommandError(f"{path} is on the server, so it takes no file options", BAD_USAGE)
    if is_for_files or path.endswith(".sketch") or sources.server_name(path) is not None:
        return is_for_files
    with source.peeking() as file:
        start = file.read(_START_BYTES)
    if source.stream and not start:
        # Most likely an export that failed, and 0 would hide that.
        name = "standard input" if path == "-" else path
        raise CommandError(f"{name} is empty: it has no sketch, and no rows", BAD_USAGE)
    return not (start.startswith(MAGIC) or sources.is_theta(start))
