from types import SimpleNamespace

import pytest

from tests.faults.redis_kills import RUNS, set_up, states
from tests.faults.redis_senders import SHARED, Sender, check
from tests.support.resp import Wire, served


@pytest.mark.long
@pytest.mark.parametrize("storage", RUNS)
def test_kills_lose_no_acknowledged_command(request, tmp_path, storage):
    if storage == "PostgreSQL":
        request.getfixturevalue("postgres_installed")
    tally = RUNS[storage](tmp_path, kills=2, seed=1)
    assert tally["commands"] and tally["transactions"] and tally["unanswered"]


def test_the_check_notices_each_way_to_go_wrong(tmp_path):
    sender = Sender("c", seed=1)
    with served(data_dir=tmp_path) as running, Wire(running.port) as wire:
        server = SimpleNamespace(url=running.http.base_url, redis_port=running.port)
        start, empties = set_up(server, [sender])
        seen = [start]

        def kept_if_it_ran(letters):
            """It sent `o` to its own sketch, `a`, `b` and `c`, and then an EXEC of `xyz`."""
            units = [unit for _ in range(50) for unit in sender.invent("single")]
            a, b, c, *_ = [unit for unit in units if unit[0][1] in SHARED]
            o, *_ = [unit for unit in units if unit[0][1] not in SHARED]
            (whole,) = sender.invent("creating")
            x, y, z = whole[:1], whole[1:-1], whole[-1:]
            sender.units, sender.acknowledged = [o, a, b, c, whole], 2
            parts = dict(zip("oabcxyz", [o, a, b, c, x, y, z], strict=True))
            wire.pipeline([words for letter in letters for words in parts[letter]])
            seen.append(states(server))
            return check([sender], empties, *seen[-2:])

        lost, twice, gap, in_part = ["a", "o"], ["oaa"], ["oac"], ["oabcxy", "oabcxz", "oabcy"]
        for letters in lost + twice + gap + in_part:
            with pytest.raises(AssertionError, match="prefix"):
                kept_if_it_ran(letters)
        assert [kept_if_it_ran(letters) for letters in ("oa", "oab", "oabcxyz")] == [[2], [3], [5]]
