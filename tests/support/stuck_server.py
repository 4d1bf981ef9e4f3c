"""The command line, with a short time to stop, and with work that never ends.

That work is any `f2` question, any write to a name that starts with "stuck", any backup and any
scrub. Each says in the log that it has begun.
"""

import os
import runpy
import threading
import time

from app.ledger.named import NamedSketch
from app.service import gate
from app.service.sketches import asking
from app.storage.sqlite import scrub
from app.storage.sqlite.storage import SQLiteStorage
from sketchcore.core.work import spend


def begin(what):
    os.write(2, f"began {what}\n".encode())


def for_ever(what):
    begin(what)
    threading.Event().wait()


def put_to(question, asked, real=asking.Question.put_to):
    if question is not asking.F2:
        return real(question, asked)
    begin("question")
    while True:
        spend()
        time.sleep(0.002)


def apply(named, mutation, real=NamedSketch.apply):
    return for_ever(named.name) if named.name.startswith("stuck") else real(named, mutation)


if __name__ == "__main__":
    gate.DRAIN_SECONDS = 2
    asking.Question.put_to, NamedSketch.apply = put_to, apply
    SQLiteStorage.back_up = lambda _, target: (target.write_bytes(b"half"), for_ever("backup"))
    scrub.rewrite = lambda *_: for_ever("scrub")
    runpy.run_module("sketchd", run_name="__main__")
