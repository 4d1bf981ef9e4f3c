"""What is refused with 413 is sent again in smaller form, and still counts once."""

import uuid

import httpx
import pytest

import sketchcore
from sketchcore import InputError, TooLargeError
from sketchcore.client import Client, UnavailableError

KEYS = [f"key-{number}" for number in range(300)]


class Gate(httpx.HTTPTransport):
    """A proxy with a limit on bodies, which loses every reply after `replies` of them."""

    def __init__(self):
        super().__init__(verify=False)
        self.limit, self.replies = 500, 10**6

    def handle_request(self, request):
        if len(request.content) > self.limit:
            return httpx.Response(413, text="<html>")
        response = super().handle_request(request)
        self.replies -= 1
        if self.replies < 0:
            response.read()
            raise httpx.ReadError("reset")
        return response


@pytest.fixture
def gate():
    return Gate()


@pytest.fixture
def behind(server, gate):
    with Client(server.url, transport=gate, retries=0, batch_size=200) as client:
        yield client


def sketch_of(*arguments, kind="count_min"):
    sketch = sketchcore.create({"kind": kind})
    sketch.insert(*arguments)
    return sketch


@pytest.mark.parametrize(
    "arguments",
    [(KEYS,), (KEYS, range(1, 301)), ([b"\xff\n" + key.encode() for key in KEYS],)],
    ids=["lines", "weights", "bytes"],
)
def test_inserts_and_deletes_are_halved(behind, direct, name, arguments):
    for _ in range(2):
        assert behind.insert(name, *arguments) == 300
    assert behind.delete(name, *arguments) == 300
    assert direct.export(name) == sketch_of(*arguments)


def test_lines_and_questions_are_halved(behind, direct, name):
    assert behind.insert_lines(name, "\r\n\n".join(KEYS + KEYS[:150])) == 450
    assert direct.export(name) == sketch_of(KEYS + KEYS[:150])
    assert behind.query(name, KEYS).estimate.tolist() == [2] * 150 + [1] * 150
    seen = direct.create(uuid.uuid4().hex, kind="bloom").name
    behind.insert(seen, KEYS[:150])
    assert behind.contains(seen, KEYS).present.tolist() == [True] * 150 + [False] * 150


def test_values_are_halved(behind, direct):
    name = direct.create(uuid.uuid4().hex, kind="ddsketch").name
    values, weights = [number / 7 for number in range(300)], range(1, 301)
    assert behind.insert_values(name, values, weights) == 300
    assert behind.delete_values(name, values[:100], weights[:100]) == 100
    assert direct.export(name) == sketch_of(values[100:], weights[100:], kind="ddsketch")


@pytest.mark.parametrize("later_limit", [500, 1000, 10**6])
@pytest.mark.parametrize("replies", [0, 1, 2, 4])
def test_a_repeat_finishes_the_write_though_the_limit_has_risen(
    behind, gate, direct, name, replies, later_limit
):
    gate.replies = replies
    with pytest.raises(UnavailableError) as caught:
        behind.insert(name, KEYS)
    assert (caught.value.applied, caught.value.outcome_unknown) == (50 * replies, True)
    gate.limit, gate.replies = later_limit, 10**6
    for _ in range(2):
        assert behind.insert(name, KEYS, idempotency_key=caught.value.idempotency_key) == 300
    assert direct.export(name) == sketch_of(KEYS)


def test_a_repeat_of_what_no_longer_fits_adds_nothing_and_says_so(behind, direct, name):
    direct.insert(name, KEYS[:200], idempotency_key="k")
    with pytest.raises(InputError) as caught:
        behind.insert(name, KEYS[:200], idempotency_key="k")
    assert caught.value.outcome_unknown
    assert direct.export(name) == sketch_of(KEYS[:200])


@pytest.mark.parametrize("weights", [None, 2])
def test_a_key_reused_for_longer_input_is_still_refused(direct, name, weights):
    direct.insert(name, ["a"], weights, idempotency_key="k")
    with pytest.raises(InputError, match="different request") as caught:
        direct.insert(name, ["a", "b"], weights, idempotency_key="k")
    assert not caught.value.outcome_unknown
    assert direct.export(name) == sketch_of(["a"], weights)


def test_a_key_that_cannot_fit_ends_the_call_at_its_position(behind, direct, name):
    with pytest.raises(TooLargeError) as caught:
        behind.insert(name, [*KEYS[:7], "k" * 600, "last"])
    assert (caught.value.applied, caught.value.outcome_unknown) == (7, False)
    assert direct.export(name) == sketch_of(KEYS[:7])


def test_of_the_servers_limits_only_those_on_a_request_halve_it(spawn):
    limits = {"MAX_KEYS": "100", "MAX_BODY_BYTES": "1024", "MAX_KEY_BYTES": "16"}
    server = spawn("strict", env={f"SKETCHD_{name}": value for name, value in limits.items()})
    with Client(server.url) as client:
        client.create("s", kind="count_min")
        assert client.insert("s", KEYS) == 300
        with pytest.raises(TooLargeError, match="max_key_bytes"):
            client.insert("s", ["a", "b", "k" * 20])
        assert client.export("s") == sketch_of(KEYS)


def test_a_sketch_is_compressed_and_counts_once(behind, direct, name):
    for client in (behind, direct, behind):
        client.merge(name, sketch_of(["a"]), idempotency_key="k")
    assert direct.export(name) == sketch_of(["a"])


def test_a_buffer_keeps_what_will_not_fit_until_it_does(behind, gate, direct, name):
    gate.limit = 10
    with behind.buffered(name) as hits:
        hits.insert(KEYS)
        with pytest.raises(TooLargeError):
            hits.flush()
        gate.limit = 10**6
    assert direct.export(name) == sketch_of(KEYS)
