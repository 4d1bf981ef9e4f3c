"""An earlier release, unpacked from this repository's history, to run beside today's code."""

import fcntl
import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Mapping
from pathlib import Path

from app.cli.process import ServerProcess

COMMIT = "06f449b"  # the first release
LATEST = "7fa06b6"
_REPOSITORY = Path(__file__).parents[1]
_SOURCES = {"app", "sketchcore", "sketchd", "setup.py", "pyproject.toml", "README.md", "LICENSE"}


class MissingHistoryError(Exception):
    """There is no git, or this copy of the source does not reach back to the release."""


class _ReleasedServer(ServerProcess):
    module = "app"  # the first release has no `sketchd` package


class Release:
    """With `native` its C kernel is built. Otherwise it runs on the NumPy kernel."""

    def __init__(self, commit: str = COMMIT, *, native: bool = False) -> None:
        kernel = "native" if native else "numpy"
        self.folder = _cache() / f"{commit}-{kernel}-{sys.implementation.cache_tag}"
        self.env = {"PYTHONPATH": str(self.folder), "SKETCHCORE_KERNEL": kernel}
        with (self.folder.parent / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (self.folder / "app" / "__main__.py").exists():
                _unpack(commit, self.folder, native)

    def server(
        self, data_dir: Path, *options: str, env: Mapping[str, str] | None = None
    ) -> ServerProcess:
        """A server of the release, not yet started."""
        return _ReleasedServer(data_dir, *options, env=self.env | dict(env or {}))

    def python(self, *arguments: str | Path, stdin: bytes = b"") -> bytes:
        """Run Python on the release's packages, and return its standard output."""
        inherited = {k: v for k, v in os.environ.items() if not k.upper().startswith("SKETCHD_")}
        done = subprocess.run(
            [sys.executable, "-P", *arguments],
            input=stdin,
            capture_output=True,
            env=inherited | self.env,
            timeout=600,
        )
        if done.returncode:
            raise RuntimeError(f"the release failed: {done.stderr.decode(errors='replace')}")
        return done.stdout


def _cache() -> Path:
    folder = Path(tempfile.gettempdir()) / f"sketchd-releases-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    # What is in it gets run, and anyone can make a folder of this name.
    if folder.lstat().st_uid != os.getuid():
        raise PermissionError(f"{folder} belongs to another user")
    return folder


def _unpack(commit: str, folder: Path, native: bool) -> None:
    git = ["git", "-C", str(_REPOSITORY)]
    try:
        subprocess.run([*git, "cat-file", "-e", commit], capture_output=True, check=True)
    except (FileNotFoundError, subprocess.CalledProcessError) as error:
        raise MissingHistoryError(f"git cannot read release {commit} here") from error
    listed = subprocess.check_output([*git, "ls-tree", "--name-only", commit], text=True)
    archive = subprocess.check_output([*git, "archive", commit, *_SOURCES & set(listed.split())])
    # The folder appears whole or not at all, so an interrupted run leaves nothing to trust.
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        source = Path(scratch) / "source"
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extraction_filter = getattr(tarfile, "data_filter", None)
            files.extractall(source)
        if native:
            build = [sys.executable, "setup.py", "-q", "build_ext", "--inplace"]
            built = subprocess.run(build, cwd=source, capture_output=True, text=True)
            if not any(source.glob("sketchcore/kernels/_native*.so")):
                raise RuntimeError(f"the kernel of release {commit} did not build: {built.stderr}")
        shutil.rmtree(folder, ignore_errors=True)
        source.rename(folder)
