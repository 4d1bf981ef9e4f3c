import random

import hiredis
import numpy as np
import pytest
import redis

from app import kernels
from app.redis.parser import Parser, commands_of, items_of, run_of, weighted_items_of
from tests.fuzz import commands as fuzzer

PING = b"*1\r\n$4\r\nPING\r\n"
NOT_HTTP = "this port speaks the Redis protocol, not HTTP"

pytestmark = pytest.mark.usefixtures("kernel")


def packed(*commands):
    return b"".join(hiredis.pack_command(tuple(words)) for words in commands)


def words_of(runs):
    return commands_of(b"".join(run.data for run in runs))


def test_a_clients_pipeline_is_read_as_hiredis_reads_it():
    chance = random.Random(1)
    sent = [[b"PFADD", *map(chance.randbytes, range(chance.randrange(9)))] for _ in range(99)]
    data = b"".join(redis.Connection().pack_commands(sent))
    oracle = hiredis.Reader()
    oracle.feed(data)
    assert words_of(Parser(99, 999).feed(data)) == list(iter(oracle.gets, False)) == sent


def test_like_commands_form_a_run():
    alike = packed([b"pfadd", b"k", b"a"], [b"PFadd", b"k", b"bb"])
    others = [[b"PFADD", b"K", b"a"], [b"PFADD", b"K"], [b"PFCOUNT", b"K"], [b"ping"]]
    runs = Parser(9, 99).feed(alike + packed(*others))
    assert runs == [(b"PFADD", b"k", 3, 2, alike), *map(run_of, others)]


def test_a_run_stops_growing():
    one = packed([b"PFADD", b"k", b"x" * 100_000])
    assert [(run.commands, run.data) for run in Parser(9, 10**6).feed(one * 3)] == [
        (2, one * 2),
        (1, one),
    ]


def test_any_pieces_of_any_stream_give_the_same_commands():
    chance = random.Random(1)
    assert {fuzzer.check(chance) for _ in range(150)} == fuzzer.OUTCOMES


def test_a_command_in_pieces_is_checked_once(monkeypatch):
    data, follow, checked = packed([b"word"] * 2000), kernels.active.follow_command, []

    def counting(command, at, *rest):
        checked.append(len(command) - at)
        return follow(command, at, *rest)

    monkeypatch.setattr(kernels.active, "follow_command", counting)
    parser = Parser(2000, len(data))
    runs = [run for at in range(0, len(data), 99) for run in parser.feed(data[at : at + 99])]
    assert runs == [(b"WORD", b"word", 2000, 1, data)] and parser.held == 0
    assert len(data) <= sum(checked) < 2 * len(data)


@pytest.mark.parametrize(
    ("data", "text"),
    [
        (b"*x", "invalid multibulk length"),
        (b"*01\r\n", "invalid multibulk length"),
        (b"*" + b"9" * 19, "invalid multibulk length"),
        (b"*4\r\n", "invalid multibulk length: a command may have at most 3 words"),
        (b"a b c d\n", "invalid multibulk length: a command may have at most 3 words"),
        (b"*1\r\n$-1\r\n", "invalid bulk length"),
        (b"*1\r\n$54\r\n", "invalid bulk length: a command may have at most 64 bytes"),
        (b"*1\r\n:1\r\n", "expected '$', got ':'"),
        (b"*1\r\n\r\n", "expected '$', got '\\x0d'"),
        (b"*1\r\n$1\r\nabc", "expected CRLF after a bulk string"),
        (b"x" * 65, "too big inline request"),
        (b'echo "a\n', "unbalanced quotes in request"),
        (b"echo 'a'b\n", "unbalanced quotes in request"),
        (b"echo 'a\\'\n", "unbalanced quotes in request"),
        (b"post /\r\nFLUSHDB\r\n", NOT_HTTP),
        (b"hOST: a\r\nFLUSHDB\r\n", NOT_HTTP),
        (b"PUT /' HTTP/1.1\r\n\r\nFLUSHDB\r\n", NOT_HTTP),
    ],
)
def test_a_break_keeps_what_came_before_and_ends_the_stream(data, text):
    parser = Parser(3, 64)
    assert words_of(parser.feed(PING + data)) == [[b"PING"]]
    assert (str(parser.error), parser.held) == (text, 0)
    assert parser.feed(PING) == [] and parser.feed_one(PING) == ([], b"")


def test_inline_commands_follow_redis_quoting():
    line = rb"""  echo "a b\x41\n\"\xz" 'c\'\n' d"e f" "" """
    runs = Parser(9, 99).feed(b"\r\n*0\r\n*-1\r\n \n" + line + b"\r\n")
    assert words_of(runs) == [[b"echo", b'a bA\n"xz', b"c'\\n", b"de f", b""]]


def test_what_follows_auth_is_read_under_the_new_limits():
    parser, large = Parser(3, 64), packed([b"PFADD"] * 50)
    auth = packed([b"AUTH", b"secret"])
    assert parser.feed_one(auth[:9]) == ([], b"") and parser.held == 9
    assert parser.feed_one(auth[9:] + large) == ([(b"AUTH", b"secret", 2, 1, auth)], large)
    parser.most_words, parser.most_bytes = 50, len(large)
    assert parser.feed(large) == [(b"PFADD", b"PFADD", 50, 1, large)]


def test_items_lie_end_to_end():
    batch = items_of(packed([b"A", b"k", b"\xef\xbb\xbfa", b""], [b"A"], [b"A", b"k", b"\r\n"]))
    assert batch.data == b"\xef\xbb\xbfa\r\n" and batch.weights is None
    assert batch.spans.tolist() == [[0, 4], [4, 4], [4, 6]]
    assert items_of(PING).spans.shape == (0, 2)


def test_weights():
    numbers = [1, 0, 2**63 - 1, 1 - 2**63]
    batch = weighted_items_of(packed(*([b"A", b"k", b"x", b"%d" % each] for each in numbers)))
    assert batch.key_list() == [b"x"] * 4 and batch.data == b"xxxx"
    assert batch.weights.dtype == np.int64 and batch.weights.tolist() == numbers
    assert weighted_items_of(packed([b"A", b"k", b"x", b"1", b"y", b"1"])).weights is None


@pytest.mark.parametrize(
    "number", ["", "-", "+1", " 1", "01", "-0", "1.0", "1\n", 2**63, -(2**63), 2**64 + 1]
)
def test_a_number_is_strict(number):
    with pytest.raises(ValueError, match="not a 64-bit integer"):
        weighted_items_of(packed([b"A", b"k", b"x", str(number).encode()]))


def test_data_that_is_not_whole_commands_is_refused():
    for read in (commands_of, items_of, weighted_items_of):
        with pytest.raises(ValueError, match="not whole commands"):
            read(packed([b"A", b"k"])[:-1])
    with pytest.raises(ValueError, match="lacks its number"):
        weighted_items_of(packed([b"A", b"k", b"x"]))
