"""Sends files to a server, for `sketchd ingest`. commands/ingest.py puts these steps together:

1. A source opens the input: files and pipes (files.py), or a log that grows (follower.py).
2. The sink, which is a sketch or a stream, reads the rows that it needs as chunks (sink.py).
3. The uploader cuts the chunks into requests, at places that their content alone decides.
4. The sink encodes each request and sends it with an idempotency key, so that it counts once.
5. Progress is recorded around each request: for `--resume` (checkpoint.py), or in a follower's
   state file. Either one gives a repeated request the key that it had before.

A Dask cluster (cluster.py) takes over steps 1 to 3, and gives one request: the sketch that its
workers filled. A Kafka topic (kafka/) shares step 2, and needs no fixed cuts or keys, since the
server stores its positions.
"""
