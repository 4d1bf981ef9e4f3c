"""Answers as CSV and Arrow, read back by pandas, polars and pyarrow."""

import base64
import csv
import io
import time
from decimal import Decimal

import httpx
import pandas
import polars
import pyarrow.csv
import pyarrow.ipc
import pytest

from app.http.schemas.replies import EstimateReply
from app.http.tables.formats import ARROW_TYPE, table_reply, table_type
from app.service.spreadsheet import text_cell
from sketchcore import TooLargeError
from sketchcore.core.memory import kept_by
from sketchcore.core.work import watched_by

CSV, ARROW = {"Accept": "text/csv"}, {"Accept": ARROW_TYPE}
WINDOW = {"window": {"tiers": ["5x1d"]}}


def make(api, name, spec, **body):
    api.put(f"/v1/sketches/{name}", json=spec).raise_for_status()
    api.post(f"/v1/sketches/{name}/insert", json=body).raise_for_status()


def arrow_of(api, path):
    reply = api.get(f"/v1/{path}", headers=ARROW).raise_for_status()
    assert (reply.headers["content-type"], reply.headers["vary"]) == (ARROW_TYPE, "Accept")
    return pyarrow.ipc.open_stream(reply.content).read_all()


def rows_of(api, path):
    """The rows in Arrow, once CSV is seen to have the same cells."""
    table, reply = arrow_of(api, path), api.get(f"/v1/{path}", headers=CSV)
    assert reply.headers["content-type"] == "text/csv; charset=utf-8"
    header, *lines = csv.reader(io.StringIO(reply.content.decode("utf-8-sig"), newline=""))
    assert [name.removeprefix("'") for name in header] == table.column_names
    for line, row in zip(lines, rows := table.to_pylist(), strict=True):
        for text, cell in zip(line, row.values(), strict=True):
            if isinstance(cell, str):
                assert text.removeprefix("'") == cell
            elif cell is None or isinstance(cell, bool):
                assert text == {None: "", True: "true", False: "false"}[cell]
            else:
                assert float(text) == cell
    return rows


def test_every_question_has_the_cells_of_its_json(api):
    labelled = {"labels": ["page"]} | WINDOW
    keys = {"items": ["a", "a", "b"], "labels": {"page": ["/x", "/x", "/y"]}}
    for kind in ("space_saving", "count_sketch", "bloom", "sparse_recovery"):
        make(api, kind, {"kind": kind} | labelled, **keys)
    make(api, "ddsketch", {"kind": "ddsketch"} | labelled, **keys | {"items": ["1", "2", "-30"]})
    for path in (
        *("space_saving/top?", "count_sketch/query?item=a&item=c", "count_sketch/f2?"),
        *("bloom/contains?item=a", "bloom/distinct?", "sparse_recovery/recover?"),
        *("ddsketch/quantiles?q=0&q=1", "ddsketch/rank?value=1", "ddsketch/mean?"),
        *("ddsketch/sum?", "ddsketch/total?", "ddsketch/series?q=0&q=1", "bloom/series?"),
    ):

        def flat(part, outer):
            own = outer | part.get("labels", {})
            own |= {k: v for k, v in part.items() if k not in ("labels", "results", "groups")}
            inner = part.get("groups", part.get("results"))
            return [row for each in inner for row in flat(each, own)] if inner else [own]

        for asked, more in ((path, {}), (f"{path}&by=page", {"overflow": False})):
            expected = flat(api.get(f"/v1/sketches/{asked}").raise_for_status().json(), more)
            rows = rows_of(api, f"sketches/{asked}")
            assert [{k: v for k, v in r.items() if v is not None} for r in rows] == [
                {k: v for k, v in r.items() if v is not None} for r in expected
            ]
    assert rows_of(api, "merged/total?prefix=dd")[0]["estimate"] == 3
    posted = api.post("/v1/sketches/bloom/contains", json={"items": ["a"]}, headers=CSV)
    assert next(csv.DictReader(io.StringIO(posted.text)))["present"] == "true"
    pair = {"left": "hits", "right": "hits", "measure": "inner_product"}
    assert api.post("/v1/compare", json=pair, headers=CSV).text.startswith("estimate,lower,upper,")


