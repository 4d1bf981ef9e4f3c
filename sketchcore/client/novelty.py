"""An insert that says which keys were new, in as many requests as it takes."""

from typing import Any

import numpy as np

from sketchcore.client.results import pass_on
from sketchcore.core.answers import Novelty

MOST_KEYS = 100_000  # the server's default max_query_keys


def read_novelty(replies: list[Any]) -> Novelty:
    for warning in {reply.get("warning") for reply in replies}:
        pass_on(warning)
    new = np.array([row["new"] for reply in replies for row in reply["results"]], np.bool_)
    return Novelty(new, max((reply["false_positive_rate"] for reply in replies), default=0.0))
