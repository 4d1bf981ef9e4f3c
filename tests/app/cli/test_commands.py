import subprocess
import sys
from pathlib import Path

import httpx


def estimates(answer):
    return {row["item"]: row["estimate"] for row in answer["results"]}


def test_a_file_a_saved_sketch_and_the_server_answer_alike(sketchd, shared_server):
    Path("keys").write_text("a\nb\na\n")
    local = sketchd("top keys --save alike.sketch --json")
    assert estimates(local) == {"a": 2, "b": 1}
    sketchd("import alike alike.sketch")
    assert local == sketchd("top alike.sketch --json") == sketchd("top --sketch alike --json")
    assert local == httpx.get(f"{shared_server.url}/v1/sketches/alike/top").json()
    assert sketchd("query alike a --json") == sketchd("query alike.sketch a --json")
    assert "space_saving" in sketchd("info alike").out
    assert "space_saving" in sketchd("info alike.sketch").out


def test_a_sketch_lives_from_create_to_drop(sketchd, shared_server):
    Path("keys").write_text("a\nb\na\n")
    assert sketchd("create life --kind count-sketch --seed 7 --json")["spec"]["seed"] == 7
    assert sketchd("ingest life keys keys --json") == {"applied": 6}
    sketchd("ingest life keys --delete")
    assert sketchd("f2 life --json")["estimate"] == 5
    sketchd("export life one.sketch")
    assert sketchd("compare life one.sketch inner_product --json")["estimate"] == 5
    assert sketchd("compare life life inner_product --json")["estimate"] == 5
    sketchd("merge two.sketch one.sketch life")
    sketchd("merge life two.sketch --subtract")
    assert estimates(sketchd("query life a --json")) == {"a": -2}
    sketchd("reset life")
    assert sketchd("total life").out == "0\t0\t0\n"
    assert sketchd("list life").out.startswith("life\t")
    assert sketchd("sites life --json")["sites"] == []
    pushed = f"{shared_server.url}/v1/sketches/life/sites/gone?epoch=e&version=1"
    own = httpx.get(f"{shared_server.url}/v1/sketches/life/export").content
    httpx.put(pushed, content=own).raise_for_status()
    assert "gone\t1\t" in sketchd("sites").out
    assert sketchd("retire gone --json") == {"sketches": 1}
    assert "gone" not in sketchd("sites").out
    sketchd("drop life")
    assert sketchd("info life", code=3).err.count("\n") == 1


def test_a_stopped_ingest_says_what_went_in_and_resumes(sketchd):
    Path("rows.csv").write_text("k,w\n" + "a,1\n" * 50_010 + "a,x\n")
    sketchd("create resumed")
    command = "ingest resumed rows.csv -c k --weight-column w"
    said = sketchd(command, code=2).err
    assert "line 50012" in said and "first 50,000 keys went in" in said
    assert sketchd("total resumed --json")["estimate"] == 50_000
    assert "1 bad row" in sketchd(f"{command} --skip-bad-rows --resume {said.split()[-1]}").err
    assert sketchd("total resumed --json")["estimate"] == 50_010


def test_recover_lists_keys(sketchd):
    Path("keys").write_text("a\na\n")
    sketchd("create few sparse_recovery")
    sketchd("ingest few keys")
    assert sketchd("recover few").out == "2\ta\n"


def test_exact_says_when_the_list_may_be_incomplete(sketchd):
    Path("keys").write_text("\n".join(map(str, range(99))))
    assert "proved complete" in sketchd("top keys --exact --spec capacity=4", code=6).err
    assert sketchd("distinct keys --json")["estimate"] == 99


def test_keys_cannot_carry_escape_codes(sketchd):
    Path("keys").write_text("\x1b[2J\n")
    assert sketchd("top keys").out == "1\t1\t1\t\\x1b[2J\n"


def test_data_is_not_overwritten_nor_a_name_guessed(sketchd):
    Path("keys").write_text("a\n")
    assert "not a sketch" in sketchd("top keys --save keys", code=2).err
    sketchd("top keys --save saved")
    assert sketchd("total saved").out == sketchd("total ./saved").out
    assert "--sketch" in sketchd("top missing", code=2).err


def test_specs_come_from_the_table_of_kinds(sketchd, shared_server):
    assert sketchd("kinds --json") == httpx.get(f"{shared_server.url}/v1/kinds").json()
    assert "epsilon" in sketchd("kinds kmv").out
    assert sketchd("plan epsilon=1e-4 --json")["spec"]["width"] == 27183
    assert "unknown field" in sketchd("plan kmv --widht 3", code=2).err


def test_top_of_a_pipe_loads_no_http_code_and_ends_quietly_unread():
    command = [sys.executable, "-X", "importtime", "-m", "app", "top"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, text=True, **pipes) as process:
        process.stdout.close()
        process.stdin.write("a\n")
        process.stdin.close()
        said = process.stderr.read().splitlines()
    assert all(line.startswith("import time") for line in said)
    loaded = {line.split()[-1] for line in said}
    assert "app.readers.reader" in loaded and loaded.isdisjoint({"fastapi", "httpx"})
