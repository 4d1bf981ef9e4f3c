"""The expensive forms of the Redis commands."""

from functools import partial

from app.redis.commands.bloom import _NOTHING_GIVEN, _header
from benchmarks.expensive import holdings
from benchmarks.expensive.calls import Call, Word, command, pipeline
from benchmarks.expensive.forms import TOKEN, Form, Forms, Plan, Sizes

FORMS = Forms()

_SLOW_PATTERN = "*" + "?" * 4 + "[0-9]*" * 100
_YEAR_2100 = 4_102_444_800


def _on_scratch(sizes: Sizes, costly: Call, *before: Call) -> Plan:
    drop = command("DEL", sizes.scratch)
    return Plan(costly, [drop, *before], [drop])


def _long_items(sizes: Sizes) -> list[str]:
    """As many items as a reply may answer for, which together nearly fill a command."""
    width = (sizes.settings.max_body_bytes // sizes.settings.max_query_keys - 32) // 2 * 2
    return sizes.words(sizes.query_keys, width)


# Commands that take little, and so are sent many at once. The number divides the pipeline's length.


def _in_a_pipeline(words: tuple[Word, ...], fewer: int, sizes: Sizes) -> Call:
    return pipeline([command(*words)] * max(1, sizes.writes // fewer))


_PIPELINED: list[tuple[int, tuple[Word, ...]]] = [
    (1, ("AUTH", TOKEN)),
    (1, ("HELLO", 2, "AUTH", "default", TOKEN, "SETNAME", "n" * 256)),
    (1, ("CLIENT", "INFO")),
    (1, ("SELECT", 0)),
    (1, ("UNWATCH",)),
    (1, ("ROLE",)),
    (1, ("TIME",)),
    (1, ("MODULE", "LIST")),
    (1, ("FUNCTION", "FLUSH")),
    (20, ("COMMAND", "DOCS")),
    (20, ("CONFIG", "GET", *(f"*{n}*" for n in range(200)))),
    (50, ("INFO", "everything")),
    (50, ("DBSIZE",)),
    (500, ("KEYS", "*")),
    (500, ("SCAN", 0, "COUNT", 1000, "MATCH", _SLOW_PATTERN)),
    (1, ("TYPE", "x:table")),
    (1, ("MEMORY", "USAGE", "x:history")),
    *((1, (verb, "x:table")) for verb in ("TTL", "PTTL", "EXPIRETIME", "PEXPIRETIME", "PERSIST")),
    (10, ("EXPIRE", "x:table", 10**6)),
    (10, ("PEXPIRE", "x:table", 10**9)),
    (10, ("EXPIREAT", "x:table", _YEAR_2100)),
    (10, ("PEXPIREAT", "x:table", 1000 * _YEAR_2100)),
    (1, ("BF.ADD", "x:bf", "item")),
    (1, ("BF.EXISTS", "x:bf", "item")),
    *((1, (verb, "x:bf")) for verb in ("BF.CARD", "BF.INFO", "BF.DEBUG")),
    (1, ("CMS.INFO", "x:table")),
    (1, ("TOPK.INFO", "x:topk")),
    (500, ("TOPK.LIST", "x:topk", "WITHCOUNT")),
    *((10, (verb, "x:td")) for verb in ("TDIGEST.MIN", "TDIGEST.MAX", "TDIGEST.INFO")),
    (10, ("TDIGEST.TRIMMED_MEAN", "x:td", 0.01, 0.99)),
]
for _fewer, _words in _PIPELINED:
    FORMS.append(Form(str(_words[0]), "in a pipeline", partial(_in_a_pipeline, _words, _fewer)))


# Commands with many items, numbers or keys.


def _the_most_items(start: tuple[str, ...], sizes: Sizes) -> Call:
    return command(*start, *_long_items(sizes))


def _the_most_increments(start: tuple[str, ...], sizes: Sizes) -> Call:
    return command(*start, *(word for item in _long_items(sizes) for word in (item, "9")))


def _the_most_numbers(start: tuple[str, ...], sizes: Sizes) -> Call:
    numbers = sizes.numbers(sizes.query_keys)
    return command(*start, *([n / 10**6 for n in numbers] if "QUANTILE" in start[0] else numbers))


def _the_most_keys(start: tuple[str, ...], sizes: Sizes) -> Call:
    return command(*start, *(f"x:many:{n}" for n in range(sizes.writes)))


def _the_longest_message(start: tuple[str, ...], sizes: Sizes) -> Call:
    return command(*start, b"m" * sizes.body)


for _make, _starts in {
    _the_most_items: [
        "BF.MADD x:bf",
        "BF.INSERT x:bf ITEMS",
        "BF.MEXISTS x:bf",
        "CMS.QUERY x:table",
        "TOPK.ADD x:topk",
        "TOPK.QUERY x:topk",
        "TOPK.COUNT x:topk",
    ],
    _the_most_increments: ["CMS.INCRBY x:table", "TOPK.INCRBY x:topk"],
    _the_most_numbers: [
        f"TDIGEST.{verb} x:td"
        for verb in ("QUANTILE", "CDF", "RANK", "REVRANK", "BYRANK", "BYREVRANK")
    ],
    _the_most_keys: ["EXISTS", "TOUCH"],
    _the_longest_message: ["PING", "ECHO", "QUIT"],
}.items():
    for _start in map(str.split, _starts):
        _name = _make.__name__.strip("_").replace("_", " ")
        FORMS.append(Form(_start[0], _name, partial(_make, tuple(_start))))


@FORMS.of("PFADD")
def _a_body_of_short_items(sizes: Sizes) -> Plan:
    return _on_scratch(sizes, command("PFADD", sizes.scratch, *sizes.words(sizes.body // 12)))


@FORMS.of("TDIGEST.ADD")
def _a_body_of_numbers(sizes: Sizes) -> Call:
    return command("TDIGEST.ADD", "x:td", *sizes.numbers(sizes.body // 12))


def _sources(prefix: str, sizes: Sizes) -> list[str]:
    names = holdings.family(prefix, sizes.settings)
    return [names[n % len(names)] for n in range(sizes.part(sizes.settings.max_merged_sketches))]


@FORMS.of("PFCOUNT")
def _the_most_sketches(sizes: Sizes) -> Call:
    return command("PFCOUNT", *_sources("x:hll:", sizes))


@FORMS.of("PFMERGE")
def _the_most_sources(sizes: Sizes) -> Plan:
    return _on_scratch(sizes, command("PFMERGE", sizes.scratch, *_sources("x:hll:", sizes)[1:]))


@FORMS.of("TDIGEST.MERGE")
def _the_most_digests(sizes: Sizes) -> Plan:
    sources = _sources("x:td:", sizes)
    merge = command("TDIGEST.MERGE", sizes.scratch, len(sources), *sources, "COMPRESSION", 10_000)
    return _on_scratch(sizes, merge)


@FORMS.of("CMS.MERGE")
def _the_largest_tables(sizes: Sizes) -> Plan:
    table = holdings.largest_table(Sizes(sizes.settings, 0))
    count = max(1, sizes.work // (table["width"] * table["depth"]) - 1)
    create = command("CMS.INITBYDIM", sizes.scratch, table["width"], table["depth"])
    merge = command("CMS.MERGE", sizes.scratch, count, *["x:table"] * count)
    return _on_scratch(sizes, merge, create)


@FORMS.of("SKETCH.ASK")
def _a_series_for_each_group(sizes: Sizes) -> Call:
    return command(
        "SKETCH.ASK", "x:history", "series", "q", 0.5, "by", "p", "limit", sizes.part(1388)
    )


# Commands that make, move or remove the largest sketches.


def _largest_table(sizes: Sizes) -> Call:
    return command("CMS.INITBYDIM", sizes.scratch, max(2, sizes.sketch // 8 // 255), 255)


@FORMS.of("CMS.INITBYDIM")
def _the_deepest_table(sizes: Sizes) -> Plan:
    return _on_scratch(sizes, _largest_table(sizes))


@FORMS.of("CMS.INITBYPROB")
def _the_least_error(sizes: Sizes) -> Plan:
    error = f"{2.8 * 8 * 7 / sizes.sketch:.12f}"
    return _on_scratch(sizes, command("CMS.INITBYPROB", sizes.scratch, error, 0.01))


@FORMS.of("BF.RESERVE")
def _the_largest_filter(sizes: Sizes) -> Plan:
    return _on_scratch(sizes, command("BF.RESERVE", sizes.scratch, 0.01, sizes.sketch * 6 // 10))


@FORMS.of("TOPK.RESERVE")
def _the_longest_list(sizes: Sizes) -> Plan:
    return _on_scratch(sizes, command("TOPK.RESERVE", sizes.scratch, holdings.longest_list(sizes)))


def _largest_digest(sizes: Sizes) -> Call:
    return command("TDIGEST.CREATE", sizes.scratch, "COMPRESSION", 10_000)


@FORMS.of("TDIGEST.CREATE")
def _the_most_compression(sizes: Sizes) -> Plan:
    return _on_scratch(sizes, _largest_digest(sizes))


@FORMS.of("TDIGEST.RESET")
def _a_commit_for_each(sizes: Sizes) -> Plan:
    resets = _in_a_pipeline(("TDIGEST.RESET", sizes.scratch), 100, sizes)
    return _on_scratch(sizes, resets, _largest_digest(sizes))


@FORMS.of("BF.SCANDUMP")
def _the_largest_dump(sizes: Sizes) -> Call:
    return command("BF.SCANDUMP", "x:bf", 0)


@FORMS.of("BF.LOADCHUNK")
def _the_largest_chunk(sizes: Sizes) -> Plan:
    chunk = _header(_NOTHING_GIVEN) + holdings.full_filter(sizes, sizes.body)
    return _on_scratch(sizes, command("BF.LOADCHUNK", sizes.scratch, 1, chunk))


@FORMS.of("RENAME")
@FORMS.of("RENAMENX")
def _the_largest_sketch(sizes: Sizes) -> Plan:
    here, there = sizes.scratch, f"{sizes.scratch}:moved"
    moves = pipeline([command("RENAMENX", here, there), command("RENAME", there, here)])
    fill = command("CMS.INCRBY", here, *(w for item in sizes.words(1000) for w in (item, "1")))
    return _on_scratch(sizes, moves, command("DEL", there), _largest_table(sizes), fill)


def _many_new_keys(verb: str, sizes: Sizes) -> Plan:
    names = [f"{sizes.scratch}:{n}" for n in range(max(1, sizes.writes // 4))]
    return Plan(command(verb, *names), [pipeline(command("PFADD", name, "a") for name in names)])


for _verb in ("DEL", "UNLINK"):
    FORMS.append(Form(_verb, "many keys", partial(_many_new_keys, _verb)))


# Transactions.


def _the_longest_transaction(end: list[Call], sizes: Sizes) -> Call:
    names = holdings.name_count(sizes.settings)
    queued = (
        command("CMS.INCRBY", f"x:many:{n % names}", "i" * 400, 1) for n in range(sizes.writes - 1)
    )
    return pipeline([command("MULTI"), *queued, *end])


for _verb, _end in {
    "EXEC": [command("EXEC")],
    "DISCARD": [command("DISCARD")],
    "RESET": [command("RESET")],
    "MULTI": [],
}.items():
    FORMS.append(Form(_verb, "the longest transaction", partial(_the_longest_transaction, _end)))

for _verb in ("FLUSHDB", "FLUSHALL"):
    FORMS.append(Form(_verb, "all that is stored", partial(_in_a_pipeline, (_verb,), 10**9), True))
