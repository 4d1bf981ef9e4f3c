"""A Dask cluster as a source. Its workers read the files into one sketch, which is then merged."""

from __future__ import annotations

import io
import os
import pickle
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

from dask.delayed import delayed
from distributed import Client
from distributed.comm.addressing import get_address_host_port

from app.cli.failure import BAD_USAGE, UNAVAILABLE, CommandError, explain
from app.cli.ingest.checkpoint import Checkpoint
from app.cli.ingest.chunks import SketchChunk
from app.cli.ingest.sink import Sink
from app.cli.ingest.sketch import SketchSink, labelled
from app.cli.ingest.uploader import Uploader
from app.cli.output import note
from app.readers.archives import members
from app.readers.blocks import BLOCK_BYTES
from app.readers.cutting import Part, batch_of
from app.readers.formats.containers import wrapper_of
from app.readers.options import LONGEST_LINE, FileError, ReadOptions
from app.readers.picking import Pick
from app.readers.reader import Reader
from app.readers.text import BINARY, choose_encoding
from sketchcore import Morris, SketchError, create, fingerprint
from sketchcore.dask import reduce_in_order
from sketchcore.factory import create_increment
from sketchd.tasks import Counted, CountError, combine, count

RANGE_BYTES = 2**25
CONNECT_SECONDS = 10.0
_WHOLE_LINES = Pick(())


@dataclass(frozen=True)
class Split:
    """A file, or a range of one that starts and ends at line ends."""

    path: str
    file_bytes: int
    options: ReadOptions
    byte_range: tuple[int, int] | None = None


def send_merge(address: str, paths: list[str], sink: Sink, checkpoint: Checkpoint) -> None:
    assert isinstance(sink, SketchSink)
    uploader = Uploader(sink, checkpoint)
    with uploader.running():
        counted = _count_on_cluster(address, paths, sink, checkpoint.run.name)
        for text in counted.notes:
            note(text)
        change, sink.skipped = counted.sketch, counted.skipped
        if sink.arguments.delete:
            change = create(sink.sketch.spec)
            change.merge(counted.sketch, -1)
        uploader.send(SketchChunk(change, counted.keys))


def _count_on_cluster(address: str, paths: list[str], sink: SketchSink, run: str) -> Counted:
    """The same files and `run` give the same bytes, which a repeated merge must have."""
    options, pick = sink.options, sink.pick
    splits = [split for path in paths for split in _splits(os.path.abspath(path), options, pick)]
    calls = [
        partial(_count, sink.sketch.spec, split, pick, f"{run}.{number}", sink.labels)
        for number, split in enumerate(splits)
    ]
    leaves = [delayed(count, pure=False)(pickle.dumps(call)) for call in calls]
    with _connect(address) as client:
        if not client.nthreads():
            note(f"waiting for a worker to join {address}")
        try:
            counted: Counted = client.compute(reduce_in_order(combine, leaves)).result()
        except Exception as error:
            cause = error.cause() if isinstance(error, CountError) else error
            raise explain(cause) or CommandError(
                f"the cluster failed with {cause!r:.300}; "
                "its scheduler and workers need this version of sketchd"
            ) from None
    return counted


def _connect(address: str) -> Any:
    try:
        get_address_host_port(address)  # a Client that fails on this takes 20 s to close
    except (ValueError, NotImplementedError):
        raise CommandError(
            f"--scheduler is an address, such as tcp://HOST:8786, not {address!r}", BAD_USAGE
        ) from None
    connect: Callable[..., Any] = Client
    try:
        return connect(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except OSError:
        raise CommandError(f"no Dask scheduler answers at {address}", UNAVAILABLE) from None


def _splits(path: str, options: ReadOptions, pick: Pick = _WHOLE_LINES) -> list[Split]:
    size = os.path.getsize(path)
    encoding = _encoding_of_plain_lines(path, options, pick) if size > RANGE_BYTES else None
    if encoding is None:
        return [Split(path, size, options)]
    cuts = [0]
    with open(path, "rb") as file:
        while (at := cuts[-1] + RANGE_BYTES) < size:
            file.seek(at)
            if not file.readline(LONGEST_LINE).endswith(b"\n") and file.tell() < size:
                return [Split(path, size, options)]  # lines end in CR, or one is too long
            # The LF goes with the later range, so that no U+FEFF there is taken for a BOM.
            cuts.append(file.tell() - 1)
        if len(cuts) > 1 and cuts[-1] == size - 1:
            cuts.pop()  # the last line may have no end
    settled = replace(options, format="lines", encoding=encoding, is_excerpt=True)
    return [Split(path, size, settled, byte_range) for byte_range in pairwise([*cuts, size])]


def _encoding_of_plain_lines(path: str, options: ReadOptions, pick: Pick) -> str | None:
    """The file's encoding, if it is read as whole lines and can be cut at any LF byte."""
    if not isinstance(next(Reader(path, options).parts(pick), None), bytes):
        return None
    with open(path, "rb") as file:
        if next(members(path, file)).stream is not file:
            return None
        start = file.read(BLOCK_BYTES)
    if wrapper_of(start):  # a container's log may split one line over several
        return None
    encoding = choose_encoding(start, options.encoding).removesuffix("-sig")
    return encoding if encoding in ("utf-8", BINARY) else None


def _reader_of(split: Split, notes: list[str]) -> Reader:
    if split.byte_range is None:
        return Reader(split.path, split.options, notes.append)
    start, end = split.byte_range
    with open(split.path, "rb") as file:
        file.seek(start)
        stream = io.BytesIO(file.read(end - start))
    name = f"{split.path}, counting from byte {start:,}"
    return Reader(name, split.options, notes.append, stream=stream)


def _parts_of(split: Split, reader: Reader, pick: Pick) -> Iterator[Part]:
    try:
        yield from reader.parts(pick)
    except FileError:
        if split.byte_range:  # only a reading from the top can number the line
            for _ in Reader(split.path, split.options).parts(pick):
                pass
        raise


def _count(
    spec: Mapping[str, Any], split: Split, pick: Pick, label: str, labels: dict[str, bytes]
) -> Counted:
    if not os.path.isfile(split.path) or os.path.getsize(split.path) != split.file_bytes:
        raise FileError(
            f"{split.path}: a worker finds it missing, or of another size; "
            "every worker needs the files at these paths, unchanged"
        )
    sketch = create_increment(spec)
    if isinstance(sketch, Morris):
        sketch = sketch.with_random_state(fingerprint(label, sketch.seed))
    notes: list[str] = []
    reader = _reader_of(split, notes)
    keys = 0
    try:
        for batch in map(batch_of, _parts_of(split, reader, pick)):
            sketch.insert(labelled(batch, labels))
            keys += len(batch)
    except SketchError as error:
        after = f"{keys:,} keys" + (
            f" from byte {split.byte_range[0]:,}" if split.byte_range else ""
        )
        raise type(error)(f"{split.path}, after {after}: {error}") from None
    return Counted(sketch, keys, reader.skipped, notes)


_pieces = _splits  # only for tests/sketchcore/test_dask.py, until it is renamed there
