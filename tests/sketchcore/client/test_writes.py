import gzip
import io
import itertools
import pickle

import httpx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sketchcore
from app.http.keys import decode_write
from app.settings import Settings
from sketchcore.client import (
    Client,
    ForbiddenError,
    NotFoundError,
    UnauthorizedError,
    UnavailableError,
)
from sketchcore.client.batches import encode, key_batches, line_batches
from sketchcore.core.keys import Batch
from tests.support.checks import sketch_of

SETTINGS = Settings()

AWKWARD = [
    *(b"", b" ", b"\t", b"a\n", b"\r", b"a\r\nb", b"\0", b"a\0", b"\x0b", b"'", b"[1]", b"{"),
    *(b'{"items": ["a"]}', b"\xef\xbb\xbf", b"\xff\xfe", b"\x89SKC", b"\x28\xb5\x2f\xfd", b"a"),
]
KEYS = st.lists(st.lists(st.sampled_from(AWKWARD), max_size=3).map(b"".join), max_size=6)


def as_the_server_reads(batches):
    bodies = [encode(batch) for batch in batches]
    return [
        key
        for b in bodies
        for key in decode_write(b.content, b.media_type, SETTINGS).batch.key_list()
    ]


@settings(derandomize=True, max_examples=400, deadline=None)
@given(KEYS, st.integers(1, 4))
def test_every_key_survives_its_encoding(keys, size):
    assert as_the_server_reads(key_batches(keys, None, size)) == keys
    assert as_the_server_reads(key_batches(iter(keys), None, size)) == keys
    text = b"\n".join(keys)
    lines = sketchcore.core.keys.Batch.of_lines(text).key_list()
    assert as_the_server_reads(line_batches(text, size)) == lines
    assert as_the_server_reads(line_batches(io.BytesIO(text), size)) == lines


def test_awkward_keys_count_as_in_the_library(direct, name):
    keys = [*AWKWARD, gzip.compress(b"a"), "naïve", 10**30]
    for key in keys:
        direct.insert(name, key)
    assert direct.export(name) == sketch_of(keys)


def test_plain_keys_go_as_lines(client, network, name):
    client.insert(name, ["a", "é", 7])
    client.insert(name, np.array([1, 22]))
    assert [each.content for each in network.requests] == ["a\né\n7\n".encode(), b"1\n22\n"]


@pytest.mark.parametrize("form", [list, iter, lambda keys: io.StringIO("\n".join(keys))])
def test_batches_are_bounded_in_count_and_bytes(client, network, name, form, monkeypatch):
    monkeypatch.setattr("sketchcore.client.batches.MAX_BATCH_BYTES", 100)
    client.batch_size = 10
    keys = [*"abcdefghijklmnopqrstuvwxyz", *["\ufeff" + "k" * 40] * 9]
    source = form(keys)
    insert = client.insert_lines if hasattr(source, "read") else client.insert
    assert insert(name, source) == len(keys)
    sent = [
        decode_write(r.content, r.headers["content-type"], SETTINGS).batch for r in network.requests
    ]
    assert all(len(batch) <= 10 and batch.lengths().sum() <= 100 for batch in sent)
    assert client.export(name) == sketch_of(keys)


def test_weights_keep_step_with_a_generator(client, name):
    client.batch_size = 3000
    client.insert(name, iter(range(5000)), iter(range(5000)))
    assert client.export(name) == sketch_of(range(5000), range(5000))
    for weights in ([1], [1, 2, 3]):
        with pytest.raises(sketchcore.InputError, match="one for each"):
            client.insert(name, iter("ab"), weights)


def test_a_list_with_a_bad_key_sends_nothing_and_a_generator_says_how_far_it_got(
    client, network, name
):
    client.batch_size = 2
    keys = ["a", "b", "c", "d", "e", None]
    with pytest.raises(sketchcore.InputError, match="position 5") as caught:
        client.insert(name, keys)
    assert (caught.value.applied, network.requests) == (0, [])
    with pytest.raises(sketchcore.InputError, match="position 5") as caught:
        client.insert(name, iter(keys))
    assert caught.value.applied == client.total(name).estimate == 4


def test_no_keys_still_need_a_sketch(client, name):
    assert client.insert(name, iter([])) == 0
    with pytest.raises(NotFoundError):
        client.insert("absent", [])


def test_retries_share_a_key_and_count_once(client, network, name):
    network.faults = ["down", "lose reply", httpx.Response(502), "lose reply", httpx.Response(429)]
    assert client.insert(name, "a") == 1
    assert len(network.requests) == 6
    assert len({each.headers["idempotency-key"] for each in network.requests}) == 1
    assert client.total(name).estimate == 1


@pytest.mark.parametrize(("fault", "held"), [("down", 20), ("lose reply", 30)])
def test_a_failed_stream_is_finished_by_repeating_it(client, direct, network, name, fault, held):
    client.batch_size = 10
    network.faults, network.state = [None, None, fault], "down"
    with pytest.raises(UnavailableError) as caught:
        client.insert(name, itertools.count())
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.applied, error.outcome_unknown) == (20, fault == "lose reply")
    assert direct.total(name).estimate == held
    network.state = None
    assert client.insert(name, range(45), idempotency_key=error.idempotency_key) == 45
    assert direct.export(name) == sketch_of(range(45))


def test_retry_after_is_honoured_up_to_a_minute(client, network, name, monkeypatch):
    pauses = []
    monkeypatch.setattr("time.sleep", pauses.append)
    network.faults = [httpx.Response(503, headers={"Retry-After": s}) for s in ("7", "600")]
    with pytest.raises(UnavailableError) as caught:
        client.total(name)
    assert (caught.value.status, caught.value.retry_after) == (503, 600)
    assert [int(pause) for pause in pauses] == [7]


@pytest.mark.parametrize(("status", "error"), [(401, UnauthorizedError), (403, ForbiddenError)])
def test_a_refused_token_is_not_retried_and_settles_no_doubt(client, network, name, status, error):
    network.faults = ["lose reply", httpx.Response(status)]
    with pytest.raises(error) as caught:
        client.insert(name, "a")
    assert caught.value.outcome_unknown and len(network.requests) == 2


def test_a_key_that_starts_as_a_theta_sketch_is_still_a_key():
    key = sketchcore.KMV().to_theta()
    body = encode(Batch.of([key]))
    assert decode_write(body.content, body.media_type, SETTINGS).batch.key_list() == [key]


def test_a_request_has_the_url_token_timeout_and_cookies_of_its_client():
    requests = []

    def balancer(request):
        requests.append(request)
        return httpx.Response(200, json={"applied": 1}, headers={"Set-Cookie": "replica=2"})

    transport = httpx.MockTransport(balancer)
    with Client("http://127.0.0.1:1/a b/", token="t", timeout=7, transport=transport) as client:
        client.insert("hits", "a")
        client.insert("hits", "a", at=5)
    first, second = requests
    assert first.url.raw_path == b"/a%20b/v1/sketches/hits/insert"
    assert float(second.url.params["at"]) == 5
    assert (second.headers["authorization"], second.headers["cookie"]) == ("Bearer t", "replica=2")
    assert second.extensions["timeout"] == httpx.Timeout(7).as_dict()
    assert len(second.headers.get_list("idempotency-key")) == 1
    assert first.headers["idempotency-key"] != second.headers["idempotency-key"]
