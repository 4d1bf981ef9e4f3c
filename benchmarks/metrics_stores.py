"""A private Prometheus or VictoriaMetrics on loopback, and raw series to fill it with.

Both take Prometheus's remote write, which is the only way to load a native histogram. Its few
messages are encoded here, with the field numbers of Prometheus's prompb/types.proto.
"""

import shutil
import socket
import struct
import subprocess
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any

import httpx
import numpy as np
import pyarrow
from numpy.typing import NDArray

_START_SECONDS = 60
_SERIES_A_REQUEST = 2000
_SCHEMA = 7  # A histogram has 2**7 buckets to each doubling.
HISTOGRAM_ERROR = 2**2**-_SCHEMA - 1
_SAMPLE = np.dtype([("head", "S3"), ("value", "<f8"), ("tag", "S1"), ("time", "u1", 6)])


@contextmanager
def running(program: str, listen_flag: str, *options: str) -> Iterator[httpx.Client]:
    """Runs the program in a folder of its own, and gives a client once it is ready."""
    if not shutil.which(program):
        raise SystemExit(f"{program} is missing: install Debian's prometheus and victoria-metrics")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with (
        tempfile.TemporaryDirectory(prefix=f"{program}-") as folder,
        (log := Path(folder, "log")).open("wb") as output,
        httpx.Client(base_url=f"http://{address}", timeout=120, trust_env=False) as client,
        subprocess.Popen(
            [program, f"{listen_flag}={address}", *options],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
        ) as process,
    ):
        try:
            deadline = time.monotonic() + _START_SECONDS
            while not _is_ready(client, "/-/ready" if program == "prometheus" else "/health"):
                if process.poll() is not None or time.monotonic() > deadline:
                    raise SystemExit(f"{program} did not start: {log.read_text().strip()}")
                time.sleep(0.05)
            yield client
        finally:
            process.kill()


def _is_ready(client: httpx.Client, path: str) -> bool:
    with suppress(httpx.TransportError):
        return client.get(path).is_success
    return False


@contextmanager
def prometheus() -> Iterator[httpx.Client]:
    with running(
        "prometheus",
        "--web.listen-address",
        "--config.file=/dev/null",
        "--storage.tsdb.path=data",
        "--storage.tsdb.min-block-duration=2d",  # It takes samples up to half of this old.
        "--web.enable-remote-write-receiver",
        "--enable-feature=native-histograms",
    ) as client:
        yield client


@contextmanager
def victoria_metrics() -> Iterator[httpx.Client]:
    with running("victoria-metrics", "-httpListenAddr", "-storageDataPath=data") as client:
        yield client


def write(store: httpx.Client, series: Iterable[bytes]) -> None:
    waiting = iter(series)
    while body := b"".join(islice(waiting, _SERIES_A_REQUEST)):
        reply = store.post("/api/v1/write", content=pyarrow.compress(body, "snappy", asbytes=True))
        if reply.is_error:
            raise SystemExit(f"the series were refused: {reply.text}")


def counter(labels: Mapping[str, str], scrapes: NDArray[Any], counts: NDArray[Any]) -> bytes:
    """A series whose value is `counts[n]` at the Unix time `scrapes[n]`."""
    samples = np.empty(len(scrapes), _SAMPLE)
    samples["head"], samples["value"] = b"\x12\x10\x09", counts
    samples["tag"], samples["time"] = b"\x10", _varints(scrapes * 1000, 6)
    return _series(labels, samples.tobytes())


def histogram(
    labels: Mapping[str, str], scrapes: NDArray[Any], times: NDArray[Any], values: NDArray[Any]
) -> bytes:
    """A native histogram of positive values, which were observed at these ascending times."""
    buckets = np.ceil(np.log2(values) * 2**_SCHEMA).astype(np.int64)
    first, count = int(buckets.min()), int(np.ptp(buckets)) + 1
    span = _field(11, _number(1, _zigzag(first)) + _number(2, count))
    samples = []
    for moment, seen in zip(scrapes, times.searchsorted(scrapes, "right"), strict=True):
        deltas = np.diff(np.bincount(buckets[:seen] - first, minlength=count), prepend=0)
        fields = [
            _number(1, seen),
            b"\x19" + struct.pack("<d", values[:seen].sum()),
            _number(4, _zigzag(_SCHEMA)),
            _number(6, 0),
            span,
            _field(12, _varints(_zigzag(deltas), 3).tobytes()),
            _number(15, moment * 1000),
        ]
        samples.append(_field(4, b"".join(fields)))
    return _series(labels, b"".join(samples))


def _series(labels: Mapping[str, str], samples: bytes) -> bytes:
    pairs = (
        _field(1, _field(1, name.encode()) + _field(2, value.encode()))
        for name, value in sorted(labels.items())
        if value
    )
    return _field(1, b"".join(pairs) + samples)


def _field(number: int, data: bytes) -> bytes:
    return _varint(number << 3 | 2) + _varint(len(data)) + data


def _number(number: int, value: int) -> bytes:
    return _varint(number << 3) + _varint(int(value))


def _zigzag(value: Any) -> Any:
    return (value << 1) ^ (value >> 63)


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _varint(value >> 7)


def _varints(values: NDArray[Any], width: int) -> NDArray[np.uint8]:
    """Each is padded to one width, which protobuf allows."""
    digits = (values.astype(np.int64)[:, None] >> 7 * np.arange(width) & 127).astype(np.uint8)
    digits[:, :-1] |= 128
    return digits
