"""Following on Debian's own Python, which the image runs. Its `re` differs from later ones."""

import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

PYTHON = "/usr/bin/python3"
ROOT = Path(__file__).parents[1]
TESTS = [
    "tests/app/readers/test_following.py",
    "tests/app/readers/test_following_names.py",
    "tests/app/cli/test_follow.py",
    "tests/app/cli/test_follow_names.py",
]


@pytest.mark.long
def test_following_passes_on_debians_python(tmp_path):
    ask = [PYTHON, "-c", "import sys; print(sys.implementation.cache_tag)"]
    tag = subprocess.check_output(ask, text=True).strip() if os.path.exists(PYTHON) else None
    if tag != sys.implementation.cache_tag:
        problem = f"{PYTHON} is absent, or cannot use this Python's packages"
        pytest.fail(problem) if os.environ.get("REQUIRE_DEBIAN_PYTHON") else pytest.skip(problem)
    folders = [str(ROOT), sysconfig.get_path("purelib"), sysconfig.get_path("platlib")]
    command = [PYTHON, "-m", "pytest", "-q", "-m", "not long", "-p", "no:cacheprovider"]
    done = subprocess.run(
        [*command, "--basetemp", tmp_path / "runs", *TESTS],
        cwd=ROOT,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(folders)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
