"""Orders reads and writes, commits them, and caches sketches. It knows no HTTP and no SQL.

Start at `ledger.py`. A write waits in `schedule.py`, is started by `group_commit.py`, and is
applied and stored by `committer.py`.
"""
