"""An earlier release for tests: `release().server(data_dir, ...)` and `release().python(...)`."""

import pytest

from benchmarks.release import COMMIT, MissingHistoryError, Release


def release(commit=COMMIT):
    """Skips the test where the history is missing, as in a source distribution."""
    try:
        return Release(commit)
    except MissingHistoryError as error:
        pytest.skip(str(error))
