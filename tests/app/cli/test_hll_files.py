from pathlib import Path

from tests.support.hll import contents, their_hll


def test_hll_files_are_imported_merged_and_exported(sketchd):
    Path("first.hll").write_bytes(their_hll("ab").serialize_compact())
    Path("finer.hll").write_bytes(their_hll("bc", 14, 4).serialize_updatable())
    sketchd("import spark first.hll")
    sketchd("merge spark finer.hll")
    sketchd("export spark first.hll --format hll")
    assert contents(Path("first.hll").read_bytes()) == contents(
        their_hll("abc").serialize_compact()
    )
    assert "HLL" in sketchd("info ./first.hll", code=2).err


def test_a_file_that_only_starts_as_hll_is_still_keys_and_is_not_replaced(sketchd):
    Path("keys").write_bytes(their_hll([]).serialize_compact() + b"\nmore\n")
    assert sketchd("distinct ./keys --json")["estimate"] == 2
    sketchd("create our-hll hyperloglog hash=datasketches")
    assert "not a sketch" in sketchd("export our-hll keys --format hll", code=2).err
