"""The system's PgBouncer in transaction mode, on loopback, before one PostgreSQL."""

import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import psycopg

from benchmarks.postgres_server import free_port, unprivileged
from tests.support.checks import eventually

PROGRAM = shutil.which("pgbouncer", path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin")

# Round robin hands each transaction to another session, so nothing works by luck.
_CONFIG = """
[databases]
* = host=127.0.0.1 port={target}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = trust
auth_file = users
pool_mode = transaction
default_pool_size = {size}
server_round_robin = 1
server_login_retry = 1
"""


class PgBouncer:
    def __init__(self, server, size=3):
        self.port, self.size = free_port(), size
        self._server = server

    def url(self, direct_url):
        """The way through the pooler to the database of `direct_url`."""
        return f"postgresql://postgres@127.0.0.1:{self.port}/{direct_url.rpartition('/')[2]}"

    def point_at(self, server):
        self._server = server
        self._configure()
        self._process.send_signal(signal.SIGHUP)

    def _configure(self):
        config = _CONFIG.format(target=self._server.port, port=self.port, size=self.size)
        (self._root / "pgbouncer.ini").write_text(config)

    def _is_ready(self):
        assert self._process.poll() is None, (self._root / "log").read_text()
        try:
            psycopg.connect(self.url(self._server.url())).close()
        except psycopg.OperationalError:
            return False
        return True

    def __enter__(self):
        self._root = Path(tempfile.mkdtemp(prefix="pgbouncer-"))
        (self._root / "users").write_text('"postgres" ""\n')
        self._configure()
        with (self._root / "log").open("wb") as log:
            self._process = subprocess.Popen(
                [PROGRAM, "pgbouncer.ini"], stderr=log, **unprivileged(self._root)
            )
        try:
            eventually(self._is_ready, 60)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()
        shutil.rmtree(self._root)