def test_a_funnel_has_a_row_for_each_stage_and_a_change_has_both_spans(api):
    make(api, "saw", {"kind": "kmv"} | WINDOW, items=["a", "b", "c"])
    make(api, "paid", {"kind": "kmv"} | WINDOW, items=["a"])
    funnel = api.post("/v1/sets", json={"intersection": ["saw", "paid"]}, headers=CSV)
    stages = pandas.read_csv(io.BytesIO(funnel.raise_for_status().content))
    assert stages["estimate"].tolist() == [3, 1] and stages["spans"][0].count('"from"') == 2
    spec = {"kind": "space_saving", "labels": ["page"]} | WINDOW
    api.put("/v1/sketches/keys", json=spec)
    midnight = time.time() // 86_400 * 86_400
    api.post(f"/v1/sketches/keys/insert?label=page:/&at={midnight - 86_401}", content="a\n" * 4)
    day = f"from={midnight - 86_400}&to={midnight}&against=1d"
    for asked in (f"top?{day}", f"total?{day}", f"total?{day}&by=page"):
        (row,) = rows_of(api, f"sketches/keys/{asked}")
        assert (row["estimate"], row["from"] - row["against_from"]) == (-4, 86_400)


def test_pandas_polars_and_pyarrow_read_both_formats(api):
    keys = ["Zürich", 'a,"b"', "two\nlines", "=1+1", "007", " x "]
    make(api, "net", {"kind": "count_sketch"}, items=keys, weights=[-5, 1, 2, 3, 4, 2**53 + 1])
    asked = {"url": "/v1/sketches/net/query", "params": {"item": keys}}
    text, stream = (api.get(**asked, headers=each).content for each in (CSV, ARROW))
    assert text.startswith("\ufeffitem,".encode())
    for columns in (
        pandas.read_csv(io.BytesIO(text)).to_dict("list"),
        polars.read_csv(text).to_dict(as_series=False),
        pyarrow.csv.read_csv(io.BytesIO(text)).to_pydict(),
    ):
        assert columns["item"] == [*keys[:3], "'=1+1", "'007", " x "]
        assert columns["estimate"] == [-5, 1, 2, 3, 4, 2**53 + 1]
    for columns in (
        pyarrow.ipc.open_stream(stream).read_pandas().to_dict("list"),
        polars.read_ipc_stream(stream).to_dict(as_series=False),
    ):
        assert (columns["item"], columns["estimate"][-1]) == (keys, 2**53 + 1)


def test_labels_never_collide_and_bytes_and_the_overflow_group_survive(api):
    names = ["estimate", "label_estimate", "Warning", "p", "p_base64"]
    binary = base64.b64encode(b"\xfb\xff").decode()
    spec = {"kind": "space_saving", "labels": names, "max_groups": 1}
    labels = {name: name.upper() for name in names if name != "p"}
    make(api, "s", spec, items_base64=[binary], labels=labels, labels_base64={"p": binary})
    make(api, "s", spec, items=["late"], labels=labels | {"p": ""})
    overflow, group = rows_of(api, "sketches/s/top?" + "&".join(f"by={name}" for name in names))
    assert (overflow["overflow"], overflow["item"], overflow["p"]) == (True, "late", None)
    assert "overflow group" in overflow["warning"] and overflow["group_count"] == 2
    assert (
        group.items()
        >= {
            "label_label_estimate": "ESTIMATE",
            "label_estimate": "LABEL_ESTIMATE",
            "label_Warning": "WARNING",
            "p_base64": "P_BASE64",
            "label_p_base64": binary,
            "item_base64": binary,
            "estimate": 1,
            "overflow": False,
        }.items()
    )


def test_an_empty_table_has_its_columns_and_a_doubt_gets_a_row(api):
    api.put("/v1/sketches/top", json={"kind": "space_saving"})
    table = arrow_of(api, "sketches/top/top")
    assert not len(table) and table.column_names[:4] == ["item", "estimate", "lower", "upper"]
    assert table.schema.field("guaranteed").type == pyarrow.bool_()
    make(api, "full", {"kind": "sparse_recovery"}, items=list(map(str, range(5000))))
    assert rows_of(api, "sketches/full/recover") == [
        {"item": None, "count": None, "complete": False}
    ]
    make(api, "days", {"kind": "count_min"} | WINDOW, items=["a"])
    (row,) = rows_of(api, "sketches/days/total?last=1000000")
    assert row["confidence"] is None and "reaches back" in row["warning"]
    assert row["from"] < time.time() < row["to"]


def test_lists_keep_their_paging(api):
    api.put("/v1/sketches/more", json={"kind": "kmv"})
    (row,) = rows_of(api, "sketches?limit=1")
    assert (row["name"], row["next"]) == ("hits", "hits") and '"kind":"count_min"' in row["spec"]
    assert [(r["name"], r["next"]) for r in rows_of(api, "sketches?after=hits")] == [("more", None)]
    api.put("/v1/streams/web", json={"views": {"v": {"field": "u", "spec": {"kind": "kmv"}}}})
    assert '"field":"u"' in rows_of(api, "streams")[0]["views"]
    assert rows_of(api, "sites") == rows_of(api, "sketches/hits/sites") == []
    assert arrow_of(api, "sites").column_names[0] == "site"


