import asyncio
import sys
import time
from functools import partial

from app.ledger.group_commit import _Syncer


def test_the_end_of_a_late_sync_is_not_taken_for_the_end_of_the_next():
    """The loop would then go on too early, and the thread would wait for its signal for ever."""

    async def run():
        syncer, done = _Syncer(), []

        def sync(number):
            time.sleep(0)
            done.append(number)

        def between_calls(frame, event, argument):
            time.sleep(0.001)  # as if a busy thread had taken the GIL

        syncer.call(partial(sys.setprofile, between_calls), 10, if_late=list)
        for number in range(0, 10, 2):
            syncer.call(partial(sync, number), 0, if_late=list)
            assert syncer.call(partial(sync, number + 1), 10, if_late=list)
            assert done[-1] == number + 1
        syncer.close()

    asyncio.run(run())
