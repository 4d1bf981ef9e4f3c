"""A real PostgreSQL primary and its streaming standby."""

from contextlib import ExitStack

from benchmarks.postgres_server import PostgresServer
from tests.support.checks import eventually

# Only processes crash here, which loses nothing unsynced. Small segments make copies quick.
_SETTINGS = {"fsync": "off", "wal_retrieve_retry_interval": "50ms", "wal_keep_size": "64MB"}


def sessions(server, condition="true"):
    """The process ids of sketchd's sessions that meet a condition on pg_stat_activity."""
    query = f"SELECT pid FROM pg_stat_activity WHERE application_name = 'sketchd' AND ({condition})"
    return [pid for (pid,) in server.sql(query)]


class PostgresPair:
    def __init__(self, synchronous=True, **settings):
        self._settings = _SETTINGS | settings
        if synchronous:
            self._settings["synchronous_standby_names"] = "*"
        self._state = "sync" if synchronous else "async"

    def __enter__(self):
        with ExitStack() as stack:
            self.primary = stack.enter_context(PostgresServer("--wal-segsize=1", **self._settings))
            self.standby = PostgresServer(**self._settings)
            stack.callback(self.standby.remove)
            self.rebuild_standby()
            self._stack = stack.pop_all()
        # The standby is first, so a replica must pass it over from the start.
        hosts = f"127.0.0.1:{self.standby.port},127.0.0.1:{self.primary.port}"
        self.url = f"postgresql://postgres@{hosts}/postgres"
        return self

    def __exit__(self, *_):
        self._stack.close()

    def rebuild_standby(self):
        self.standby.follow(self.primary)
        streaming = "SELECT sync_state FROM pg_stat_replication WHERE state = 'streaming'"
        eventually(lambda: (self._state,) in self.primary.sql(streaming), 60)

    def let_standby_catch_up(self):
        ((position,),) = self.primary.sql("SELECT pg_current_wal_flush_lsn()::text")
        replayed = f"SELECT pg_last_wal_replay_lsn() >= '{position}'"
        eventually(lambda: self.standby.sql(replayed) == [(True,)], 60)

    def restart_primary(self):
        self.primary.crash()
        self.primary.start()

    def fail_over(self, standby_is_down=False):
        """Crash the primary, promote the standby, and rebuild the old primary as its standby."""
        self.primary.crash()
        if standby_is_down:
            self.standby.start()
        self.standby.sql("SELECT pg_promote(wait => false)")
        eventually(lambda: self.standby.sql("SELECT pg_is_in_recovery()") == [(False,)], 60)
        self.primary, self.standby = self.standby, self.primary
        self.rebuild_standby()

    def waiting_for_standby(self):
        return sessions(self.primary, "wait_event = 'SyncRep'")
