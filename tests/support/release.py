"""Release 06f449b for tests: `release().server(data_dir, ...)` and `release().python(...)`."""

import pytest

from benchmarks.release import MissingHistoryError, Release


def release():
    """Skips the test where the history is missing, as in a source distribution."""
    try:
        return Release()
    except MissingHistoryError as error:
        pytest.skip(str(error))
