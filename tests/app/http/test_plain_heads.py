"""What the lane takes for a plain head, the full parser must read in just the same way."""

import random

import httptools
import pytest

from app.http.plain_heads import cut_head, read_fields, read_line

FIELDS = [
    b"Host: a",
    b"Content-Length: 3",
    b"content-length: 003",
    b"Content-Length:3",
    b"Content-Length: 3 ",
    b"Content-Length: 3, 3",
    b"Content-Length: +3",
    b"Idempotency-Key: k",
    b'IDEMPOTENCY-KEY: "a b"',
    b"Idempotency-Key: ",
    b"Connection: Keep-Alive",
    b"Connection: close",
    b"Connection: keep-alive, upgrade",
    b"Proxy-Connection: close",
    b"Transfer-Encoding: chunked",
    b"Upgrade: h2c",
    b"User-Agent: \tcaf\xe9 ",
    b"Empty:",
    b"Note: Content-Length: 9",
    b" folded",
]
PIECES = [b"\r", b"\n", b"\r\n", b"\n\n", b" ", b"\t", b":", b"\0", b"\x7f", b"\xff", b"#", b""]


class Parsed:
    def __init__(self, data):
        self.url, self.body, self.fields, self.messages = b"", b"", [], []
        self.parser = httptools.HttpRequestParser(self)
        self.parser.feed_data(data)

    def on_url(self, url):
        self.url += url

    def on_header(self, name, value):
        self.fields.append((name.lower(), value.rstrip(b" \t")))

    def on_body(self, body):
        self.body += body

    def on_message_complete(self):
        assert self.parser.should_keep_alive()
        assert self.parser.get_http_version() == "1.1"
        fields = sorted(each for each in self.fields if each[0] != b"content-length")
        self.messages.append((self.parser.get_method().decode(), self.url, fields, self.body))


def recognised(data):
    """The request, and where it ends."""
    if not (head := cut_head(data)):
        return None
    line, fields, key, start, end = head
    line, fields = read_line(line), read_fields(fields)
    if line is None or fields is None:
        return None
    fields |= {} if key is None else {b"idempotency-key": key}
    return (*line, sorted(fields.items()), data[start:end]), end


def test_a_plain_head_means_what_it_does_to_the_parser():
    chance, taken = random.Random(1), 0
    for _ in range(60_000):
        fields = chance.sample(FIELDS, k=chance.randrange(1, 5))
        head = bytearray(b"\r\n".join([b"POST /a?b=c HTTP/1.1", *fields, b"", b""]))
        for _ in range(chance.choice([0, 1, 1, 2])):
            at = chance.randrange(len(b"POST"), len(head))
            piece = chance.choice([*PIECES, chance.randbytes(1).lower()])
            head[at : at + chance.randrange(2)] = piece
        data = bytes(head) + b"x" * 999
        if (found := recognised(data)) and found[1] <= len(data):
            assert Parsed(data[: found[1]]).messages == [found[0]], head
            taken += 1
    assert taken > 3000


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0), (2, 0, 1)])
def test_requests_that_differ_in_length_and_key_have_the_same_fields(order):
    def cut(length, key):
        fields = [b"Host: a", b"content-LENGTH: %d" % length, b"Idempotency-Key: " + key]
        return cut_head(b"\r\n".join([b"PUT /x HTTP/1.1", *[fields[at] for at in order], b"\r\n"]))

    for length, key in [(0, b"a"), (123, b'"b"')]:
        _, fields, found_key, start, end = cut(length, key)
        assert (fields, found_key, end - start) == (b"\r\nHost: a", key, length)


def test_a_connection_is_not_made_to_remember_long_fields():
    assert cut_head(b"GET / HTTP/1.1\r\nA: " + b"a" * 2**13 + b"\r\n\r\n")
    assert not cut_head(b"GET / HTTP/1.1\r\nA: " + b"a" * 2**14 + b"\r\n\r\n")
