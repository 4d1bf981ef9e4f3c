"""Bulk builds, on a real cluster of worker processes."""

import gzip
import json
import socket
import sys
from collections import Counter

import dask
import dask.bag as db
import dask.dataframe as dd
import distributed
import pandas as pd
import pytest

import sketchcore
from app.cli import main
from app.cli.ingest.cluster import _pieces
from app.cli.process import ServerProcess
from app.cli.remote import CommandClient
from app.readers.options import ReadOptions
from sketchcore import InputError
from sketchcore.client import Client
from sketchcore.dask import build, build_delayed
from sketchcore.factory import resolve
from sketchcore.kinds import KINDS
from tests.support.kinds import fit

pytestmark = pytest.mark.xdist_group("dask")

SPEC = {"kind": "count_min", "epsilon": 0.01}
KEYS = [f"key{n % (1 + n % 97)}" for n in range(3000)]


def single(keys, weights=None, spec=SPEC):
    sketch = sketchcore.create(spec)
    sketch.insert(keys, weights)
    return sketch


def frame(**columns):
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_pandas(pd.DataFrame(columns), npartitions=2)


@pytest.fixture(scope="module", autouse=True)
def cluster():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster),
    ):
        yield cluster


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with ServerProcess(tmp_path_factory.mktemp("bulk") / "data") as server:
        yield server


@pytest.fixture
def client(server):
    with Client(server.url) as client:
        client.create("bulk", SPEC)
        yield client
        client.drop("bulk")


@pytest.fixture
def ingest(cluster, server, client, tmp_path, monkeypatch, capsys):
    """Gives the JSON answer, or the message if the exit code is not 0."""
    monkeypatch.chdir(tmp_path)

    def run(arguments, code=0, scheduler=cluster.scheduler_address):
        way = [] if scheduler is None else ["--scheduler", scheduler]
        with pytest.raises(SystemExit) as ended:
            main(["ingest", "bulk", "--json", "--url", server.url, *way, *arguments.split()])
        out, err = capsys.readouterr()
        assert ended.value.code == code, err
        return err if code else json.loads(out)

    return run


@pytest.mark.parametrize("kind", sorted(set(KINDS) - {"morris"}))
def test_every_kind_is_built_from_a_bag(kind):
    spec = {"kind": kind} | ({"capacity": 20} if kind in ("space_saving", "misra_gries") else {})
    bag = db.from_sequence(fit(spec, KEYS), npartitions=5)
    built = build(spec, bag)
    if resolve(spec).merges_exactly():
        assert built == single(fit(spec, KEYS), spec=spec)
    else:
        assert built == build_delayed(spec, bag).compute(scheduler="sync")
        assert built.total().estimate == len(KEYS)
        if "top" in built.supports:
            counts = Counter(KEYS)
            assert all(row.lower <= counts[row.item] <= row.upper for row in built.top())
        else:
            values, ends = sorted(map(float, fit(spec, KEYS))), built.quantiles([0, 1])
            assert [row.estimate for row in ends] == [values[0], values[-1]]


def test_a_column_of_floats_gives_quantiles():
    spec, values = {"kind": "ddsketch"}, [n / 7 for n in range(-50, 200)]
    assert build(spec, frame(ms=values), column="ms") == single(values, spec=spec)


def test_each_partition_has_its_own_morris_randomness():
    lazy = build_delayed({"kind": "morris"}, db.from_sequence(["a"] * 4000, npartitions=4))
    leaves = [key for key in lazy.dask if "_sketch_partition" in str(key)]
    parts = distributed.get_client().get(lazy.dask, leaves)
    assert len({part.to_bytes() for part in parts}) == 4  # equal states have a chance of 2^-61
    # 20% is four times the promised error; a false alarm has a chance under 1e-9.
    assert lazy.compute().total().estimate == pytest.approx(4000, rel=0.2)


@pytest.mark.parametrize(
    "dtype",
    ["object", "string[python]", "string[pyarrow]", "category", "int8", "Int64", "int64[pyarrow]"],
)
def test_columns_of_text_or_integers_give_the_same_sketch(dtype):
    keys = [7, -1, 7, 0] if "int" in dtype.lower() else ["7", "-1", "7", "0"]
    table = frame(key=pd.Series(keys, dtype=dtype), n=pd.Series([1, 2, 3, 4], dtype="UInt8"))
    assert build(SPEC, table, column="key", weight_column="n") == single({7: 4, -1: 2, 0: 4})


def test_series_records_and_empty_partitions_are_counted():
    table = frame(key=pd.Series([1, 2, 2**64 - 1, 2**64 - 1], dtype="UInt64"))
    assert build(SPEC, table[table.key > 2].key) == single({2**64 - 1: 2})
    pairs = db.from_sequence([("a", 2), ("b", 3), ("c", 0)], npartitions=3).filter(all)
    assert build(SPEC, pairs, column=0, weight_column=1) == single({"a": 2, "b": 3})


@pytest.mark.parametrize(
    ("keys", "weights", "message"),
    [
        (pd.array([1, 2, 3, None], "Int64"), 1, "partition 1: the key at position 1 is null"),
        (pd.array(["a", None, "b", "c"], "string[pyarrow]"), 1, "partition 0: the key .* null"),
        ([1.0, 2.0, 3.0, 4.0], 1, r"partition \d: the key at position 0 is of type float"),
        (list("abcd"), pd.array([1, 1, None, 1], "Int64"), "partition 1: the weight .* null"),
        (list("abcd"), 0.5, r"partition \d: the weight at position 0 is of type float"),
    ],
)
def test_nulls_and_floats_are_refused_with_their_partition(keys, weights, message):
    lazy = build_delayed(SPEC, frame(key=keys, n=weights), column="key", weight_column="n")
    with pytest.raises(InputError, match=message):
        lazy.compute()


