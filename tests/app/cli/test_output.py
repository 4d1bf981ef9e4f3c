import csv
import io
from itertools import product
from pathlib import Path

from app.cli.output import escaped


def test_no_two_keys_print_alike():
    pieces = [b"\\", b"t", b"\t", b"x85", b"\x85", "\x85".encode(), b"u0085", b"a"]
    keys = {b"".join(each) for size in range(5) for each in product(pieces, repeat=size)}
    printed = set(map(escaped, keys))
    assert len(printed) == len(keys) and all(map(str.isprintable, printed))


def test_ordinary_keys_print_as_they_are():
    for key in ("CORP\\ann", "\\\\host\\share\\", "Zürich", "a b", "=1+1"):
        assert escaped(key) == key


def test_each_form_of_output(sketchd):
    cells = {"=1+1": "'=1+1", "a\tb": "a\\tb", "a\\tb": "a\\\\tb", '"a",b': '"a",b', "007": "'007"}
    Path("keys").write_text("\n".join(cells))
    top = "top keys --format lines --output"
    header, *rows = csv.reader(io.StringIO(sketchd(f"{top} csv").out))
    assert header == ["estimate", "lower", "upper", "key"]
    assert sorted(rows) == sorted(["1", "1", "1", cell] for cell in cells.values())
    assert "1\t1\t1\t=1+1\n" in sketchd(f"{top} tsv").out
    assert "Total 5." in sketchd(f"{top} table").out
    assert '"item":"a\\tb"' in sketchd(f"{top} json").out


def test_labels_and_their_names_are_text_in_a_spreadsheet_too(sketchd):
    Path("t.csv").write_text("k,@who\na,-1+1\n")
    said = sketchd("distinct t.csv -c k --by @who --output csv").out
    assert said == "'@who,estimate,lower,upper\n'-1+1,1,1,1\n"
