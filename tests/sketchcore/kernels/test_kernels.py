import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from sketchcore import CountMin, kernel_name
from sketchcore.core.hashing import row_hashes
from sketchcore.core.keys import encode_key
from sketchcore.kernels import twin
from tests.support.paths import ROOT

# The fixture only picks an instruction set, so examples may share it.
examples = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
seeds = st.integers(0, 2**32 - 1)
int64s = st.integers(-(2**63), 2**63 - 1) | st.sampled_from([-(2**63), 2**63 - 1, 0, -1])
# Around the edges of a vector, of a block, and of the size at which the GIL is released.
batch_sizes = st.integers(0, 20) | st.sampled_from([511, 512, 513, 1025, 4097])


def spans(count):
    return np.zeros((count, 2), np.uint32)


def words(count):
    return np.zeros(count, np.uint64)


def assert_same(compiled, name, *arguments):
    """Both kernels return the same, and leave the same in every array."""
    outcomes = []
    for module in (compiled, twin):
        own = [value.copy() if isinstance(value, np.ndarray) else value for value in arguments]
        result = getattr(module, name)(*own)
        outcomes.append([result, *(v.tobytes() for v in own if isinstance(v, np.ndarray))])
    assert outcomes[0] == outcomes[1]


def test_every_native_function_has_a_twin(native):
    exported = {name for name in dir(native) if not name.startswith("_")}
    assert exported - {"instructions", "use_instructions"} == set(twin.__all__)


@examples
@given(st.lists(st.text() | st.binary(max_size=70) | st.integers() | int64s, max_size=40))
def test_keys_pack_alike(compiled, keys):
    assert_same(compiled, "pack_keys", keys, encode_key, spans(len(keys)))


def test_ascii_keys_of_every_length_pack_alike(compiled):
    keys = [bytes(range(33, 33 + length)).decode() for length in range(70)] + ["x" * 100_000]
    assert_same(compiled, "pack_keys", keys, encode_key, spans(len(keys)))


@examples
@given(st.lists(int64s, max_size=40), st.booleans())
def test_integers_pack_alike(compiled, values, signed):
    assert_same(compiled, "pack_integers", np.array(values, np.int64), signed, spans(len(values)))


@examples
@given(seeds, batch_sizes | st.sampled_from([63, 64, 65, 128]), st.sampled_from([0, 0.1, 0.5, 1]))
def test_lines_split_alike(compiled, seed, size, share_of_ends):
    rng = np.random.default_rng(seed)
    ends, others = rng.choice([10, 13], size), rng.integers(0, 256, size)
    text = np.where(rng.random(size) < share_of_ends, ends, others).astype(np.uint8).tobytes()
    assert_same(compiled, "count_lines", text)
    assert_same(compiled, "split_lines", text, spans(twin.count_lines(text)))


@examples
@given(seeds, batch_sizes, st.integers(0, 100))
def test_any_spans_fingerprint_alike(compiled, seed, count, size):
    rng = np.random.default_rng(seed)
    overlapping = np.sort(rng.integers(0, size + 1, (count, 2), np.uint32))
    assert_same(compiled, "fingerprint_keys", rng.bytes(size), overlapping, seed, words(count))
    assert_same(compiled, "datasketches_coupons", rng.bytes(size), overlapping, seed, words(count))


@examples
@given(seeds, batch_sizes, st.integers(1, 3000), st.integers(1, 7))
def test_tables_add_and_answer_alike(compiled, seed, count, width, depth):
    rng = np.random.default_rng(seed)
    cells, weights = (rng.integers(-(2**63), 2**63, shape) for shape in ((depth, width), count))
    table = (cells, row_hashes(seed, depth), rng.integers(0, 2**64, count, np.uint64))
    assert_same(compiled, "table_add", *table, None)
    assert_same(compiled, "table_add", *table, weights)
    assert_same(compiled, "table_least", *table, np.zeros(count, np.int64))


