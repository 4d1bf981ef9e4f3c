"""Counts files of data in a sketch here, adds saved sketches in, and prints the answer."""

from __future__ import annotations

import os
import sys
from contextlib import ExitStack
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

import sketchcore
from app.cli import answers, sources
from app.cli.failure import BAD_USAGE, INTERRUPTED, CommandError
from app.cli.file_groups import FileGroups
from app.cli.options import Breakdown, Input, Style, Times
from app.cli.output import Answer, note
from app.cli.reading import pick_of, read_options, reading
from app.cli.specs import parse_spec
from app.cli.totals import parts_to_total
from app.cli.watching import Changes, watching
from app.readers.options import LONGEST_KEY, LONGEST_LINE, ReadOptions
from app.readers.picking import Pick
from app.service.sketches.asking import Question
from sketchcore.core.base import AnySketch


class Asking(NamedTuple):
    name: str
    question: Question
    layout: answers.Layout
    spec: dict[str, Any]  # unless --spec or a saved sketch has another


@dataclass(frozen=True)
class Request:
    """A command's options."""

    input_: Input
    part: Breakdown
    times: Times
    style: Style
    spec: str | None
    save: str | None
    follow: bool
    exact: bool = False
    stream: IO[bytes] | None = None  # of the only path, if that is open already

    @property
    def is_for_files(self) -> bool:
        """Whether an option is given that makes sense only when files are read."""
        flags = (self.spec, self.save, self.follow, self.exact, self.part.every)
        return any(flags) or self.input_ != Input() or self.times != Times()


def answer_files(paths: list[str], asked: Asking, request: Request) -> Answer:
    count = _Count(paths, asked, request)
    answer = None
    try:
        with count.changes.handling_signals():
            count.read_all()
            if request.exact:
                answer = count.recounted()
    except KeyboardInterrupt:
        # An interrupt is how following ends. Otherwise a part must not replace a saved whole.
        if request.follow:
            count.save()
        answers.show(count.answer() | {"interrupted": True}, request.style, asked.layout)
        unsaved = ", and nothing was saved" if request.save and not request.follow else ""
        raise CommandError(
            f"interrupted; the answer is only of the rows read so far{unsaved}", INTERRUPTED
        ) from None
    count.save()
    answer = answer or count.answer()
    answers.show(answer, request.style, asked.layout)
    return answer


class _Count:
    def __init__(self, paths: list[str], asked: Asking, request: Request) -> None:
        saved = [path for path in paths if sources.is_saved_sketch(path)]
        self._paths = [path for path in paths if path not in saved]
        _check(self._paths, saved, request)
        self._asked, self._request, self.changes = asked, request, Changes()
        self._groups = FileGroups(request.part, request.times) if self._paths else None
        if request.spec:
            spec = parse_spec(request.spec.replace(",", " ").split(), asked.spec["kind"])
        else:
            spec = sources.load(saved[0]).spec if saved else asked.spec
        self._sketch: Any = sketchcore.create(self._groups.spec(spec) if self._groups else spec)
        self._sketch.require(asked.name)
        if request.exact and not hasattr(self._sketch, "second_pass"):
            raise CommandError(f"{self._sketch.kind} has no second pass for --exact", BAD_USAGE)
        for path in saved:
            self._sketch.merge(sources.load(path))

    def read_all(self) -> None:
        request = self._request
        with ExitStack() as stack:
            paths, stream = self._paths, request.stream
            if request.follow:
                from app.readers.following import followed

                if not _is_pipe(paths[0]):
                    log = followed(paths, note, self._options(), self._pick().columns())
                    paths, stream = paths[:1], stack.enter_context(log)
                shown = (request.style, self._asked.layout, bool(request.part.every))
                stack.enter_context(watching(self.changes, self.answer, *shown))
            for path in paths:
                self._read(path, self._sketch, stream)

    def recounted(self) -> Answer:
        second = self._sketch.second_pass()
        for path in self._paths:
            self._read(path, second, None)
        return self._asked.question.put_to(second)

    def answer(self) -> Answer:
        if self._groups is None:
            return sources.ask_sketch(self._sketch, self._request.part, self._asked.question)
        is_screen = self._request.style.form == "table" and sys.stdout.isatty()
        return self._groups.answer(self._sketch, self._asked.question, is_screen)

    def save(self) -> None:
        if self._request.save:
            sources.save(self._sketch.to_bytes(), self._request.save)

    def _options(self) -> ReadOptions:
        request = self._request
        holds_keys = self._asked.name == "top" or request.spec
        limit = LONGEST_KEY if holds_keys else LONGEST_LINE
        return read_options(request.input_, request.times, assume_utc=True, max_key_bytes=limit)

    def _pick(self) -> Pick:
        request, groups = self._request, self._groups
        assert groups
        return pick_of(
            request.input_,
            request.times,
            where=request.part.where,
            labels=groups.columns,
            own_time=request.part.every is not None,
            numbers="quantiles" in self._sketch.supports,
        )

    def _read(self, path: str, sketch: AnySketch, stream: IO[bytes] | None) -> None:
        request, groups = self._request, self._groups
        assert groups
        pick = self._pick()
        options = self._options()
        is_repeat, has_bar = sketch is not self._sketch, not request.follow
        with reading(path, options, is_repeat, stream, has_bar) as reader:
            is_total = self._asked.name == "total" and not pick.numbers
            parts: Any = parts_to_total(reader, pick) if is_total else reader.parts(pick)
            try:
                for part in parts:
                    with self.changes.one():
                        if isinstance(part, bytes):
                            sketch.insert_lines(part)
                        elif len(part.batch):
                            sketch.insert(groups.labelled(part))
            except sketchcore.SketchError as error:
                raise CommandError(f"{path}: {error}", BAD_USAGE) from None
            finally:
                parts.close()  # so that an interrupted reader tells what it skipped


def _is_pipe(path: str) -> bool:
    return path == "-" or (os.path.exists(path) and not os.path.isfile(path))


def _check(paths: list[str], saved: list[str], request: Request) -> None:
    """`paths` are the files of data."""
    part, times = request.part, request.times
    refusals = {
        "--site is for a sketch on the server, written @NAME": part.site is not None,
        "--save takes a file, since the answer is printed": request.save == "-",
        "--last, --from and --to are for a window, saved or on the server as @NAME, and not for "
        "files of keys; --where chooses rows, and --every lists stretches": (
            part.names_a_span and paths
        ),
        "--where chooses a file's rows or a saved sketch's groups, but not both at once": (
            part.where and paths and saved
        ),
        "--every is for files of data; one saved with it lists its stretches with --by time": (
            part.every and not paths
        ),
        "--time-column, --time-format, --timezone and --year go with --every": (
            times != Times() and not part.every and (times.time_column or not part.where)
        ),
        "--follow takes files of data, or a pipe by itself": request.follow
        and (not paths or (len(paths) > 1 and any(map(_is_pipe, paths)))),
        "--exact reads the keys twice, so give it files of keys, and no --follow": request.exact
        and (saved or request.follow or not all(map(os.path.isfile, paths))),
        "--exact recounts one list, so it takes no --by or --every; --where picks one group, and "
        "a count whose bounds are equal is exact already": request.exact
        and (part.by or part.every),
    }
    for problem, applies in refusals.items():
        if applies:
            raise CommandError(problem, BAD_USAGE)
    if request.save:
        sources.require_writable(request.save)
