"""Counts files of data in a sketch here, adds saved sketches in, and prints the answer."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import IO, TYPE_CHECKING, Any, NamedTuple

import sketchcore
from app.cli import answers, sources
from app.cli.failure import BAD_USAGE, INTERRUPTED, CommandError, handling_interrupts
from app.cli.local.groups import FileGroups
from app.cli.local.watching import InsertGuard, watching
from app.cli.options import CountOptions, TimeOptions, parse_spec
from app.cli.output import Answer, note
from app.cli.reading import pick_of, read_options, reading
from app.readers.names import is_number
from app.readers.options import LONGEST_KEY, LONGEST_LINE, ReadOptions
from app.readers.picking import Pick
from app.service.sketches.asking import Question
from sketchcore.core.base import AnySketch
from sketchcore.core.keys import Batch

if TYPE_CHECKING:
    from app.readers.picking import Counted
    from app.readers.reader import Reader


class FileQuestion(NamedTuple):
    name: str
    question: Question
    layout: answers.Layout
    spec: dict[str, Any]  # the default, if neither --spec nor a saved sketch gives one
    exact: bool = False


def answer_files(
    paths: list[str], asked: FileQuestion, options: CountOptions, stream: IO[bytes] | None = None
) -> Answer:
    """`stream` is the only path's content, if that has been opened already."""
    count = _LocalCount(paths, asked, options)
    answer = None
    try:
        with handling_interrupts(count.guard.interrupt):
            count.read_all(stream)
            if asked.exact:
                answer = count.recounted()
    except KeyboardInterrupt:
        # --follow always ends so. Any other run is incomplete, and must not replace a saved sketch.
        if options.follow:
            count.save()
        answers.show(count.answer() | {"interrupted": True}, options.style, asked.layout)
        unsaved = ", and nothing was saved" if options.save and not options.follow else ""
        raise CommandError(
            f"interrupted; the answer is only of the rows read so far{unsaved}", INTERRUPTED
        ) from None
    count.save()
    answer = answer or count.answer()
    answers.show(answer, options.style, asked.layout)
    return answer


class _LocalCount:
    def __init__(self, paths: list[str], asked: FileQuestion, options: CountOptions) -> None:
        saved = [path for path in paths if sources.is_saved_sketch(path)]
        self._paths = [path for path in paths if path not in saved]
        _check(self._paths, saved, options, asked.exact)
        self._asked, self._options, self.guard = asked, options, InsertGuard()
        self._groups = FileGroups(options.subset, options.times) if self._paths else None
        if options.spec:
            spec = parse_spec(options.spec.replace(",", " ").split(), asked.spec["kind"])
        else:
            spec = sources.load(saved[0]).spec if saved else asked.spec
        self._sketch: Any = sketchcore.create(self._groups.spec(spec) if self._groups else spec)
        self._sketch.require(asked.name)
        if asked.exact and not hasattr(self._sketch, "second_pass"):
            raise CommandError(f"{self._sketch.kind} has no second pass for --exact", BAD_USAGE)
        for path in saved:
            self._sketch.merge(sources.load(path))

    def read_all(self, stream: IO[bytes] | None) -> None:
        options = self._options
        with ExitStack() as stack:
            paths = self._paths
            if options.follow:
                from app.readers.following import followed

                if not _is_stream(paths[0]):
                    log = followed(paths, note, self._read_options(), self._pick().columns())
                    paths, stream = paths[:1], stack.enter_context(log)
                shown = (options.style, self._asked.layout, bool(options.subset.every))
                stack.enter_context(watching(self.guard, self.answer, *shown))
            for path in paths:
                self._read(path, self._sketch, stream)

    def recounted(self) -> Answer:
        second = self._sketch.second_pass()
        for path in self._paths:
            self._read(path, second, None)
        return self._asked.question.put_to(second)

    def answer(self) -> Answer:
        if self._groups is None:
            return sources.ask_sketch(self._sketch, self._options.subset, self._asked.question)
        is_screen = self._options.style.form == "table" and sys.stdout.isatty()
        return self._groups.answer(self._sketch, self._asked.question, is_screen)

    def save(self) -> None:
        if self._options.save:
            sources.save(self._sketch.to_bytes(), self._options.save)

    def _read_options(self) -> ReadOptions:
        options = self._options
        holds_keys = self._asked.name == "top" or options.spec
        limit = LONGEST_KEY if holds_keys else LONGEST_LINE
        return read_options(options.input_, options.times, assume_utc=True, max_key_bytes=limit)

    def _pick(self) -> Pick:
        options, groups = self._options, self._groups
        assert groups
        return pick_of(
            options.input_,
            options.times,
            where=options.subset.where,
            labels=groups.columns,
            own_time=options.subset.every is not None,
            numbers="quantiles" in self._sketch.supports,
        )

    def _read(self, path: str, sketch: AnySketch, stream: IO[bytes] | None) -> None:
        options, groups = self._options, self._groups
        assert groups
        pick = self._pick()
        is_repeat, has_bar = sketch is not self._sketch, not options.follow
        with reading(path, self._read_options(), is_repeat, stream, has_bar) as reader:
            is_total = self._asked.name == "total" and not pick.numbers
            parts: Any = _parts_to_total(reader, pick) if is_total else reader.parts(pick)
            try:
                for part in parts:
                    with self.guard.inserting():
                        if isinstance(part, bytes):
                            sketch.insert_lines(part)
                        elif len(part.batch):
                            sketch.insert(groups.labelled(part))
            except sketchcore.SketchError as error:
                raise CommandError(f"{path}: {error}", BAD_USAGE) from None
            finally:
                parts.close()  # so that an interrupted reader tells what it skipped