def test_wrong_arguments_are_refused_before_computing():
    table = frame(key=[1, 2])
    for source, columns, message in [
        (table, {}, "give column"),
        (table, {"column": "page"}, "'page' is not one column"),
        (table, {"weight_column": "key"}, "needs column"),
        (table.key, {"column": "key"}, "a series has no columns"),
        (["a"], {}, "not list"),
    ]:
        with pytest.raises(InputError, match=message):
            build_delayed(SPEC, source, **columns)


def test_without_dask_the_extra_is_named(ingest, tmp_path, monkeypatch):
    (tmp_path / "a.txt").write_text("a\n")
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "dask.bag", None)
        patch.delitem(sys.modules, "sketchcore.dask")
        with pytest.raises(ImportError, match=r"dask\[dataframe,distributed\]"):
            __import__("sketchcore.dask")
        assert "dask[dataframe,distributed]" in ingest("a.txt", 2)


def test_files_are_read_with_the_usual_options_and_deleted_again(ingest, client, tmp_path):
    (tmp_path / "a.csv").write_text("Page;Hits\nhome;3.0\ncart;x\n007;1\n")
    (tmp_path / "b.jsonl.gz").write_bytes(gzip.compress(b'{"page": "home", "hits": 2}\n'))
    arguments = "a.csv b.jsonl.gz --column page --weight-column hits"
    message = ingest(arguments, 2)
    assert "a.csv: line 3" in message and "changed nothing" in message
    assert client.export("bulk") == single([])
    assert ingest(f"{arguments} --skip-bad-rows") == {"applied": 3, "skipped": 1}
    assert client.export("bulk") == single({"home": 5, "007": 1})
    ingest(f"{arguments} --skip-bad-rows --delete")
    assert client.export("bulk") == single([])


@pytest.mark.parametrize(
    ("encoding", "end", "is_split"),
    [("utf-8-sig", "\r\n", True), ("utf-8", "\n", True), ("utf-16", "\n", False)],
)
def test_ranges_of_a_file_count_each_line_once(
    ingest, client, tmp_path, monkeypatch, encoding, end, is_split
):
    monkeypatch.setattr("app.cli.ingest.cluster.RANGE_BYTES", 500)
    keys = ["first", *(f"\ufeffé{n}" for n in range(300)), "z" * 600]
    path = tmp_path / "a.txt"
    path.write_bytes(end.join(keys).encode(encoding))
    assert (len(_pieces(str(path), ReadOptions())) > 4) == is_split
    assert ingest("a.txt") == {"applied": len(keys)}
    assert client.export("bulk") == single(keys)


def test_a_containers_split_lines_stay_whole(ingest, client, tmp_path, monkeypatch):
    monkeypatch.setattr("app.cli.ingest.cluster.RANGE_BYTES", 500)
    start = "2025-03-04T10:00:00Z stdout"
    (tmp_path / "a.log").write_text(f"{start} P a\n{start} P b\n{start} F c\n" * 50)
    assert ingest("a.log") == {"applied": 50}
    assert client.export("bulk") == single(["abc"] * 50)


def test_a_bad_line_in_a_late_range_has_its_number_in_the_file(ingest, tmp_path, monkeypatch):
    monkeypatch.setattr("app.cli.ingest.cluster.RANGE_BYTES", 2**19)
    (tmp_path / "a.txt").write_bytes(b"abcdefg\n" * 200_000 + b"\xff\n")
    assert "a.txt: line 200001 is not valid UTF-8" in ingest("a.txt", 2)


@pytest.mark.parametrize("kind", ["count_min", "space_saving", "morris"])
def test_a_resumed_run_counts_once(ingest, client, tmp_path, monkeypatch, kind):
    client.drop("bulk")
    client.create("bulk", {"kind": kind})
    (tmp_path / "a.txt").write_text("\n".join(KEYS))
    merge = CommandClient.merge

    def interrupted(*arguments, **options):
        merge(*arguments, **options)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(CommandClient, "merge", interrupted)
        run = ingest("a.txt a.txt", 130).split("--resume ")[1].strip()
    before = client.export("bulk")
    assert before.total().estimate == pytest.approx(2 * len(KEYS), rel=0.2)
    assert ingest(f"a.txt a.txt --resume {run}") == {"applied": 2 * len(KEYS)}
    assert "--scheduler" in ingest(f"a.txt a.txt --resume {run}", 2, scheduler=None)
    assert "differs" in ingest(f"a.txt --resume {run}", 2)
    assert "cut short" in ingest(f"a.txt a.txt --resume {run[:-1]}", 2)
    assert client.export("bulk") == before


def test_what_a_cluster_cannot_do_is_refused(ingest, tmp_path, monkeypatch):
    (tmp_path / "a.txt").write_text("a\n")
    assert "standard input" in ingest("", 2)
    assert "standard input" in ingest("a.txt -", 2)
    assert "earlier release" in ingest("a.txt --resume dask-0123456789abcdef", 2)
    for address in ("", "tcp://127.0.0.1:x", "127.0.0.1", "http://127.0.0.1:1"):
        assert "is an address" in ingest("a.txt", 2, scheduler=address)
    monkeypatch.setattr("app.cli.ingest.cluster.CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert "no Dask scheduler answers" in ingest("a.txt", 4, scheduler=address)


def test_a_label_is_given_to_every_row(ingest, client, tmp_path):
    client.drop("bulk")
    client.create("bulk", kind="count_min", labels=["day"])
    (tmp_path / "a.txt").write_text("a\nb\n")
    ingest("a.txt a.txt --label day=mon")
    assert client.total("bulk", where={"day": "mon"}).estimate == 4
