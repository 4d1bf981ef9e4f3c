"""Watches over a read that runs in a thread.

A question calls `spend` between its steps (sketchcore/core/work.py), which comes here. The read is
stopped if it has passed its limit on work or time, or if its caller has gone.

A read has its names to itself, since even a question changes a sketch's caches. If it goes on while
another job waits, it **hands over** the name: the cache gets a copy of the sketch,
and the read keeps the original, which is charged to its request.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

from app.errors import CallerGoneError, DamagedError, DeadlineError, OverloadedError
from app.ledger.loading import Found, Loader
from app.ledger.named import NamedSketch
from app.ledger.schedule import Schedule, WaitingRead
from app.ledger.turns import Turns
from app.settings import Settings
from app.tenants import Requester
from sketchcore import TooLargeError
from sketchcore.core.work import spend, watched_by

Sketches = dict[str, NamedSketch]

_LOOK_EVERY_SECONDS = 0.002
# On a server with several tenants, a long read pauses at each look to let the others run.
# Even with the longest pause, the read still runs for a quarter of the time.
_PAUSE_SECONDS, _POLL_SECONDS, _MOST_PAUSE_SECONDS = 0.0002, 0.001, 0.006
# A read that may soon end is not worth a copy, so it first runs for as long as the copy would take.
_COPIED_BYTES_A_SECOND = 10**9
# A dashboard asks much at once, and its later questions gain from the sums that the first has made.
_OWN_READS_WAIT_SECONDS = 0.25


def too_slow(settings: Settings) -> DeadlineError:
    return DeadlineError(
        "the question was not answered within the server's max_question_seconds, "
        f"{settings.max_question_seconds:g}; ask about fewer groups or a shorter span"
    )


class LongRead:
    """One read, from its arrival. Once it has begun, only its own thread may change it."""

    def __init__(
        self, names: tuple[str, ...], requester: Requester | None, settings: Settings
    ) -> None:
        self.names, self.requester = names, requester
        self.tenant = requester.tenant if requester else None
        self.is_stopped = False  # The event loop sets it when no one waits for the read.
        self._settings = settings
        self._deadline = time.monotonic() + settings.max_question_seconds

    @contextmanager
    def under_way(
        self,
        cached: Sketches,
        schedule: Schedule,
        loader: Loader,
        turns: Turns,
        hand_over: Callable[[str, NamedSketch | None], object],
    ) -> Iterator[None]:
        """`hand_over` frees a name, and is given the copy that the cache should have."""
        self.sketches = dict(cached)  # those that it has loaded, and that the cache may keep
        self.held = set(self.names)
        self._schedule, self._loader, self._hand_over = schedule, loader, hand_over
        self._passed: set[str] = set()  # names that it has come to, and needs no more from storage
        self._early: dict[str, Found | None] = {}  # sketches that it loaded to hand them over
        self._in_hand: NamedSketch | None = None  # the sketch being read now, cached or not
        # A tenant that has the server to itself may use all the cores that its questions can.
        self._turns = turns if self.tenant and self.tenant.has_rivals else None
        self._work = 0
        self._began = time.monotonic()
        self._look_at = self._began + _LOOK_EVERY_SECONDS
        with watched_by(self.spend), ExitStack() as self._until_done:
            if self._turns:
                self._until_done.callback(turns.leave, self.tenant, self)
            yield

    def reason_to_stop(self) -> Exception | None:
        if self.is_stopped:
            return OverloadedError("the server is stopping; retry shortly")
        if self.requester is None:  # The server's own reads have no limits.
            return None
        if self.requester.has_gone():
            return CallerGoneError("the caller closed its connection, so the question was stopped")
        if time.monotonic() > self._deadline:
            return too_slow(self._settings)
        return None

    def spend(self, counters: int) -> None:
        self._work += counters
        if self.requester and self._work > (most := self._settings.max_work):
            raise TooLargeError(
                f"the question would touch more counters than the server's max_work, {most:,}; "
                "ask about fewer groups, keys or sketches, or a shorter span"
            )
        if (now := time.monotonic()) < self._look_at:
            return
        if reason := self.reason_to_stop():
            raise reason
        for_writes, for_reads = self._wanted_names(now)
        with watched_by(None):
            for name in for_writes:
                self._give_up(name, now)
            for name in for_reads - for_writes:
                with suppress(OverloadedError, TooLargeError):  # With no room, they wait.
                    self._give_up(name, now)
        if self._turns:
            self._make_way()
            self._turns.wait(self.tenant, self)
        self._look_at = time.monotonic() + _LOOK_EVERY_SECONDS

    def _make_way(self) -> None:
        """Pause for a moment, and for a little longer while others' small writes are committed.

        NumPy lets go of the GIL often, but takes it back before a thread that is waiting has woken.
        """
        until = time.monotonic() + _MOST_PAUSE_SECONDS
        time.sleep(_PAUSE_SECONDS)
        while self._schedule.has_rival_group_commit(self.tenant) and time.monotonic() < until:
            time.sleep(_POLL_SECONDS)

    def _wanted_names(self, now: float) -> tuple[set[str], set[str]]:
        """Those of its names that writes are waiting for, and those that reads are."""
        for_writes, for_reads = set[str](), set[str]()
        is_long = now - self._began > _OWN_READS_WAIT_SECONDS
        for job in list(self._schedule.waiting):
            if not isinstance(job, WaitingRead):
                for_writes |= self.held.intersection(job.write.names)
            elif (is_long or job.tenant is not self.tenant) and job.may_start():
                for_reads |= self.held.intersection(job.names)
        return for_writes, for_reads

    def _give_up(self, name: str, now: float) -> None:
        named, copy = self._still_needed(name), None
        if named:
            if now - self._began < named.nbytes / _COPIED_BYTES_A_SECOND:
                return
            named.view()  # A later write could change the shares that it is the sum of.
            self._charge(named)
            # On a shared database the read's transaction keeps them.
            if named.has_closed_buckets and not named.resources.storage.is_shared:
                self._until_done.enter_context(named.store.keeping_removed())
            copy = named.copy()
        self.held.remove(name)
        self._hand_over(name, copy)

    def _still_needed(self, name: str) -> NamedSketch | None:
        """The sketch, unless the read is done with it. One that it has yet to reach is loaded."""
        if named := self.sketches.get(name):
            return named
        if name in self._passed:
            return self._in_hand if self._in_hand and self._in_hand.name == name else None
        if name not in self._early:
            self._early[name] = dict(self._loader.find([name], {})).get(name)
        return found if isinstance(found := self._early[name], NamedSketch) else None

    def _charge(self, named: NamedSketch) -> None:
        if self.requester:
            self.requester.charge(named.nbytes)

    def load(self, names: Sequence[str]) -> Iterator[NamedSketch]:
        """Those of the sketches that exist, as they were when the read began."""
        memory, most = 0, self._settings.max_memory_bytes // 2
        loading = self._loader.find(names, self.sketches)
        while True:
            # A load is never stopped, or a sketch that is slow to load could never be asked.
            with watched_by(None):
                name, found = next(loading, ("", None))
            if found is None:
                break
            self._passed.add(name)
            if name in self._early:
                found = self._early.pop(name)
            # A read of many sketches caches only some, and lets the rest go as it reads.
            elif isinstance(found, NamedSketch) and name not in self.sketches and memory <= most:
                self.sketches[name] = found
                memory += found.nbytes
            self._in_hand = found if isinstance(found, NamedSketch) else None
            spend()
            yield from _usable(found)
        while self._early:  # These have been dropped since.
            yield from _usable(self._early.pop(min(self._early)))


def _usable(found: Found | None) -> Iterator[NamedSketch]:
    if isinstance(found, DamagedError):
        raise found
    if found:
        yield found