def test_a_long_answer_is_whole(api):
    pages = [f"/{n}" for n in range(3000)]
    make(api, "s", {"kind": "kmv", "labels": ["page"]}, items=pages, labels={"page": pages})
    rows = rows_of(api, "sketches/s/distinct?by=page&limit=2900&order=labels")
    assert [row["page"] for row in rows] == sorted(pages)[:2900]
    assert {row["group_count"] for row in rows} == {3000}
    assert api.get("/v1/sketches/s/distinct?by=page&limit=2900").headers["vary"] == "Accept"


def test_a_table_is_charged_and_can_be_stopped_and_keeps_a_huge_count_exact():
    answer = {"estimate": 2**100 + 1, "lower": 0, "upper": 2**200, "confidence": 1.0}
    with kept_by(lambda _: None) as holding:
        pieces = table_reply(answer, EstimateReply, ARROW_TYPE).pieces
        assert holding.size == sum(map(len, pieces))
    (row,) = pyarrow.ipc.open_stream(b"".join(pieces)).read_all().to_pylist()
    assert (row["estimate"], row["upper"]) == (Decimal(2**100 + 1), 2.0**200)

    def refuse(_):
        raise TooLargeError("no more")

    with pytest.raises(TooLargeError), watched_by(refuse):
        table_reply(answer, EstimateReply, "text/csv")


@pytest.mark.parametrize(
    ("accept", "chosen"),
    [
        *((each, None) for each in ("", "*/*", "application/*", "image/png", "nonsense", "a/b/c")),
        ("text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8", None),
        ("application/json, text/plain, */*", None),
        ("text/csv, application/json", None),
        ("text/csv;q=0", None),
        ("text/csv;q=0.5, */*", None),
        ("text/csv, */*", "text/csv"),
        ("TEXT/CSV; charset=utf-8", "text/csv"),
        ("application/json;q=0.1, text/*", "text/csv"),
        (f"text/csv;q=0.9, {ARROW_TYPE}", ARROW_TYPE),
    ],
)
def test_accept_is_weighed(accept, chosen):
    assert table_type(accept) == chosen


def test_errors_and_writes_stay_json_and_the_schema_says_which_replies_are_tables(api):
    missing = api.get("/v1/sketches/none/total", headers=CSV)
    assert missing.headers["content-type"] == "application/problem+json"
    written = api.post("/v1/sketches/hits/insert", content="a", headers=CSV)
    assert written.json() == {"applied": 1} and "vary" not in written.headers
    repeated = [("Accept", "application/json;q=0.1"), ("Accept", "text/csv")]
    assert api.get("/v1/sketches/hits/total", headers=repeated).text.startswith("estimate,")
    paths = api.get("/openapi.json").json()["paths"]
    forms = paths["/v1/merged/top"]["get"]["responses"]["200"]["content"]
    assert list(forms) == ["application/json", "text/csv", ARROW_TYPE]
    assert "text/csv" not in str(paths["/v1/sketches/{name}/insert"]["post"]["responses"])


def test_one_connection_to_a_real_server_gets_each_format_that_it_asks_for(spawn):
    with httpx.Client(base_url=spawn("server").url) as client:
        make(client, "hits", {"kind": "count_min"}, items=["a"])
        assert rows_of(client, "sketches/hits/total")[0]["upper"] == 1
        plain = client.get("/v1/sketches/hits/total")
        assert (plain.json()["upper"], plain.headers["vary"]) == (1, "Accept")


MARKED = "=1 +1 -1 @a 'a 007 1E5 1.50 .5 3-4 1/2 12:30 2026-01-02 MARCH1 2-Sep TRUE 5% $5 (5)"


def test_text_that_a_spreadsheet_would_run_or_rewrite_is_marked():
    for text in [*MARKED.split(), "\ta", "\ra", " =1", "1,000", " 7", "1" * 12, "٣"]:
        assert next(csv.reader([text_cell(text)])) == [f"'{text}"]
    for text in ("200", "0", "1.5", "10.0.0.1", "/a-1", "a=b", "market1", "2026-01-02T03:04:05Z"):
        assert text_cell(text) == text
    assert text_cell("") == '""'
    assert text_cell("a;=1") == '"a;=1"'
