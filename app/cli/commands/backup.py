"""`sketchd backup` and `sketchd restore`."""

from pathlib import Path
from typing import Annotated

import typer

from app.cli.failure import CommandError
from app.cli.options import DEFAULT_DATA_DIR, Ca, DataDir, Token

DatabaseUrl = Annotated[
    str | None, typer.Option(envvar="SKETCHD_DATABASE_URL", help="PostgreSQL, not the directory.")
]


def backup(
    file: Annotated[Path, typer.Argument(help="The backup to write.")],
    data_dir: DataDir = DEFAULT_DATA_DIR,
    url: Annotated[str | None, typer.Option(help="Ask this server, not the directory.")] = None,
    database_url: DatabaseUrl = None,
    token: Token = None,
    ca: Ca = None,
    accept_lost_writes: Annotated[
        bool,
        typer.Option(
            "--accept-lost-writes",
            envvar="SKETCHD_ACCEPT_LOST_WRITES",
            help="Back up a directory even if its journal is missing or damaged.",
        ),
    ] = False,
) -> None:
    """Take a consistent copy of a server's data, while it runs or not."""
    from app.storage.backup import back_up_database, back_up_directory, write_atomically

    if url is not None:
        sketches = write_atomically(file, lambda partial: _download(url, token, ca, partial))
    elif database_url is not None:
        sketches = back_up_database(database_url, file)
    else:
        sketches = back_up_directory(data_dir, file, accept_lost_writes)
    print(f"Backed up {sketches:,} sketches to {file}.")


def _download(url: str, token: str | None, ca: Path | None, target: Path) -> None:
    import httpx

    from app.tokens import check_secret
    from sketchcore.client.connection import parse_url, tls_context, way_to
    from sketchcore.client.errors import error_of

    server = parse_url(url)
    way = way_to(server)
    try:
        with httpx.stream(
            "GET",
            f"{url.rstrip('/')}/v1/backup",
            headers={"Authorization": f"Bearer {check_secret(token, '--token')}"} if token else {},
            verify=tls_context(ca or True, server),
            proxy=way.proxy,
            trust_env=False,
            timeout=httpx.Timeout(3600, connect=10),
        ) as response:
            if not response.is_success:
                response.read()
                raise CommandError(str(error_of(response)))
            with target.open("wb") as file:
                file.writelines(response.iter_bytes())
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise CommandError(f"no backup from {way.describe(url)}: {error}") from None


def restore(
    file: Annotated[Path, typer.Argument(help="A file from `sketchd backup`.")],
    data_dir: DataDir = DEFAULT_DATA_DIR,
    database_url: DatabaseUrl = None,
) -> None:
    """Bring a backup back, into a data directory or a database that holds no data."""
    from app.storage.backup import restore_database, restore_directory

    if database_url is None:
        print(f"Restored {restore_directory(file, data_dir):,} sketches to {data_dir}.")
    else:
        print(f"Restored {restore_database(file, database_url):,} sketches to PostgreSQL.")
