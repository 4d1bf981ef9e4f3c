"""A private nginx on loopback, with Debian's stock settings, before one server."""

import os
import shutil
import signal
import socket
import subprocess
import time
from pathlib import Path
from typing import Self

import pytest

# Only the paths differ from the stock nginx.conf and proxy_params. So bodies stop at 1 MB, and
# the upstream is spoken to in HTTP/1.0.
_CONFIGURATION = """
daemon off;
master_process off;
pid "{folder}/nginx.pid";
events {{ worker_connections 768; }}
http {{
    sendfile on;
    tcp_nopush on;
    gzip on;
    default_type application/octet-stream;
    {log_format}
    access_log "{folder}/access.log" {log_name};
    client_body_temp_path "{folder}/body";
    proxy_temp_path "{folder}/proxy";
    fastcgi_temp_path "{folder}/fastcgi";
    uwsgi_temp_path "{folder}/uwsgi";
    scgi_temp_path "{folder}/scgi";
    server {{
        listen 127.0.0.1:{port};
        {directives}
        location {prefix}/ {{
            proxy_pass {upstream};
            proxy_set_header Host $host;
            proxy_set_header X-Real-IP $remote_addr;
            proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
            proxy_set_header X-Forwarded-Proto $scheme;
        }}
    }}
}}
"""


class Nginx:
    """`url` ends in the prefix, which nginx strips unless `strips` is false."""

    def __init__(
        self,
        folder: Path,
        upstream_url: str,
        prefix: str = "",
        strips: bool = True,
        log_format: str = "",
        directives: str = "",
    ) -> None:
        self._directives = directives  # more for the `server` block
        self._log_format = log_format  # the whole directive
        program = shutil.which("nginx", path=f"{os.environ.get('PATH', '')}:/usr/sbin")
        if program is None:
            pytest.skip("nginx is not installed")
        self._program = program
        self._folder = Path(folder).resolve()
        self._prefix = f"/{prefix.strip('/')}".rstrip("/")
        self._upstream = upstream_url.rstrip("/") + ("/" if strips and self._prefix else "")
        self.access_log = self._folder / "access.log"
        self.error_log = self._folder / "error.log"

    def __enter__(self) -> Self:
        self._folder.mkdir(parents=True, exist_ok=True)
        for _ in range(3):  # another process may take the free port first
            if self._start():
                return self
        raise RuntimeError(f"nginx did not start: {self.error_log.read_text()}")

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.wait()

    def rotate_log(self) -> Path:
        """As logrotate does. Returns the old file."""
        old = self.access_log.rename(self._folder / "access.log.1")
        self._process.send_signal(signal.SIGUSR1)
        return old

    def _start(self) -> bool:
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        self.url = f"http://127.0.0.1:{port}{self._prefix}"
        configuration, pid = self._folder / "nginx.conf", self._folder / "nginx.pid"
        pid.unlink(missing_ok=True)
        configuration.write_text(
            _CONFIGURATION.format(
                folder=self._folder,
                port=port,
                directives=self._directives,
                prefix=self._prefix,
                upstream=self._upstream,
                log_format=self._log_format,
                log_name=self._log_format.split()[1] if self._log_format else "combined",
            )
        )
        self._process = subprocess.Popen(
            [self._program, "-p", self._folder, "-c", configuration, "-e", self.error_log]
        )
        deadline = time.monotonic() + 60
        while self._process.poll() is None and time.monotonic() < deadline:
            if pid.exists():  # written once nginx is listening
                return True
            time.sleep(0.02)
        self.__exit__()
        return False
