"""`sketchd ingest`. Every run is one `Pipeline`, which `command` puts together:

1. A source opens the input: `files` and pipes, or a log that a `follower` reads as it grows.
2. The `target`, a `sketch` or a `stream`, reads from it the rows that it needs, as `chunks`.
3. The chunks are cut into requests, at places that their content alone decides.
4. The target encodes each request and sends it with an idempotency key, so that it counts once.
5. Progress is recorded around each request: in a `checkpoint` for `--resume`, or in a follower's
   state file. Either one gives a repeated request the key that it had before.

A Dask `cluster` takes over steps 1 to 3, and gives one request: the sketch that its workers filled.
"""