@examples
@given(st.lists(st.tuples(int64s, st.integers(0, 2) | st.integers(127, 130)), max_size=12))
def test_counters_encode_alike_and_come_back(compiled, runs):
    values = np.array([n for value, zeros in runs for n in [value] + [0] * zeros], np.int64)
    encoded = twin.encode_counters(values)
    assert compiled.encode_counters(values) == encoded
    for module in (compiled, twin):
        decoded = np.zeros_like(values)
        assert module.decode_counters(encoded + b"\1", decoded) == len(encoded)
        assert decoded.tolist() == values.tolist()


@settings(examples, max_examples=200)
@given(st.lists(st.sampled_from([0, 1, 2, 127, 128, 255]), max_size=24), st.integers(0, 8))
def test_arbitrary_bytes_decode_alike(compiled, data, count):
    assert_same(compiled, "decode_counters", bytes(data), np.zeros(count, np.int64))


@pytest.mark.parametrize("span", [(0, 4), (2, 1), (4, 4), (2**32 - 1, 2**32 - 1)])
@pytest.mark.parametrize("position", [0, 599])
def test_a_span_outside_the_data_is_refused(compiled, span, position):
    given_spans = spans(600)
    given_spans[position] = span
    with pytest.raises(ValueError, match="outside the data"):
        compiled.fingerprint_keys(b"abc", given_spans, 0, words(600))


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("pack_keys", (["a", "b"], encode_key, spans(1))),
        ("pack_integers", (words(2), True, spans(1))),
        ("split_lines", (b"a\n" * 100, spans(99))),
        ("split_lines", (b"a\n", spans(2))),
        ("fingerprint_keys", (b"", spans(2), 0, words(1))),
        ("datasketches_coupons", (b"", spans(2), 0, words(1))),
        ("table_add", (words(4), words(0), words(1), None)),
        ("table_add", (words(0), words(3), words(1), None)),
        ("table_add", (words(5), words(6), words(1), None)),
        ("table_add", (words(4), words(3), words(2), words(1))),
        ("table_least", (words(5), words(6), words(1), words(1))),
        ("table_least", (words(4), words(3), words(2), words(1))),
    ],
)
def test_sizes_that_disagree_are_refused(native, name, arguments):
    with pytest.raises(ValueError, match="for each"):
        getattr(native, name)(*arguments)


def test_an_unknown_instruction_set_changes_nothing(native):
    before = native.instructions()
    assert not native.use_instructions("mmx")
    assert native.instructions() == before


def test_the_kernel_in_use_is_named(kernel):
    assert kernel_name() == ("numpy" if kernel is twin else "native")


def run_fresh(prelude="", choice=""):
    """(kernel, warnings) of a new interpreter, whose bytes must be the same as ours."""
    script = f"""{prelude}
import sketchcore
sketch = sketchcore.CountMin()
sketch.insert(["a", 1])
print(sketchcore.kernel_name(), sketch.to_bytes().hex())"""
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=ROOT,
        env=os.environ | {"SKETCHCORE_KERNEL": choice, "PYTHONWARNINGS": ""},
        capture_output=True,
        text=True,
        check=True,
        timeout=60,
    )
    name, encoded = done.stdout.split()
    expected = CountMin()
    expected.insert(["a", 1])
    assert bytes.fromhex(encoded) == expected.to_bytes()
    return name, done.stderr


def test_the_native_kernel_is_the_default(native):
    assert run_fresh() == ("native", "")


def test_without_the_extension_the_twin_runs_and_warns():
    name, warnings = run_fresh("import sys; sys.modules['sketchcore.kernels._native'] = None")
    assert name == "numpy"
    assert "RuntimeWarning" in warnings
    assert "slower" in warnings


def test_choosing_the_twin_does_not_warn():
    assert run_fresh(choice="numpy") == ("numpy", "")
