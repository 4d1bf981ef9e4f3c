import bisect
import math
import random

import pytest

from sketchcore import DDSketch, TDigest
from tests.support.checks import eventually
from tests.support.resp import Error, Wire, served

E = "ERR T-Digest: "
WIDTH = 0.010025  # of a bucket


def fill(ask, key, values, *options):
    assert ask("TDIGEST.CREATE", key, *options) == b"OK"
    assert ask("TDIGEST.ADD", key, *values) == b"OK"


def floats(reply):
    assert isinstance(reply, list), reply
    return [float(each) for each in reply]


def info(ask, key):
    reply = ask("TDIGEST.INFO", key)
    return dict(zip(map(bytes.decode, reply[::2]), reply[1::2], strict=True))


def held(ask, key):
    return floats(ask("TDIGEST.BYRANK", key, *range(info(ask, key)["Observations"])))


def make(server, name, **spec):
    server.http.put(f"/v1/sketches/{name}", json={"kind": "ddsketch", **spec}).raise_for_status()


def fill_buckets(ask, server, key, values):
    """A key of the spec that earlier releases gave every digest."""
    make(server, key, epsilon=0.005, extremes=True)
    assert ask("TDIGEST.ADD", key, *values) == b"OK"


def spec_of(server, name):
    return server.http.get(f"/v1/sketches/{name}").json()["spec"]


def test_close_values_are_told_apart(ask):
    fill(ask, "d", [199] * 900 + [201] * 100)
    assert floats(ask("TDIGEST.CDF", "d", 199, 200, 201)) == [0.45, 0.9, 0.95]
    assert floats(ask("TDIGEST.QUANTILE", "d", 0.5, 0.95)) == [199, 201]


@pytest.mark.parametrize(("start", "width"), [(99.5, 0.5), (1.8e9, 60), (1e30, 1e29), (0, 1e-40)])
def test_the_error_is_in_the_rank(ask, start, width):
    rng = random.Random(2)
    values = [start + width * rng.random() for _ in range(20_000)]
    fill(ask, "d", values)
    values.sort()
    shares = [0.001, 0.1, 0.5, 0.9, 0.999]
    asked = [values[int(share * len(values))] for share in shares]
    assert floats(ask("TDIGEST.CDF", "d", *asked)) == pytest.approx(shares, abs=0.002)
    found = floats(ask("TDIGEST.QUANTILE", "d", *shares))
    ranks = [bisect.bisect(values, each) / len(values) for each in found]
    assert ranks == pytest.approx(shares, abs=0.002)
    assert floats([ask("TDIGEST.MIN", "d"), ask("TDIGEST.MAX", "d")]) == [values[0], values[-1]]
    assert ask("TDIGEST.RANK", "d", "-inf", values[0], values[-1], "inf") == [-1, 0, 19_999, 20_000]
    error = float(ask("TDIGEST.TRIMMED_MEAN", "d", 0.1, 0.4)) - sum(values[2000:8000]) / 6000
    assert abs(error) <= 0.002 * width
    assert ask("MEMORY", "USAGE", "d") < 20_000


def test_pipelines_and_reads_leave_the_bytes_of_one_batch(ask, server):
    values, whole = [number * 7919 % 1201 / 7 for number in range(1200)], TDigest()
    whole.insert(values)
    ask("TDIGEST.CREATE", "d")
    for start in range(0, 1200, 200):
        ask.pipeline([("TDIGEST.ADD", "d", value) for value in values[start : start + 200]])
        ask("TDIGEST.QUANTILE", "d", 0.5)
    assert server.http.get("/v1/sketches/d/export").content == whole.to_bytes()


@pytest.mark.parametrize(("asked", "given"), [(1, 10), (300, 300), (10**9, 10_000)])
def test_compression_sets_the_size(ask, server, asked, given):
    fill(ask, "d", range(2000), "COMPRESSION", asked)
    assert (spec_of(server, "d")["compression"], info(ask, "d")["Compression"]) == (given, asked)
    assert min(2 * given, 2000) <= info(ask, "d")["Merged nodes"] <= 5 * given


