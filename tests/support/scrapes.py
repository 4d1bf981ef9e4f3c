"""A stream whose keys and labels are as awkward as they can be, and a reader of its scrapes."""

import base64

from prometheus_client.parser import text_string_to_metric_families

# Prometheus gives each of these back as it is.
PLAIN = [
    "",
    " ",
    'a"b',
    "a\\",
    "a\\n",
    "a\n",
    "a\r\n",
    "a\t",
    "},{#",
    "naïve 😀",
    "\ufffd",
    "\\xff",
]
UNFIT = [b"\0", b"a\0\0", b"\xff", b"\xfe", b"\x1b[2J", b"\xc2\x80", b"\x80", b"\xed\xa0\x80"]
UNFIT += [b"x" * 8000 + b"a", b"x" * 8000 + b"b", ("a" + "é" * 300).encode()]
KEYS = [*(text.encode() for text in PLAIN), *UNFIT]
NAMES = {
    "a": ["user.id", "user_id", "user_x2e_id", "view", "job", "instance", "le", "quantile"],
    "b": ["__name__", "1x", "größe", "key", "q", "stream", 'a "b\\', "label_key"],
}


def fill_awkward_stream(api):
    """In the stream `odd`, key i has the count i + 1, and so has the group with that value."""
    spec = {"kind": "space_saving"}
    views = {view: {"field": "k", "spec": spec | {"labels": NAMES[view]}} for view in NAMES}
    api.put("/v1/streams/odd", json={"views": views}).raise_for_status()
    encoded = [base64.b64encode(key).decode() for key in KEYS]
    for view, names in NAMES.items():
        labels = dict.fromkeys(names, "") | {names[0]: encoded}
        write = {"items_base64": encoded, "labels_base64": labels}
        write["weights"] = list(range(1, len(KEYS) + 1))
        api.post(f"/v1/sketches/odd:{view}/insert", json=write).raise_for_status()


class Scraped:
    def __init__(self, response):
        assert response.status_code == 200, response.text
        families = text_string_to_metric_families(response.text)
        self.samples = [sample for family in families for sample in family.samples]
        # To Prometheus an empty label is no label.
        series = {(s.name, *sorted(p for p in s.labels.items() if p[1])) for s in self.samples}
        assert len(series) == len(self.samples)

    def all(self, name, **labels):
        return [
            each
            for each in self.samples
            if each.name == f"sketchd_{name}" and labels.items() <= each.labels.items()
        ]

    def one(self, name, **labels):
        (sample,) = self.all(name, **labels)
        return sample.value

    def by(self, label, name, **labels):
        return {each.labels[label]: each.value for each in self.all(name, **labels)}

    def bounds(self, name, **labels):
        return [self.one(f"{name}_{side}", **labels) for side in ("estimate", "lower", "upper")]
