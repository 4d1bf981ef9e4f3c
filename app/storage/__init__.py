"""Where sketches are kept. Each is a snapshot and an ordered log of later mutations.

`interface.py` says what a database must do, and `records.py` what it holds. `sql.py` does most of
that in portable SQL, and `sqlite/` and `postgres/` do the rest.
"""

from typing import TYPE_CHECKING

from app.errors import StartupError
from app.settings import Settings
from app.storage.interface import Storage
from app.storage.sqlite.storage import SQLiteStorage

if TYPE_CHECKING:
    from app.storage.postgres.storage import PostgresStorage


def open_postgres(url: str, connections: int = 2, create: bool = True) -> "PostgresStorage":
    if not url.startswith(("postgresql://", "postgres://")):
        raise StartupError("--database-url starts with postgresql://; for SQLite give --data-dir")
    try:
        from app.storage.postgres.storage import PostgresStorage
    except ImportError:
        raise StartupError(
            "PostgreSQL needs a driver: pip install 'psycopg[binary,pool]'"
        ) from None
    return PostgresStorage(url, connections, create)


def open_storage(settings: Settings) -> Storage:
    if settings.database_url is None:
        index_bytes = settings.max_memory_bytes // 8
        return SQLiteStorage(settings.data_dir, settings.accept_lost_writes, index_bytes)
    return open_postgres(settings.database_url.get_secret_value(), settings.database_connections)