def test_a_merge_resizes_its_destination_and_keeps_its_expiry(ask, server):
    fill(ask, "d", range(400))
    fill(ask, "more", range(400, 800), "COMPRESSION", 500)
    ask("EXPIRE", "d", 1000)
    assert ask("TDIGEST.MERGE", "d", 1, "more", "COMPRESSION", 200) == b"OK"
    assert (spec_of(server, "d")["compression"], held(ask, "d")) == (200, list(range(800)))
    assert 0 < ask("TTL", "d") <= 1000


def test_a_merge_leaves_a_spec_that_was_chosen_over_http(ask, server):
    make(server, "d", kind="tdigest", compression=40)
    fill_buckets(ask, server, "old", [1, 2])
    fill(ask, "few", [3, 3])
    fill(ask, "many", range(1000))
    for source in "old", "few":
        assert ask("TDIGEST.MERGE", "d", 1, source, "COMPRESSION", 200) == b"OK"
    assert (info(ask, "d")["Compression"], held(ask, "d")) == (40, [1, 2, 3, 3])
    assert ask("TDIGEST.MERGE", "old", 1, "few") == b"OK"
    assert "merge both into a new key" in ask("TDIGEST.MERGE", "old", 1, "many", "OVERRIDE")
    assert (spec_of(server, "old")["kind"], held(ask, "old")) == ("ddsketch", [1, 2, 3, 3])


@pytest.mark.parametrize("kind", ["tdigest", "ddsketch"])
def test_whole_numbers_follow_the_rank_rules_exactly(ask, server, kind):
    rng = random.Random(1)
    values = sorted(rng.randint(-100, 100) for _ in range(400))
    if kind == "tdigest":
        fill(ask, "d", values)
    else:
        fill_buckets(ask, server, "d", values)
    assert held(ask, "d") == values
    assert floats(ask("TDIGEST.BYREVRANK", "d", *range(401))) == [*values[::-1], -math.inf]
    assert floats(ask("TDIGEST.BYRANK", "d", 400)) == [math.inf]
    assert floats(ask("TDIGEST.QUANTILE", "d", 1, 0.5, 0)) == [values[-1], values[200], values[0]]
    asked = range(values[0], values[-1] + 1)
    below = [sum(v < x for v in values) + values.count(x) / 2 for x in asked]
    assert floats(ask("TDIGEST.CDF", "d", *asked)) == [each / 400 for each in below]
    assert ask("TDIGEST.RANK", "d", *asked) == [int(each) for each in below]
    assert ask("TDIGEST.REVRANK", "d", *asked) == [int(400 - each) for each in below]
    assert ask("TDIGEST.RANK", "d", "-inf", -100.001, 100.001, "inf") == [-1, -1, 400, 400]
    assert ask("TDIGEST.REVRANK", "d", -101, 101) == [400, -1]
    assert float(ask("TDIGEST.TRIMMED_MEAN", "d", 0.101, 0.899)) == sum(values[40:360]) / 320
    assert float(ask("TDIGEST.TRIMMED_MEAN", "d", 0, 1)) == sum(values) / 400


def test_every_number_of_two_digits_comes_back_exactly():
    values = [float(f"{digits}e{power}") for power in range(-21, 19) for digits in range(10, 100)]
    sketch = DDSketch(epsilon=0.005)
    sketch.insert(values)
    assert list(map(sketch.in_order().value_at, range(len(values)))) == values


@pytest.mark.parametrize("spread", [0.5, 8])
def test_any_value_is_within_a_bucket_and_the_extremes_are_exact(ask, server, spread):
    rng = random.Random(2)
    values = sorted(rng.choice([-1, 1, 1]) * rng.lognormvariate(0, spread) for _ in range(4000))
    fill_buckets(ask, server, "d", values)
    assert held(ask, "d") == pytest.approx(values, rel=WIDTH, abs=0)
    assert floats([ask("TDIGEST.MIN", "d"), ask("TDIGEST.MAX", "d")]) == [values[0], values[-1]]
    assert ask("TDIGEST.RANK", "d", values[0], values[-1]) == [0, 3999]
    shares = floats(ask("TDIGEST.CDF", "d", *values))
    assert shares == sorted(shares)
    for value, share in zip(values[::100], shares[::100], strict=True):
        reach = abs(value) * WIDTH
        assert sum(v < value - reach for v in values) <= share * 4000
        assert sum(v <= value + reach for v in values) >= share * 4000
    for low, high in (0, 1), (0.5, 0.75):
        kept = values[int(low * 4000) : int(high * 4000)]
        error = float(ask("TDIGEST.TRIMMED_MEAN", "d", low, high)) - sum(kept) / len(kept)
        assert abs(error) <= WIDTH * sum(map(abs, kept)) / len(kept)


