"""`sketchd top` and `sketchd distinct`: of files of keys, saved sketches, or a server's sketch."""

from __future__ import annotations

import os
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

from app.cli import output, sources
from app.cli.failure import BAD_USAGE, INCOMPLETE, CommandError
from app.cli.options import Connection, Files, Input, Json, Part
from app.cli.reading import checked_paths, reading
from app.cli.specs import parse_spec

if TYPE_CHECKING:
    from sketchcore import SecondPass
    from sketchcore.base import AnySketch

_DISTINCT_SPEC = {"kind": "kmv", "epsilon": 0.01}
_HINT = "; for a sketch on the server, give --sketch NAME"


@dataclass(frozen=True)
class Subject:
    sketch: Annotated[
        str | None,
        typer.Option(help="Ask this sketch on the server, or the merge of a,b,c or 'prefix*'."),
    ] = None
    spec: Annotated[
        str | None, typer.Option(help="The sketch to count in, as '[KIND] FIELD=VALUE ...'.")
    ] = None
    save: Annotated[str | None, typer.Option(help="Write the sketch to this file.")] = None


def top(
    files: Files = None,
    k: Annotated[
        int | None, typer.Option("-k", "-n", min=1, help="How many keys.", show_default="10")
    ] = None,
    phi: Annotated[float | None, typer.Option(help="Keys above this share of the total.")] = None,
    exact: Annotated[bool, typer.Option("--exact", help="Read twice, for exact counts.")] = False,
    *,
    subject: Subject,
    part: Part,
    as_json: Json = False,
    input_: Input,
    connection: Connection,
) -> None:
    """List the most frequent keys, in fixed memory."""
    from sketchcore.ranking import check_top_arguments

    check_top_arguments(k, phi)
    if subject.sketch:
        _require_server_only(bool(files or exact), subject, input_)
        answer = sources.ask_server(connection, subject.sketch, "top", part, k=k, phi=phi)
    else:
        from app.sketches import asking
        from app.sketches.answers import of_top

        paths = checked_paths(files, _HINT)
        if exact and not all(os.path.isfile(p) and not sources.is_saved_sketch(p) for p in paths):
            raise CommandError("--exact reads the keys twice, so give it files of keys", BAD_USAGE)
        counted: Any = _sketch_of(paths, subject, part, input_, _top_spec(k, phi), "top", exact)
        if exact:
            second = counted.second_pass()
            _count(paths, input_, second, is_repeat=True)
            answer = of_top(second.top(k, phi=phi))
        else:
            answer = sources.ask_sketch(counted, part, asking.top(k, phi))
    output.show(answer, as_json, output.results)
    if exact and not answer["complete"]:
        raise CommandError(
            "the counts are exact, but the list cannot be proved complete; "
            "ask for fewer keys, or for more counters, as in --spec capacity=1000000",
            INCOMPLETE,
        )
    if not output.is_complete(answer) and not answer.get("warning") and not as_json:
        output.note("the bounds do not prove that no larger key is missing")


def distinct(
    files: Files = None,
    *,
    subject: Subject,
    part: Part,
    as_json: Json = False,
    input_: Input,
    connection: Connection,
) -> None:
    """Count the different keys, in fixed memory."""
    if subject.sketch:
        _require_server_only(bool(files), subject, input_)
        answer = sources.ask_server(connection, subject.sketch, "distinct", part)
    else:
        from app.sketches import asking

        paths = checked_paths(files, _HINT)
        counted = _sketch_of(paths, subject, part, input_, _DISTINCT_SPEC, "distinct")
        answer = sources.ask_sketch(counted, part, asking.DISTINCT)
    output.show(answer, as_json, output.estimate)


def _top_spec(k: int | None, phi: float | None) -> dict[str, Any]:
    """4,096 counters stay in the cache. A long list needs more."""
    needed = max(4096, 32 * (k or 0), 4 / phi if phi else 0)
    return {"kind": "space_saving", "capacity": int(min(needed, 2**19))}


def _require_server_only(reads_files: bool, subject: Subject, input_: Input) -> None:
    if reads_files or subject.spec or subject.save or input_ != Input():
        raise CommandError(
            "--sketch asks the server, so it takes no files, nor options for counting them",
            BAD_USAGE,
        )


def _sketch_of(
    paths: list[str],
    subject: Subject,
    part: Part,
    input_: Input,
    default: dict[str, Any],
    question: str,
    exact: bool = False,
) -> AnySketch:
    """The sum of the saved sketches among the paths, and the keys in the others."""
    import sketchcore

    if part.site is not None:
        raise CommandError("--site goes with --sketch NAME", BAD_USAGE)
    if subject.save == "-":
        raise CommandError("--save takes a file, since the answer is printed", BAD_USAGE)
    if subject.save:
        sources.require_writable(subject.save)
    saved = [path for path in paths if sources.is_saved_sketch(path)]
    if part.names_a_span and saved != paths:
        raise CommandError(
            "--last, --from and --to are for a window, saved or with --sketch NAME, "
            "and not for files of keys",
            BAD_USAGE,
        )
    if (part.where or part.by) and saved != paths:
        raise CommandError(
            "--where and --by are for a sketch with labels, saved or with --sketch NAME, "
            "and not for files of keys",
            BAD_USAGE,
        )
    if subject.spec:
        spec = parse_spec(subject.spec.replace(",", " ").split(), default["kind"])
    else:
        spec = sources.load(saved[0]).spec if saved else default
    sketch = sketchcore.create(spec)
    sketch.require(question)
    if exact and not hasattr(sketch, "second_pass"):
        raise CommandError(f"{sketch.kind} has no second pass for --exact", BAD_USAGE)
    for path in saved:
        sketch.merge(sources.load(path))
    _count([path for path in paths if path not in saved], input_, sketch)
    if subject.save:
        sources.save(sketch.to_bytes(), subject.save)
    return sketch


def _count(
    paths: list[str], input_: Input, sketch: AnySketch | SecondPass, is_repeat: bool = False
) -> None:
    from app.records.options import ReadOptions
    from sketchcore import SketchError

    options = ReadOptions(**asdict(input_))
    for path in paths:
        with reading(path, options, is_repeat) as reader:
            try:
                for part in reader.parts():
                    if isinstance(part, bytes):
                        sketch.insert_lines(part)
                    else:
                        sketch.insert(part)
            except SketchError as error:
                raise CommandError(f"{path}: {error}", BAD_USAGE) from None