def _is_stream(path: str) -> bool:
    return path == "-" or (os.path.exists(path) and not os.path.isfile(path))


def _check(paths: list[str], saved: list[str], options: CountOptions, exact: bool) -> None:
    """Refuse options that do not go together. `paths` are the files of data."""
    subset, times = options.subset, options.times
    refusals = {
        "--site is for a sketch on the server, written @NAME": subset.site is not None,
        "--save takes a file, since the answer is printed": options.save == "-",
        "--last, --from and --to are for a window, saved or on the server as @NAME, and not for "
        "files of keys; --where chooses rows, and --every lists stretches": (
            subset.names_a_span and paths
        ),
        "--where chooses a file's rows or a saved sketch's groups, but not both at once": (
            subset.where and paths and saved
        ),
        "--every is for files of data; one saved with it lists its stretches with --by time": (
            subset.every and not paths
        ),
        "--time-column, --time-format, --timezone and --year go with --every": (
            times != TimeOptions() and not subset.every and (times.time_column or not subset.where)
        ),
        "--follow takes files of data, or a pipe by itself": options.follow
        and (not paths or (len(paths) > 1 and any(map(_is_stream, paths)))),
        "--exact reads the keys twice, so give it files of keys, and no --follow": exact
        and (saved or options.follow or not all(map(os.path.isfile, paths))),
        "--exact recounts one list, so it takes no --by or --every; --where picks one group, and "
        "a count whose bounds are equal is exact already": exact and (subset.by or subset.every),
    }
    for problem, applies in refusals.items():
        if applies:
            raise CommandError(problem, BAD_USAGE)
    if options.save:
        sources.require_writable(options.save)


def _parts_to_total(reader: Reader, pick: Pick) -> Iterator[bytes | Counted]:
    """A total needs no keys. If the first rows are numbers, say that they are not added up."""
    may_surprise = pick.weight is None
    for part in reader.parts(replace(pick, only_rows=not pick.keys)):
        if may_surprise:
            batch = Batch.of_lines(part) if isinstance(part, bytes) else part.batch
            keys = batch.select(slice(20)).key_list()
            if keys and all(is_number(key.decode(errors="replace")) for key in keys):
                note("counting rows, not adding up their numbers; --weight-column adds a column up")
            may_surprise = not keys
        yield part
