"""Commands that move counts between sketches, files and the server."""

import os
import zlib
from collections import Counter
from dataclasses import replace
from typing import Annotated, Literal

import typer

from app.cli import output, sources
from app.cli.commands.sketches import describe_file
from app.cli.failure import BAD_USAGE, CommandError, explain
from app.cli.options import (
    Json,
    Name,
    ServerOptions,
    Source,
    Sources,
    SubsetOptions,
    parameters_of,
    refuse_by,
    subset_of,
)
from app.cli.reading import read_json_text
from app.cli.resume import run_of


def merge(
    target: Source,
    parts: Annotated[list[str], typer.Argument(help="Names or files to add to the target.")],
    subtract: Annotated[bool, typer.Option("--subtract", help="Linear kinds only.")] = False,
    as_json: Json = False,
    *,
    connection: ServerOptions,
) -> None:
    """Add sketches to the first one named. A missing file is created."""
    import sketchcore

    weight = -1 if subtract else 1
    name, names = sources.server_name(target), list(map(sources.server_name, parts))
    if name is None:
        sources.require_plainly_a_file(target)
    addition: sketchcore.core.base.AnySketch | bytes | dict[str, int]
    if name is not None and None not in names:
        addition = {each: weight * times for each, times in Counter(filter(None, names)).items()}
    elif name is not None and names == [None] and not subtract:
        addition = _checked_bytes(parts[0])
    else:
        # They are added up here first, so that the target takes all of them or none.
        whole = sources.load(target) if name is None and os.path.isfile(target) else None
        for part in parts:
            sketch = sources.fetch(part, connection)
            whole = sketchcore.create(sketch.spec) if whole is None else whole
            try:
                whole.merge(sketch, weight)
            except sketchcore.IncompatibleError as error:
                raise CommandError(f"{part}: {error}") from None
            except sketchcore.InputError as error:
                raise CommandError(f"{part}: {error}", BAD_USAGE) from None
        assert whole is not None
        if name is None:
            sources.save(whole.to_bytes(), target)
            if as_json and target != "-":
                output.show(describe_file(target, whole.spec), as_json, "")
            return
        addition = whole
    from app.cli.remote import connect

    with connect(connection) as server:
        merged = server.merge(name, addition)
    done = f"{'Subtracted' if subtract else 'Added'} {', '.join(parts)}; {name} has the result."
    output.show(output.described(merged), as_json, done)


def _checked_bytes(path: str) -> bytes:
    """Decode the file here, so that a fault names it. Only the server reads Theta and HLL."""
    data = sources.read(path)
    if not (sources.is_theta(data) or sources.starts_as_hll(data)):
        sources.decode(data, path)
    return data


def export(
    sketch: Sources,
    file: Annotated[str, typer.Argument(help="The file to write; - is standard output.")] = "-",
    format: Annotated[
        Literal["sketchcore", "theta", "hll", "hll_6", "hll_4"],
        typer.Option(help="For Apache DataSketches: a kmv as theta, or a hyperloglog as hll."),
    ] = "sketchcore",
    *,
    subset: SubsetOptions,
    connection: ServerOptions,
) -> None:
    """Save a sketch to a file. A span of a window, or --where, gives a plain sketch."""
    refuse_by(subset, "export")
    if (name := sources.server_name(sketch)) is None:
        if file != "-" and os.path.realpath(sketch) == os.path.realpath(file):
            # Run again, `export a a` would otherwise keep the old file and seem to have renewed it.
            raise CommandError(
                f"{sketch} is a file, and would be exported onto itself{sources.name_hint(sketch)}",
                BAD_USAGE,
            )
        if format != "sketchcore":
            theirs = "Theta" if format == "theta" else "HLL"
            raise CommandError(
                f"the server writes {theirs} sketches; `import` this first", BAD_USAGE
            )
        data, span = _export_saved(sketch, subset)
    else:
        data, span = _export_served(name, format, subset, connection)
    sources.save(data, file)
    if span:
        output.note(f"covers {output.span_text(*span)}")


def _export_saved(path: str, subset: SubsetOptions) -> tuple[bytes, tuple[int, int] | None]:
    from app.service.sketches.subset import selected, spanned

    sketch = sources.load(path, subset.site)
    parsed = subset_of(subset)
    if subset.names_a_span:
        selection = spanned(sketch, parsed)
        return selection.plain().to_bytes(), selection.cover and selection.cover.span
    if parsed.where:
        return replace(selected(sketch, parsed), cover=None).to_bytes(), None  # as a window
    return sketch.to_bytes(), None


def _export_served(
    name: str, format: str, subset: SubsetOptions, connection: ServerOptions
) -> tuple[bytes, tuple[int, int] | None]:
    from app.cli.remote import connect, span_of

    asked = None if format == "sketchcore" else format
    with connect(connection) as server:
        where = parameters_of(subset)["where"]
        if not subset.names_a_span:
            return server.exported(name, format=asked, site=subset.site, where=where), None
        if sources.is_several(name):
            supports = sources.fetch(f"@{name}", connection, subset.site).supports
        else:
            supports = server.describe(name).supports
        span = span_of(server, name, supports, **subset.parameters)
        edges = {"from": span.start, "to": span.end}
        data = server.exported(name, format=asked, site=subset.site, where=where, **edges)
    return data, span


def import_(
    name: Name,
    file: Annotated[str, typer.Argument(help="A saved, Theta or HLL sketch, or - for a pipe.")],
    as_json: Json = False,
    *,
    connection: ServerOptions,
) -> None:
    """Create a sketch on the server from a saved one."""
    from app.cli.remote import connect

    if file != "-" and not os.path.exists(file):
        raise CommandError(f"there is no file {file}; write NAME, then FILE", BAD_USAGE)
    with connect(connection) as server:
        made = server.import_(name, _checked_bytes(file))
    output.show(output.described(made), as_json, f"Imported {file} as {name}.")


def batch(
    file: Annotated[
        str,
        typer.Argument(
            help='JSON, as in {"writes": [{"name": "hits", "items": ["a", "b"]}]}.',
            show_default="standard input",
        ),
    ] = "-",
    encoding: Annotated[str | None, typer.Option(help="Such as windows-1252.")] = None,
    resume: Annotated[
        str | None, typer.Option(help="The id of a run that stopped; the batch counts once.")
    ] = None,
    as_json: Json = False,
    *,
    connection: ServerOptions,
) -> None:
    """Write to many sketches at once: all of the writes, or none."""
    from app.cli.remote import connect

    run, text = run_of(resume), read_json_text(file, encoding, "a batch")
    with connect(connection) as server:
        # The server keeps a batch's key under the token's prefix, so another token may not find it.
        run.bind_to(
            "input, --url or --token", zlib.crc32(text), server.url, connection.token or None
        )
        run.before_request()
        try:
            applied = server.batch_as_written(text, run.name)
        except (Exception, KeyboardInterrupt) as error:
            if (failure := explain(error)) is None:
                raise
            account = "Nothing was counted" + (" this time" if resume else "")
            if getattr(error, "outcome_unknown", False):
                account = f"Either all the writes went in, or none. {run.how_to_finish()}"
            raise CommandError(f"{failure}. {account}", failure.exit_code) from None
    done = f"Applied {_counted(len(applied), 'write')} of {_counted(sum(applied), 'key')}."
    output.show({"applied": applied}, as_json, done)


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
