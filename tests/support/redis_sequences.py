"""Seeded Redis commands, good and bad, on so few items that every sketch's answer is exact."""

import random

ITEMS = [b"", b"a", b"A", b"1", b"01", b"two words", b"\r\n", b"\x00", b"\xff\xfe", "é".encode()]
ITEMS += [b"x" * 300, b"*1\r\n$4\r\nPING\r\n"]
LISTED_ITEMS = [item for item in ITEMS if b"\x00" not in item]  # TOPK.LIST would cut it short
KEYS = {
    "PF": [b"users", b"users:{eu}/1", b""],
    "CMS": [b"hits", b"Hits", b"hits \xff\x00"],
    "TOPK": [b"top", b"top\r\n"],
    "BF": [b"seen", b"seen*", b"seen" * 50],
    "TDIGEST": [b"times", b"times/\xc3\xa9", b".."],
}
ALL_KEYS = [key for keys in KEYS.values() for key in keys]
NOT_INTEGERS = ["", "x", "1.5", "1e3", "+1", "01", " 1", 2**63]
NOT_NUMBERS = ["", "x", "nan", " 1", "1 ", "1,5", "1e999"]
# Two significant digits, which DDSketch's buckets keep apart.
VALUES = [-250, -1.5, 0, 0.001, 1, 2, 3, "4.0", "5e1", 99, 1200]
DAY = 86_400


