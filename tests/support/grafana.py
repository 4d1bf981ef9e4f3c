"""Makes the requests that Grafana's Prometheus data source makes.

It follows pkg/promlib and packages/grafana-prometheus in grafana/grafana.
"""

import math
import re

_POSTED = ("query", "query_range", "query_exemplars", "series", "labels")
# The steps to which Grafana rounds, in seconds.
_STEPS = (1, 2, 5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1200, 1800, 3600, 7200, 10800, 21600)
_POINTS = 1000


def one_value(text):
    """A variable with one value, for use after `=`."""
    return text.replace("\\", "\\\\").replace('"', '\\"')


def several_values(texts):
    """A variable that may have several values, for use after `=~`."""
    escaped = [
        re.sub(r"[$^*{}\[\]'+?.()|]", r"\\\\\g<0>", t.replace("\\", "\\" * 4).replace('"', r"\\\""))
        for t in texts
    ]
    return escaped[0] if len(escaped) == 1 else f"({'|'.join(escaped)})"


def _go_duration(seconds):
    hours, minutes = divmod(seconds // 60, 60)
    return f"{hours}h" * bool(hours) + f"{minutes}m" * (seconds >= 60) + f"{seconds % 60}s"


class Grafana:
    """A data source with a time range. `scrape_seconds` is its setting "Scrape interval"."""

    def __init__(self, http, start, end, method="POST", scrape_seconds=15):
        self.http, self.start, self.end, self.method = http, start, end, method
        self.step = max(scrape_seconds, min(_STEPS, key=lambda s: abs(s - (end - start) / _POINTS)))
        self.variables = {
            "__range": f"{round(end - start)}s",
            "__range_s": str(round(end - start)),
            "__interval": f"{self.step // 60}m" if self.step >= 60 else f"{self.step}s",
            "__rate_interval": _go_duration(max(self.step + scrape_seconds, 4 * scrape_seconds)),
        }

    def send(self, path, parameters=None):
        url = f"/prometheus/api/v1/{path}"
        if self.method == "POST" and path in _POSTED:
            return self.http.post(url, data=parameters)
        return self.http.get(url, params=parameters)

    def data(self, path, parameters=None):
        reply = self.send(path, parameters)
        assert reply.status_code == 200, (parameters, reply.text)
        assert reply.json()["status"] == "success"
        return reply.json()["data"]

    def expanded(self, text):
        return re.sub(r"\$(\w+)", lambda found: self.variables.get(found[1], found[0]), text)

    def menu(self, path, *selectors, limit=40_000):
        span = {"start": math.floor(self.start), "end": math.ceil(self.end)}
        return self.data(path, span | {"limit": limit, "match[]": [*map(self.expanded, selectors)]})

    def instant(self, query):
        parameters = {"query": self.expanded(query), "time": self.end, "timeout": "60s"}
        return self.data("query", parameters)["result"]

    def range(self, query):
        start, end = (int(each // self.step * self.step) for each in (self.start, self.end))
        parameters = {"query": self.expanded(query), "start": start, "end": end, "step": self.step}
        return self.data("query_range", parameters | {"timeout": "60s"})["result"]

    def label_values(self, definition):
        """The choices of a variable such as `label_values(web:hits, path)`."""
        selector, label = re.fullmatch(r"label_values\((.+),\s*(\w+)\)", definition).groups()
        return self.menu(f"label/{label}/values", selector)
