"""`sketchd serve` and `sketchd demo`. The options of `serve` are the fields of `Settings`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from app.cli.failure import BAD_USAGE, CommandError


def _panel(name: str | None) -> Any:
    def option(text: str, default: str | None = None) -> Any:
        return typer.Option(help=text, show_default=default or False, rich_help_panel=name)

    return option


_basic, _access, _site, _limit = map(_panel, (None, "Access", "As a site", "Limits"))


def serve(
    context: typer.Context,
    host: Annotated[str | None, _basic("The address to listen on.", "127.0.0.1")] = None,
    port: Annotated[int | None, _basic("The port; 0 takes a free one.", "8000")] = None,
    redis_port: Annotated[int | None, _basic("Take Redis commands on this port too.")] = None,
    data_dir: Annotated[Path | None, _basic("Where sketches are kept.", "sketchd-data")] = None,
    accept_lost_writes: Annotated[
        bool | None, _basic("Start even if the journal is missing or damaged.")
    ] = None,
    database_url: Annotated[str | None, _basic("Keep them in PostgreSQL, as a replica.")] = None,
    database_connections: Annotated[int | None, _basic("The most to PostgreSQL.", "8")] = None,
    log_format: Annotated[str | None, _basic("json or text.", "text on a terminal")] = None,
    root_path: Annotated[str | None, _basic("The path that a proxy serves this under.")] = None,
    token: Annotated[str | None, _access("One admin token.")] = None,
    tokens_file: Annotated[Path | None, _access("Lines of SECRET SCOPES; SIGHUP rereads.")] = None,
    allow_unauthenticated: Annotated[
        bool | None, _access("Serve beyond loopback without a token.")
    ] = None,
    allowed_hosts: Annotated[str | None, _access("Host names to answer without a token.")] = None,
    tls_cert: Annotated[Path | None, _access("Serve HTTPS with this PEM chain.")] = None,
    tls_key: Annotated[Path | None, _access("Its private key.")] = None,
    upstream: Annotated[str | None, _site("The URL of the host to push to.")] = None,
    site_id: Annotated[str | None, _site("This site's id at its host.")] = None,
    push_interval: Annotated[float | None, _site("Seconds between pushes.", "5")] = None,
    upstream_token: Annotated[
        str | None, _site("The token for the host. --token is never sent.")
    ] = None,
    upstream_ca: Annotated[Path | None, _site("Trust this PEM file for the host.")] = None,
    max_body_bytes: Annotated[
        int | None, _limit("A body, decompressed. At most 900 MiB.", "64 MiB")
    ] = None,
    max_key_bytes: Annotated[int | None, _limit("A key.", "8 KiB")] = None,
    max_sketch_bytes: Annotated[
        int | None, _limit("A sketch, or a bucket. At most 256 MiB.", "128 MiB")
    ] = None,
    max_keys: Annotated[int | None, _limit("Keys in a write.", "10 million")] = None,
    max_query_keys: Annotated[int | None, _limit("Keys in a query.", "100,000")] = None,
    max_work: Annotated[int | None, _limit("Counters touched by a request.", "10^10")] = None,
    max_question_seconds: Annotated[float | None, _limit("Time for one question.", "30")] = None,
    max_json_values: Annotated[int | None, _limit("Values in a JSON body.", "2.1 million")] = None,
    max_json_depth: Annotated[int | None, _limit("Nesting of a JSON body or event.", "64")] = None,
    max_batch_writes: Annotated[int | None, _limit("Writes in a batch.", "100,000")] = None,
    max_merged_sketches: Annotated[int | None, _limit("Sketches asked as one.", "100,000")] = None,
    max_sketches: Annotated[int | None, _limit("Sketches.", "1 million")] = None,
    max_streams: Annotated[int | None, _limit("Streams.", "1,000")] = None,
    max_sites: Annotated[int | None, _limit("Sites.", "10,000")] = None,
    max_epochs: Annotated[int | None, _limit("Epochs of a site in a sketch.", "10,000")] = None,
    max_memory_bytes: Annotated[int | None, _limit("Sketches in memory.", "1 GiB")] = None,
    max_pending_bytes: Annotated[int | None, _limit("Memory held by requests.", "512 MiB")] = None,
    max_requests: Annotated[int | None, _limit("Requests under way.", "1,024")] = None,
    max_connections: Annotated[int | None, _limit("Open connections.", "16,384")] = None,
    client_timeout: Annotated[float | None, _limit("Seconds to wait for a client.", "30")] = None,
    keep_alive_seconds: Annotated[
        float | None, _limit("Before an idle connection is closed.", "75")
    ] = None,
    idle_seconds: Annotated[float | None, _limit("Before a sketch leaves memory.", "600")] = None,
) -> None:
    """Run a server. Every option is also a variable: --data-dir is SKETCHD_DATA_DIR."""
    from pydantic import ValidationError

    from app.http.listener import listen
    from app.redis.port import other_ports
    from app.settings import Settings
    from sketchcore.core.spec import describe_problems

    try:
        settings = Settings(**{k: v for k, v in context.params.items() if v is not None})
    except ValidationError as error:
        raise CommandError(describe_problems(error.errors()), BAD_USAGE) from None
    listen(settings, other_ports(settings))


def demo(
    files: Annotated[
        list[Path] | None,
        typer.Argument(help="Text to count.", show_default="Python's standard library"),
    ] = None,
    stay: Annotated[
        bool,
        typer.Option("--stay", help="Keep counting until Ctrl-C, with a live dashboard to watch."),
    ] = False,
) -> None:
    """Count real text at three sites, add their tables at a host, and check the result."""
    from app.cli.demo import run_demo

    run_demo(files or [], stay)