class Sequences:
    """Each family's method lists commands with fresh arguments, and `step` takes one of them."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self._has_bad_number = False

    def one(self, *choices):
        return self.random.choice(choices)

    def mostly(self, good, bad):
        return self.random.choice(bad if self.random.random() < 0.08 else good)

    def some(self, make, most=4):
        return [make() for _ in range(self.random.randint(1, most))]

    def key(self, family):
        return self.mostly(KEYS[family], [*ALL_KEYS, b"missing"])

    def item(self):
        return self.one(*ITEMS)

    def _numeric(self, good, bad):
        """A command gets one bad number at most, since the servers may name either of two."""
        word = self.one(*good) if self._has_bad_number else self.mostly(good, bad)
        self._has_bad_number |= word not in good
        return word

    def integer(self, *good, bad=(0, -1)):
        return self._numeric(good, [*bad, *NOT_INTEGERS])

    def number(self, *good, bad=(0, 1, -0.5, 2, "inf")):
        return self._numeric(good, [*bad, *NOT_NUMBERS])

    def hyperloglog(self):
        key, others = self.key("PF"), self.some(lambda: self.key("PF"), 2)
        return [
            *[["PFADD", key, *self.some(self.item)]] * 3,
            ["PFADD", key],
            ["PFCOUNT", key],
            ["PFCOUNT", key, *others],
            ["PFMERGE", key, *self.one(others, others, [])],
        ]

    def count_min(self):
        key, sources = self.key("CMS"), self.some(lambda: self.key("CMS"), 2)
        pairs = self.some(lambda: [self.item(), self.integer(0, 1, 2, 70, bad=())])
        weights = ["WEIGHTS", *[self.integer(0, 1, 2, bad=()) for _ in sources]]
        count = self.integer(len(sources), bad=[len(sources) + 1])
        return [
            ["CMS.INITBYDIM", key, self.integer(2000, 2000, 3000), self.integer(7)],
            ["CMS.INITBYPROB", key, self.number(0.001), self.number(0.01, 0.01, 0.03125)],
            *[["CMS.INCRBY", key, *[word for pair in pairs for word in pair]]] * 3,
            ["CMS.QUERY", key, *self.some(self.item)],
            ["CMS.MERGE", key, count, *sources, *self.one([], weights)],
            ["CMS.INFO", key],
        ]

    def top_k(self):
        """The list has room for every item, since either side may drop any of those that tie."""
        key, items = self.key("TOPK"), self.some(lambda: self.one(*LISTED_ITEMS))
        sizes = [self.integer(20, 50), self.integer(2000), self.integer(5)]
        last = [items[-1], self.integer(1, 100_000, bad=[-1, 100_001])]
        return [
            ["TOPK.RESERVE", key, *sizes, self.number(0.9, 1, bad=[0, 1.5])],
            ["TOPK.ADD", key, *items],
            ["TOPK.INCRBY", key, *self.one([], [items[0], 7]), *last],
            ["TOPK.QUERY", key, *items],
            ["TOPK.COUNT", key, *items],
            ["TOPK.LIST", key, self.mostly(["WITHCOUNT", "withcount"], ["x"])],
            ["TOPK.INFO", key],
        ]

    def bloom(self):
        key, items = self.key("BF"), self.some(self.item)
        growth = self.one([], ["NONSCALING"], ["EXPANSION", self.integer(2, 4, bad=[-1])])
        error = self.number(1e-9, "0.00000001")
        capacity = self.integer(4 if growth == ["NONSCALING"] else 1000)  # so that none grows
        sizes = self.one([], ["NOCREATE"], ["CAPACITY", capacity, "ERROR", error, *growth])
        field = self.mostly(["CAPACITY", "SIZE", "filters", "ITEMS", "EXPANSION"], ["x"])
        return [
            ["BF.RESERVE", key, error, capacity, *growth],
            ["BF.ADD", key, self.item()],
            ["BF.MADD", key, *items],
            ["BF.INSERT", key, *self.mostly([sizes], [["x"]]), self.one("ITEMS", "items"), *items],
            ["BF.EXISTS", key, self.item()],
            ["BF.MEXISTS", key, *items],
            ["BF.CARD", key],
            ["BF.INFO", key, *self.one([], [field])],
        ]

    def digest(self):
        """At these compressions a t-digest keeps hundreds of values apart."""
        key, sources = self.key("TDIGEST"), self.some(lambda: self.key("TDIGEST"), 2)
        compression = ["COMPRESSION", self.integer(2000, 5000)]
        values = self.some(lambda: self.number(*VALUES, bad=["inf", "-inf"]))
        shares = self.some(lambda: self.number(0, 0.1, 0.5, 0.8, 0.99, 1, bad=[-0.1, 2]))
        ranks = self.some(lambda: self.integer(0, 1, 2, 5, 1000))
        options = self.one([], ["OVERRIDE"], compression, [*compression, "OVERRIDE"])
        return [
            *[["TDIGEST.CREATE", key, *self.mostly([compression], [["x", 100]])]] * 2,
            *[["TDIGEST.ADD", key, self.one(*VALUES), *values]] * 4,  # never one value alone
            ["TDIGEST.MERGE", key, self.integer(len(sources), bad=[0, 9]), *sources, *options],
            [self.one("TDIGEST.RESET", "TDIGEST.INFO", "TDIGEST.INFO"), key],
            [self.one("TDIGEST.MIN", "TDIGEST.MAX"), key],
            ["TDIGEST.QUANTILE", key, *shares],
            *[[self.one("TDIGEST.CDF", "TDIGEST.RANK", "TDIGEST.REVRANK"), key, *values]] * 2,
            [self.one("TDIGEST.BYRANK", "TDIGEST.BYREVRANK"), key, *ranks],
            ["TDIGEST.TRIMMED_MEAN", key, self.number(0, 0.2, 0.5), self.number(0.5, 0.75, 1)],
        ]

    def any_key(self):
        """Moments are fixed or far apart, so that no reply depends on which server ran first."""
        key, keys = self.one(*ALL_KEYS), self.some(lambda: self.one(*ALL_KEYS), 3)
        conditions = self.some(lambda: self.mostly(["NX", "XX", "GT", "lt"], ["x"]), 2)
        moment = self.integer(2**32, 2**32 + DAY, bad=[1, 2**62])
        return [
            [self.one("DEL", "UNLINK"), *keys],
            ["EXISTS", *keys],
            ["TYPE", key],
            ["EXPIRE", key, self.integer(DAY, 9 * DAY)],
            ["PEXPIRE", key, self.integer(1000 * DAY)],
            ["EXPIREAT", key, moment, *self.one([], conditions)],
            [self.one("TTL", "PTTL", "EXPIRETIME"), key],
            ["PERSIST", key],
            [self.one("PING", "ECHO"), self.item()],
            ["SELECT", self.integer(0, bad=[-1, 99])],
        ]

    def whole_server(self):
        pattern = self.one("*", "hits*", "[hH]it?", "seen\\*", "*[^s]", "*\r\n", "none")
        kind = self.mostly(["string", "CMSk-TYPE", "topk-type", "MBbloom--", "TDIS-TYPE"], ["set"])
        option = self.one([], ["MATCH", pattern], ["TYPE", kind], ["MATCH"])
        return [
            ["KEYS", pattern],
            ["SCAN", self.mostly([0], ["x"]), "COUNT", self.integer(1000), *option],
            ["DBSIZE"],
            ["CLIENT", "SETNAME", self.one("", "worker", "a b")],
            ["CLIENT", self.mostly(["GETNAME"], ["x"])],
            [self.one("EXEC", "DISCARD", "PING")],
            ["AUTH", "a", *self.one([], ["b", "c"])],
            ["HELLO", self.one(1, 4, "x")],
        ]

    def command(self, family, may_be_short=True):
        self._has_bad_number = False
        verb, *words = self.one(*family())
        # These are still valid when short, and then each server answers in its own way.
        if (
            may_be_short
            and verb not in ("SCAN", "HELLO", "TDIGEST.CREATE")
            and self.random.random() < 0.04
        ):
            words = words[: self.one(0, 1)]
        return [self.mostly([verb], [verb.lower()]), *words]

    def step(self):
        """Commands to send together: one, a pipeline or a transaction."""
        families = [self.hyperloglog, self.count_min, self.top_k, self.bloom, self.digest]
        family = self.one(*families, self.any_key)
        form = self.one(*["one", "pipeline"] * 3, "transaction", "transaction", "server")
        if form == "server":
            return [self.command(self.whole_server)]
        commands = []
        for _ in range(1 if form == "one" else self.random.randint(1, 6)):
            words = self.command(self.one(*[family] * 5, *families), form != "transaction")
            if words[0].upper() == "SELECT":  # after a refused one, we touch no key
                return [words, ["SELECT", 0]]
            if words[0].upper() == "TDIGEST.MERGE":  # which in RedisBloom forgets an expiry
                commands.append(["PERSIST", *words[1:2]])
            commands.append(words)
        if form == "transaction":
            mistakes = self.mostly([[]], [[["MULTI"]], [["PFADD"]], [["TYPE", "a", "b"]]])
            return [["MULTI"], *commands, *mistakes, [self.mostly(["EXEC"], ["DISCARD"])]]
        return commands
