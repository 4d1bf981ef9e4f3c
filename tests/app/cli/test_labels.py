from pathlib import Path

import pytest


def fill(sketchd, name, spec):
    assert "labels=page,a=b" in sketchd(f"create {name} {spec} --labels page --label a=b").out
    for page, keys in {"/x?q=1:2": "1\n2\n2\n", "\x1b": "1\n"}.items():
        Path("keys").write_text(keys)
        sketchd(f"ingest {name} keys --label page={page} --label a=b=c")
    sketchd(f"export {name} {name}.sketch")


@pytest.mark.parametrize(
    ("spec", "command"),
    [
        ("kmv", "distinct {flag}{}"),
        ("space_saving", "top {flag}{}"),
        ("count_sketch", "f2 {}"),
        ("count_min", "query {} 2 3"),
        ("bloom", "contains {} 2"),
        ("ddsketch", "quantiles {}"),
        ("sparse_recovery", "recover {}"),
        ("count_min --window 2x1d", "series {}"),
    ],
)
def test_a_name_a_merge_and_a_file_answer_alike(sketchd, spec, command):
    name = f"by-{command.split()[0]}"
    fill(sketchd, name, spec)
    forms = [command.format(each, flag="--sketch ") for each in (name, f"{name}*")]
    forms.append(command.format(f"{name}.sketch", flag=""))
    for options in ("--by page --json", "--where page:/x?q=1:2 --where a=b=c --json"):
        first, *others = (sketchd(f"{form} {options}") for form in forms)
        assert others == [first, first]
    rows = sketchd(f"{forms[0]} --by page").out.splitlines()
    assert list(dict.fromkeys(row.split("\t")[0] for row in rows)) == ["/x?q=1:2", "\\x1b"]


def test_paging_export_compare_and_refusals(sketchd):
    fill(sketchd, "paged", "count_min")
    for source in ("paged", "./paged.sketch"):
        said = sketchd(f"total {source} --by a=b --by page --limit 1")
        assert said.out == "c\t/x?q=1:2\t3\t3\t3\n" and "1 of 2 groups" in said.err
        assert sketchd(f"total {source} --where page~=1:2$ --where a=b!=d").out == "3\t3\t3\n"
        assert sketchd(f"total {source} --where page!~^/x").out == "1\t1\t1\n"
        assert "RE2" in sketchd(f"total {source} --where page~(", code=2).err
        sketchd(f"export {source} one.sketch --where page=/x?q=1:2")
        assert sketchd("total one.sketch").out == "3\t3\t3\n"
        pair = f"compare {source} paged inner_product --json"
        assert sketchd(f"{pair} --where page=/x?q=1:2")["estimate"] == 5
        assert "no label 'city'" in sketchd(f"total {source} --where city=Oslo", code=2).err
    for command, words in {
        "total paged --limit 3": "--by",
        "total paged --where page": "LABEL=VALUE",
        "export paged x.sketch --by page": "--where",
        "top keys --by page": "--column",
        "ingest paged keys": "--label page=VALUE",
    }.items():
        assert words in sketchd(command, code=2).err


def test_an_export_that_may_lack_rows_is_refused(sketchd):
    fill(sketchd, "spilt", "count_min --max-groups 1")
    for source in ("spilt", "./spilt.sketch"):
        assert "overflow" in sketchd(f"export {source} part.sketch --where page=\x1b", code=2).err
    assert not Path("part.sketch").exists()


@pytest.mark.parametrize("subject", ["spilled", "spilled.sketch", "rows.csv"])
def test_the_overflow_group_is_a_marked_row_in_every_form(sketchd, subject):
    Path("rows.csv").write_text("page,user\n(overflow),a\n" + "/late,b\n" * 5)
    spec = "count_min max_groups=1"
    if subject == "rows.csv":
        command = f"total rows.csv --by page --spec {spec.replace(' ', ',')}"
    else:
        name = subject.replace(".", "-")
        sketchd(f"create {name} {spec} --labels page")
        sketchd(f"ingest {name} rows.csv -c user")
        sketchd(f"export {name} spilled.sketch")
        command = f"total {subject} --by page"
    rows = [["(overflow)", "5", "5", "5", "yes"], ["(overflow)", "1", "1", "1", "no"]]
    for form, separator in {"tsv": "\t", "csv": ",", "table": None}.items():
        shown = sketchd(f"{command} --output {form}")
        lines = shown.out.splitlines()[form != "tsv" :][:2]
        assert [line.split(separator) for line in lines] == rows
        assert "overflow group" in shown.err and "none of them" not in shown.err
    groups = sketchd(f"{command} --limit 1 --json")["groups"]
    assert [(each["labels"], each["overflow"]) for each in groups] == [({"page": None}, True)]
    assert "none of them" not in sketchd(f"{command} --offset 1").err