def test_an_empty_digest(ask):
    ask("TDIGEST.CREATE", "d")
    assert ask("TDIGEST.MIN", "d") == ask("TDIGEST.MAX", "d") == b"nan"
    assert ask("TDIGEST.TRIMMED_MEAN", "d", 0, 1) == b"nan"
    for name in "QUANTILE", "CDF", "BYRANK", "BYREVRANK":
        assert ask(f"TDIGEST.{name}", "d", 0, 1) == [b"nan"] * 2
    assert ask("TDIGEST.RANK", "d", 1) == ask("TDIGEST.REVRANK", "d", "inf") == [-2]


def test_values_outside_the_range_are_counted_and_never_guessed(ask, server):
    fill_buckets(ask, server, "d", [-1.7e308, "-0", 1e-300, 5, 1e30, 1e40, 1.7e308])
    assert floats(ask("TDIGEST.BYRANK", "d", 0, 1, 3, 6)) == [-1.7e308, 0, 5, 1.7e308]
    assert ask("TDIGEST.RANK", "d", -1.7e308, 5, 6, 1.7e308) == [0, 3, 4, 6]
    assert float(ask("TDIGEST.TRIMMED_MEAN", "d", 0.15, 0.55)) == 5 / 3
    for words in ("BYRANK", 2), ("BYRANK", 4), ("CDF", 1e35), ("TRIMMED_MEAN", 0.5, 1):
        assert "cannot tell apart" in ask(f"TDIGEST.{words[0]}", "d", *words[1:])
    assert ask("TDIGEST.MERGE", "copy", 1, "d") == b"OK"
    assert floats(ask("TDIGEST.BYRANK", "copy", 0, 1, 3, 6)) == [-1.7e308, 0, 5, 1.7e308]
    fill_buckets(ask, server, "same", [1.7e308] * 5)
    assert held(ask, "same") == [1.7e308] * 5
    assert float(ask("TDIGEST.TRIMMED_MEAN", "same", 0, 1)) == pytest.approx(1.7e308)


@pytest.mark.parametrize(
    ("line", "error"),
    [
        ("CREATE d", "key already exists"),
        ("CREATE new SIZE 5", "wrong keyword"),
        ("CREATE new COMPRESSION 1.5", "error parsing compression parameter"),
        ("CREATE new COMPRESSION 0", "compression parameter needs to be a positive integer"),
        ("CREATE new COMPRESSION 9000000000000000000", "allocation failed"),
        ("ADD new 1", "key does not exist"),
        ("RESET new", "key does not exist"),
        ("ADD d 7 nan", "error parsing val parameter"),
        ("ADD d 7 1e999", "error parsing val parameter"),
        ("ADD d 7 \t8", "error parsing val parameter"),
        ("ADD d 7 ", "error parsing val parameter"),
        ("ADD d 7 -inf", "val parameter needs to be a finite number"),
        ("MERGE d x d", "error parsing numkeys"),
        ("MERGE d 0 d", "numkeys needs to be a positive integer"),
        ("MERGE d 1 d d", "wrong keyword"),
        ("MERGE d 1 new OVERRIDE", "key does not exist"),
        ("MERGE new 2 d new", "key does not exist"),
        ("QUANTILE d 0.5 x", "error parsing quantile"),
        ("QUANTILE d 1.1", "quantile should be in [0,1]"),
        ("CDF d nan", "error parsing cdf"),
        ("RANK d x", "error parsing value"),
        ("BYRANK d 1.5", "error parsing rank"),
        ("BYREVRANK d -1", "rank needs to be non negative"),
        ("TRIMMED_MEAN d 0 x", "error parsing high_cut_percentile"),
        ("TRIMMED_MEAN d 0 2", "low_cut_percentile and high_cut_percentile should be in [0,1]"),
        ("TRIMMED_MEAN d 1 1", "low_cut_percentile should be lower than high_cut_percentile"),
    ],
)
def test_a_refusal_changes_nothing(ask, line, error):
    fill(ask, "d", [1, 2])
    assert ask(*f"TDIGEST.{line}".split(" ")) == E + error
    assert held(ask, "d") == [1, 2]
    assert ask("TDIGEST.INFO", "new") == E + "key does not exist"


