"""JSON at random, whole and damaged, and calls of the JSON kernels on it."""

import numpy as np

NAMES = [b"a", b"id", "é".encode(), b"a.b"]
SCALARS = rb"""0 -0 1.50 -2E+7 123456789012345678901234567890 true false null NaN -Infinity "" "y"
"a_longer_text,{[" "\u00e9\ud83d\ude00\u20AC\n\"\\\/" "\ud800" "x\udce9" "12345678\\" """.split()
KEYS = [b'"a"', b'"id"', rb'"\u0069d"', '"é"'.encode(), b'"a.b"', b'""', rb'"\ud800"']


def value(chance, depth=0):
    shape, gap = chance.randrange(3) if depth < 3 else 2, chance.choice([b"", b"", b" ", b"\r\n\t"])
    if shape == 2:
        return chance.choice(SCALARS)
    inner = [value(chance, depth + 1) for _ in range(chance.randrange(4))]
    if shape == 1:
        return b"[%s%s]" % (gap, (gap + b",").join(inner))
    fields = [chance.choice(KEYS) + gap + b":" + gap + each for each in inner]
    return b"{%s%s}" % ((b"," + gap).join(fields), gap)


def damaged(chance, text):
    at = chance.randrange(len(text))
    mark = chance.choice([b"", *(bytes([byte]) for byte in b'"\\,:{}[]0.e-u \0\x1f\xff')])
    return text[:at] + mark + chance.choice([text[at:], text[at + 1 :], b""])


def _joined(texts):
    edges = np.cumsum([0, *map(len, texts)]).astype(np.uint32)
    return b"".join(texts), edges.repeat(2)[1:-1].reshape(-1, 2)


def use_json_kernels(kernel, chance, count=200):
    """Returns all that they gave."""
    texts = [value(chance) for _ in range(count)]
    texts += [damaged(chance, text) for text in texts]
    texts += [b"", b" ", b"\xef\xbb\xbf 1 ", *(b"[" * n + b"]" * n for n in (256, 257, 5000))]
    data, spans = _joined(texts)
    given = []
    for has_commas, room in ((True, 5 * count), (False, count)):
        insides = np.stack([np.minimum(spans[:, 0] + has_commas, spans[:, 1]), spans[:, 1]], 1)
        counts, items = np.zeros(len(spans), np.uint32), np.zeros((room, 2), np.uint32)
        given += [kernel.json_items(data, insides, has_commas, counts, items), counts, items]
    found, kinds = np.zeros((len(NAMES), len(spans), 2), np.uint32), np.zeros(len(spans), np.uint8)
    kernel.json_fields(data, spans, *_joined(NAMES), found, kinds)
    for values in (spans[(kinds != ord("!")) & (kinds != 0)], *found):
        offsets, cell_kinds = np.zeros(len(values) + 1, np.int32), np.zeros(len(values), np.uint8)
        given += [kernel.json_texts(data, values, offsets, cell_kinds), offsets, cell_kinds]
    return [
        each.tolist() if isinstance(each, np.ndarray) else each
        for each in (*given, spans, found, kinds)
    ]
