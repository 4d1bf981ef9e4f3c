"""Many connections write to one sketch at once, with no retry and little cost in the client."""

import itertools
from concurrent.futures import ThreadPoolExecutor

from benchmarks.wire import Wire, encode_request


def contend(replicas, writes, connections=16):
    """Insert one key with each write, and return the keys. Any reply but a 2xx fails."""
    keys = [f"key-{number % 1000}" for number in range(writes)]

    def write(first, replica):
        with Wire(replica.port) as wire:
            for number in range(first, writes, connections):
                headers = {"Idempotency_Key": f"write-{number}"} if number % 3 else {}
                body = keys[number].encode()
                try:
                    wire.send(encode_request("POST", "/v1/sketches/s/insert", body, **headers))
                except SystemExit as failure:
                    raise AssertionError(f"write {number}: {failure}") from None

    with ThreadPoolExecutor(connections) as pool:
        list(pool.map(write, range(connections), itertools.cycle(replicas)))
    return keys