def test_a_bad_command_in_a_pipeline_fails_alone(ask):
    ask("TDIGEST.CREATE", "d")
    replies = ask.pipeline([("TDIGEST.ADD", "d", *pair) for pair in [(1, 2), (3, "x"), (5, 6)]])
    assert [isinstance(reply, Error) for reply in replies] == [False, True, False]
    assert held(ask, "d") == [1, 2, 5, 6]


def test_merges_add_or_override_whatever_the_compression(ask):
    fill(ask, "a", [1.234, 2], "COMPRESSION", 10)
    fill(ask, "b", [3, 4.567], "compression", 500)
    for words, values, compression in [
        (("c", 2, "a", "b"), [1.234, 2, 3, 4.567], 500),
        (("c", 1, "a", "OVERRIDE"), [1.234, 2], 10),
        (("c", 1, "b"), [1.234, 2, 3, 4.567], 10),
        (("c", 1, "b", "override", "COMPRESSION", 70), [3, 4.567], 70),
        (("c", 1, "c", "OVERRIDE"), [3, 4.567], 70),
        (("c", 1, "c"), [3, 3, 4.567, 4.567], 70),
    ]:
        assert ask("TDIGEST.MERGE", *words) == b"OK"
        assert (held(ask, "c"), info(ask, "c")["Compression"]) == (values, compression)


def test_other_kinds_and_specs_are_refused_before_anything_is_emptied(ask, server):
    fill_buckets(ask, server, "d", [1, 2])
    ask("PFADD", "h", "x")
    make(server, "coarse")
    for words in ("CREATE", "h"), ("ADD", "h", 1), ("MERGE", "d", 1, "h", "OVERRIDE"):
        assert ask(f"TDIGEST.{words[0]}", *words[1:]).startswith("WRONGTYPE")
    assert "differ in epsilon" in ask("TDIGEST.MERGE", "d", 1, "coarse", "OVERRIDE")
    assert held(ask, "d") == [1, 2]


@pytest.mark.parametrize("kind", ["tdigest", "ddsketch"])
@pytest.mark.parametrize("spec", [{}, {"window": {"bucket_seconds": 3600, "buckets": 3}}])
def test_a_sketch_made_over_http(ask, server, spec, kind):
    make(server, "w", kind=kind, **spec)
    make(server, "twin", kind=kind, **spec)
    assert ask("TDIGEST.ADD", "w", 1, 20, 333.3) == b"OK"
    assert ask("TDIGEST.MERGE", "twin", 1, "w", "OVERRIDE") == b"OK"
    assert ask("TDIGEST.MERGE", "copy", 1, "w") == b"OK"
    for key in "w", "twin", "copy":
        assert held(ask, key) == pytest.approx([1, 20, 333.3], rel=0.0201)
        assert float(ask("TDIGEST.MAX", key)) == held(ask, key)[-1]
        assert ask("TDIGEST.RANK", key, 0.5, 20, 400) == [-1, 1, 3]
    assert ask("TDIGEST.RESET", "w") == b"OK"
    assert ask("TDIGEST.MIN", "w") == b"nan"


def test_negative_buckets_are_refused(ask, server):
    fill_buckets(ask, server, "d", [1, 2])
    server.http.post("/v1/sketches/d/delete", json={"values": [7]}).raise_for_status()
    assert "more was deleted" in ask("TDIGEST.QUANTILE", "d", 0.5)
    assert info(ask, "d")["Observations"] == 1


