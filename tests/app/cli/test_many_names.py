import gzip
import json
from pathlib import Path

import pytest


def write_batch(writes, encoding="utf-8", **fields):
    text = json.dumps({"writes": writes, **fields}, ensure_ascii=False)
    Path("batch.json").write_text(text, encoding)


def test_questions_ask_the_merge_of_names_or_of_a_prefix(sketchd):
    writes = [{"name": f"m:{n}", "items": ["a", n], "weights": [2, 1]} for n in "xyz"]
    window = {"bucket_seconds": 3600, "buckets": 3}
    write_batch(writes, create={"kind": "count_min", "track": 5, "window": window})
    assert sketchd("batch batch.json").out == "Applied 3 writes of 6 keys.\n"
    assert sketchd("total m:x,m:y").out == "6\t6\t6\n"
    assert sketchd("total m:* --last 2h").out == "9\t9\t9\n"
    assert sketchd("query m:* a z").out == "6\t6\t6\ta\n1\t1\t1\tz\n"
    assert sketchd("top --sketch m:x --sketch m:y").out == "2\t2\t2\ta\n1\t1\t1\ty\n"
    for sketches in ("--sketch m:x,m:y", "--sketch m:z --sketch m:x,m:y"):
        assert sketchd(f"top {sketches} -k 1").out == "4\t4\t4\ta\n"
    assert sum(row["estimate"] for row in sketchd("series m:* a --json")["results"]) == 6
    assert sketchd("compare m:x,m:y m:z inner_product --json")["estimate"] == 8
    for span in ("", "--last 2h"):
        sketchd(f"export m:* all.sketch {span}")
        assert sketchd("total all.sketch --json")["estimate"] == 9

    assert "m:w" in sketchd("total m:x,m:w", code=3).err
    assert "one prefix" in sketchd("total m:x,m:*", code=2).err
    for command in ("info m:*", "drop m:* --yes", "reset m:x,m:y --yes", "total m:x,"):
        assert "not a name" in sketchd(command, code=2).err


def test_a_refused_batch_counts_nothing(sketchd):
    writes = [{"name": "once", "items": ["a"], "create": {"kind": "count_min"}}]
    write_batch([*writes, {"name": "once", "items": [0.5]}])
    said = sketchd("batch batch.json", code=2).err
    assert "writes[1]" in said and "Nothing was counted" in said
    sketchd("info once", code=3)
    Path("empty").touch()
    assert "it is empty" in sketchd("batch empty", code=2).err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_batch_decodes_as_other_files_do(sketchd, encoding):
    write_batch([{"name": encoding, "items": ["é"]}], encoding, create={"kind": "count_min"})
    packed = gzip.compress(Path("batch.json").read_bytes())
    Path("cut").write_bytes(packed[:-5])
    assert "cut short" in sketchd("batch cut", code=2).err
    Path("packed").write_bytes(packed)
    if encoding == "cp1252":
        assert "--encoding" in sketchd("batch packed", code=2).err
    sketchd(f"batch packed --encoding {encoding}" if encoding == "cp1252" else "batch packed")
    assert sketchd(f"query {encoding} é").out == "1\t1\t1\té\n"
