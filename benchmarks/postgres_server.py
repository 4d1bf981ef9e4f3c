"""The system's PostgreSQL, as a private server on loopback."""

import itertools
import os
import re
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any, Self

import psycopg

_NOBODY = 65534  # PostgreSQL refuses to run as root
_ERROR = re.compile(r"^.*\b(?:ERROR|PANIC):  .*$", re.MULTILINE)


def programs() -> Path | None:
    """The folder of PostgreSQL's programs: those on PATH, or else the newest of Debian's."""
    if initdb := shutil.which("initdb"):
        return Path(initdb).resolve().parent
    debians = [found.parent for found in Path("/usr/lib/postgresql").glob("*/bin/initdb")]
    return max(debians, key=lambda folder: float(folder.parent.name), default=None)


def unprivileged(folder: Path) -> dict[str, Any]:
    """Options for `subprocess` that run a program in `folder`, as its owner and not as root."""
    if os.geteuid() != 0:
        return {"cwd": folder}
    os.chown(folder, _NOBODY, _NOBODY)
    return {"cwd": folder, "user": _NOBODY, "group": _NOBODY}


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


class PostgresServer:
    """`settings` are PostgreSQL's own, and `initdb` holds further options for that program."""

    def __init__(self, *initdb: str, **settings: str) -> None:
        if (folder := programs()) is None:
            raise SystemExit("PostgreSQL is missing: install Debian's postgresql")
        self._programs = folder
        self._root = Path(tempfile.mkdtemp(prefix="postgres-"))
        self._as_user = unprivileged(self._root)
        self.port = free_port()
        self._initdb, self._settings = initdb, settings
        self._numbers = itertools.count()
        self._process: subprocess.Popen[bytes] | None = None

    def url(self, database: str = "postgres") -> str:
        return f"postgresql://postgres@127.0.0.1:{self.port}/{database}"

    def sql(self, statement: str) -> list[tuple[Any, ...]]:
        with psycopg.connect(self.url(), autocommit=True) as connection:
            cursor = connection.execute(statement.encode())
            return cursor.fetchall() if cursor.description else []

    def new_database(self, options: str = "") -> str:
        name = f"sketches_{next(self._numbers)}"
        self.sql(f"CREATE DATABASE {name} {options}")
        return self.url(name)

    def run(self, program: str, *arguments: str) -> None:
        """Run one of PostgreSQL's programs, in this server's folder."""
        done = subprocess.run(
            [self._programs / program, *arguments], capture_output=True, text=True, **self._as_user
        )
        if done.returncode:
            raise RuntimeError(f"{program} failed: {done.stderr}")

    def log(self) -> str:
        """What every run has written."""
        return (self._root / "log").read_text(errors="replace")

    def errors(self) -> list[str]:
        return _ERROR.findall(self.log())

    def start(self) -> None:
        options = ["-D", "data", "-h", "127.0.0.1", "-p", str(self.port), "-k", ""]
        options += [f"--{name}={value}" for name, value in self._settings.items()]
        with (self._root / "log").open("ab") as log:
            self._process = subprocess.Popen(
                [self._programs / "postgres", *options, "--lc_messages=C"],
                stderr=log,
                **self._as_user,
            )
        deadline = time.monotonic() + 60
        while True:
            try:
                psycopg.connect(self.url()).close()
                return
            except psycopg.OperationalError:
                if self._process.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(self.log()) from None
                time.sleep(0.05)

    def follow(self, primary: "PostgresServer") -> None:
        """Throw this server's data away, and start it as a standby of `primary`."""
        self.crash()
        shutil.rmtree(self._root / "data", ignore_errors=True)
        quickly = ["--checkpoint=fast", "--no-sync", "--no-manifest"]
        self.run("pg_basebackup", "-d", primary.url(), "-D", "data", "-R", *quickly)
        self.start()

    def crash(self) -> None:
        """Stop at once, with no checkpoint, so that the next start must recover."""
        if self._process:
            self._process.send_signal(signal.SIGQUIT)
            self._process.wait()
            self._process = None

    def remove(self) -> None:
        self.crash()
        shutil.rmtree(self._root)

    def __enter__(self) -> Self:
        options = ["-D", "data", "-U", "postgres", "-A", "trust", "-N", "-E", "UTF8"]
        self.run("initdb", *options, *self._initdb)
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()