def test_emptying_needs_admin(serve):
    tokens = "a-writer-of-digests read,write,create"
    with Wire(serve(tokens=tokens).port) as ask:
        assert ask("AUTH", "a-writer-of-digests") == b"OK"
        fill(ask, "a", [1])
        assert ask("TDIGEST.MERGE", "b", 2, "a", "a") == b"OK"
        assert ask("TDIGEST.RESET", "b").startswith("NOPERM")
        assert ask("TDIGEST.MERGE", "b", 1, "a", "OVERRIDE").startswith("NOPERM")
        assert held(ask, "b") == [1, 1]


def test_a_transaction_that_empties_survives_a_restart(tmp_path):
    lines = (
        "CREATE a,ADD a 900,RESET a,ADD a 1.2 5,CREATE b,ADD b -7,"
        "MERGE b 1 a OVERRIDE COMPRESSION 30,ADD b 6.789,ADD a 2"
    )
    commands = [f"TDIGEST.{line}".split() for line in lines.split(",")]
    with served(data_dir=tmp_path) as first, Wire(first.port) as ask:
        assert ask.pipeline([["MULTI"], *commands, ["EXEC"]])[-1] == [b"OK"] * len(commands)
        assert ask("TDIGEST.ADD", "a", 3) == b"OK"
        assert ask("TDIGEST.MERGE", "a", 1, "a", "COMPRESSION", 40) == b"OK"
    with served(data_dir=tmp_path) as second, Wire(second.port) as ask:
        assert held(ask, "a") == [1.2, 1.2, 2, 2, 3, 3, 5, 5]
        assert held(ask, "b") == [1.2, 5, 6.789]
        assert [info(ask, key)["Compression"] for key in "ab"] == [40, 30]


def test_a_site_and_its_host(serve):
    above = serve()
    below = serve(upstream=str(above.http.base_url), site_id="north", push_interval=0.05)
    with Wire(above.port) as host, Wire(below.port) as site:

        def host_comes_to_hold(values):
            ranks = range(len(values) + 1)
            eventually(lambda: floats(host("TDIGEST.BYRANK", "d", *ranks)) == [*values, math.inf])

        fill(host, "d", [1], "COMPRESSION", 50)
        site("TDIGEST.CREATE", "d", "COMPRESSION", 50)  # unless its host has told it already
        site("TDIGEST.ADD", "d", 2)
        fill(site, "s", [3])
        assert site("TDIGEST.MERGE", "d", 2, "d", "s", "OVERRIDE") == b"OK"
        host_comes_to_hold([1, 2, 3])
        assert site("TDIGEST.RESET", "d") == site("TDIGEST.ADD", "d", 4) == b"OK"
        assert held(site, "d") == [4]
        host_comes_to_hold([1, 2, 3, 4])
        fill(host, "h", [50])
        assert host("TDIGEST.MERGE", "d", 1, "h", "OVERRIDE") == b"OK"
        assert held(host, "d") == [50]
        site("TDIGEST.ADD", "d", 60)
        host_comes_to_hold([50, 60])
        assert host("TDIGEST.RESET", "d") == b"OK"
        assert host("TDIGEST.MAX", "d") == b"nan"
        site("TDIGEST.ADD", "d", 7)
        host_comes_to_hold([7])


@pytest.mark.long
def test_replicas_reach_the_same_bytes_through_adds_and_a_resize(serve, database_url):
    replicas = [serve(database_url=database_url) for _ in range(2)]
    with Wire(replicas[0].port) as first, Wire(replicas[1].port) as second:
        fill(first, "d", range(300))
        first("EXPIRE", "d", 1000)
        for turn, ask in enumerate([second, first] * 3):
            assert ask("TDIGEST.ADD", "d", *[turn + n / 7 for n in range(150)]) == b"OK"
            if turn == 3:
                assert ask("TDIGEST.MERGE", "d", 1, "d", "OVERRIDE", "COMPRESSION", 20) == b"OK"
            assert len({each.http.get("/v1/sketches/d/export").content for each in replicas}) == 1
        found = info(second, "d")
        assert (found["Compression"], found["Observations"]) == (20, 1200)
        assert 0 < second("TTL", "d") <= 1000
