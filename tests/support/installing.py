"""Builds the distributions from the checkout, and installs them in environments of their own."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
FOLDERS = {"sketchd": ".", "sketchcore": "distributions/sketchcore"}
OFFLINE = ("--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir", "--no-compile")


def run(*command, env=None, cwd=None, code=0):
    """What it printed, on both streams. `env` is added to variables that name no checkout."""
    inherited = {k: v for k, v in os.environ.items() if k != "PYTHONPATH"}
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=900, env=inherited | (env or {}), cwd=cwd
    )
    assert done.returncode == code, done.stdout + done.stderr
    return done.stdout + done.stderr


def copy_source(copy):
    """The files that a clone would have."""
    made = shutil.ignore_patterns("*.so", "__pycache__", "build", "dist", "*.egg-info")
    for folder in ("app", "sketchcore", "sketchd", "distributions", "scripts"):
        shutil.copytree(ROOT / folder, copy / folder, symlinks=True, ignore=made)
    for name in ("pyproject.toml", "setup.py", "MANIFEST.in", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    return copy


def package(distribution, form, folder, env=None):
    """What to give pip: a wheel, an sdist or a git URL."""
    copy = copy_source(folder / f"{distribution}-checkout")
    if form == "git":
        if not shutil.which("git"):
            pytest.skip("git is not installed")
        author = ("-c", "user.name=test", "-c", "user.email=test@test")
        for command in (["init"], ["add", "."], [*author, "commit", "-m", "."]):
            run("git", *command, cwd=copy)
        part = "" if distribution == "sketchd" else f"#subdirectory={FOLDERS[distribution]}"
        return f"git+{copy.as_uri()}{part}"
    project = copy / FOLDERS[distribution]
    run(sys.executable, "-m", "build", "--no-isolation", f"--{form}", cwd=project, env=env)
    built = shutil.move(next((project / "dist").iterdir()), folder)
    shutil.rmtree(copy)  # so that no link can lead back to it
    return built


def link_dependencies(folder):
    """Those that the tests run on, without the checkout's editable install."""
    folder.mkdir()
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if not entry.name.startswith(("sketchd", "sketchcore", "app", "__editable__")):
            (folder / entry.name).symlink_to(entry)
    return folder


class Environment:
    def __init__(self, folder):
        venv.create(folder, symlinks=True)
        self.folder, self.bin = folder, folder / "bin"
        self.python = self.bin / "python"
        self.site = next(folder.glob("lib/*/site-packages"))

    def borrow_dependencies(self):
        borrowed = link_dependencies(self.folder / "borrowed")
        (self.site / "borrowed.pth").write_text(f"{borrowed}\n")
        return self

    def pip(self, *arguments, env=None):
        return run(sys.executable, "-m", "pip", "--python", self.python, *arguments, env=env)

    def install(self, package, env=None):
        self.pip("install", *OFFLINE, package, env=env)
        return self

    def run_python(self, *arguments, **options):
        return run(self.python, *arguments, **{"cwd": self.folder} | options)
