import time
from pathlib import Path

import sketchcore

DAY = 86_400


def saved_and_imported(sketchd, name, kind):
    sketch = sketchcore.create({"kind": kind, "labels": ["page"], "window": {"tiers": ["30x1d"]}})
    sketch.insert(list("aaabc"), labels={"page": "/a"}, at=time.time() - 10 * DAY)
    sketch.insert(list("cd"), labels={"page": "/b"}, at=time.time() - 3 * DAY)
    Path(f"{name}.sketch").write_bytes(sketch.to_bytes())
    sketchd(f"import {name} {name}.sketch")
    return name, f"{name}.sketch"


def test_sets_and_compare_take_operands(sketchd):
    for source in saved_and_imported(sketchd, "across-users", "kmv"):
        week = f'{{"name":"{source}","last":{7 * DAY}}}'
        found = sketchd(f'sets {{"difference":["{source}",{week}]}} --json')
        assert [each["estimate"] for each in found["stages"]] == [4, 2]
        page = f'{{"name":"{source}","where":["page=/a"]}}'
        assert sketchd(f"compare {page} {week} intersection --json")["estimate"] == 1
        assert sketchd(f"distinct {source} --last 7d --against 7d --json")["estimate"] == -1
    assert "is not JSON" in sketchd("sets {union", 2).err


def test_against(sketchd):
    for source in saved_and_imported(sketchd, "across-hits", "space_saving"):
        found = sketchd(f"top {source} -k 1 --last 7d --against 7d --json")
        assert (found["results"][0]["estimate"], found["unlisted"]) == (-3, 1)
        found = sketchd(f"total {source} --last 7d --against 7d --by page --json")
        assert [each["estimate"] for each in found["groups"]] == [-5, 2]
    Path("keys.txt").write_text("a\n")
    assert "--against is for one sketch" in sketchd("top keys.txt --against 7d", 2).err
