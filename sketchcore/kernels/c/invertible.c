/* Cells from which a lone key can be read back. A cell is a 128-bit count, a checksum modulo one
 * prime, and the key's seven-byte limbs modulo another. */
#include "kernel.h"

/* Each prime is 2^64 less its gap. */
#define LIMB_GAP 59
#define CHECKSUM_GAP 83
#define LIMB_BYTES 7
#define MAX_LIMBS 1024
enum { LOW, HIGH, CHECKSUM, FIRST_LIMB };

INLINE uint64_t subtract_mod(uint64_t a, uint64_t b, uint64_t gap) {
    return a - b - (gap & -(uint64_t)(a < b));
}

INLINE uint64_t add_mod(uint64_t a, uint64_t b, uint64_t gap) {
    return subtract_mod(a, -gap - b, gap);
}

INLINE uint64_t multiply_mod(uint64_t a, uint64_t b, uint64_t gap) {
    uint128_t x = (uint128_t)a * b;
    x = (x >> 64) * gap + (uint64_t)x;
    x = (x >> 64) * gap + (uint64_t)x;
    return (uint64_t)x + (x >= -gap ? gap : 0);
}

INLINE uint64_t residue(int64_t value, uint64_t gap) {
    return (uint64_t)value - (value < 0 ? gap : 0);
}

/* The inverse modulo 2^64 - gap, or 0 for 0. Euclid's algorithm is quick for a small value. */
static uint64_t inverse_mod(int64_t value, uint64_t gap) {
    uint64_t a = -gap, b = value < 0 ? -(uint64_t)value : (uint64_t)value, before = 0, factor = 1;
    bool negative = value < 0;
    if (!b) return 0;
    for (; b > 1; negative = !negative) {
        uint64_t rest = a % b, next = before + a / b * factor;
        a = b, b = rest, before = factor, factor = next;
    }
    return negative ? -gap - factor : factor;
}

INLINE uint128_t count_of(const uint64_t *cell) { return (uint128_t)cell[HIGH] << 64 | cell[LOW]; }

/* Add `change`, which has a cell's layout, to the first `words` of a cell. */
INLINE void add_cell(uint64_t *restrict cell, const uint64_t *restrict change, size_t words) {
    uint128_t count = count_of(cell) + count_of(change);
    cell[LOW] = (uint64_t)count;
    cell[HIGH] = (uint64_t)(count >> 64);
    cell[CHECKSUM] = add_mod(cell[CHECKSUM], change[CHECKSUM], CHECKSUM_GAP);
    for (size_t i = FIRST_LIMB; i < words; i++) cell[i] = add_mod(cell[i], change[i], LIMB_GAP);
}

INLINE void scale_cell(uint64_t *cell, size_t words, int64_t weight) {
    if (weight == 1) return;
    uint128_t count = count_of(cell) * (uint128_t)(__int128)weight;
    cell[LOW] = (uint64_t)count;
    cell[HIGH] = (uint64_t)(count >> 64);
    cell[CHECKSUM] = multiply_mod(cell[CHECKSUM], residue(weight, CHECKSUM_GAP), CHECKSUM_GAP);
    for (size_t i = FIRST_LIMB; i < words; i++)
        cell[i] = multiply_mod(cell[i], residue(weight, LIMB_GAP), LIMB_GAP);
}

/* Fill a cell with one key of weight 1. Returns the words used; later ones would be zero. */
INLINE size_t cell_of_key(uint64_t *cell, const uint8_t *key, size_t length, uint64_t fingerprint) {
    size_t words = FIRST_LIMB;
    cell[LOW] = 1;
    cell[HIGH] = 0;
    cell[CHECKSUM] = fingerprint % -(uint64_t)CHECKSUM_GAP;
    for (; length > LIMB_BYTES; length -= LIMB_BYTES, key += LIMB_BYTES)
        cell[words++] = load64(key) << 8 >> 8;
    uint64_t last = 1; /* the byte that ends the key */
    for (size_t i = length; i > 0; i--) last = last << 8 | key[i - 1];
    cell[words++] = last << 8 >> 8;
    if (length == LIMB_BYTES) cell[words++] = 1;
    return words;
}

typedef struct {
    uint64_t *cells;
    const RowHash *rows;
    size_t depth, words;
    uint32_t width;
} Table;

static void add(Table table, const uint8_t *data, const Span *spans, const uint64_t *fingerprints,
                const int64_t *weights, size_t count) {
    uint64_t change[FIRST_LIMB + MAX_LIMBS];
    for (size_t i = 0; i < count; i++) {
        Span key = spans[i];
        size_t words = cell_of_key(change, data + key.start, key.end - key.start, fingerprints[i]);
        if (weights) scale_cell(change, words, weights[i]);
        for (size_t row = 0; row < table.depth; row++) {
            size_t bucket = bucket_of(table.rows[row], fingerprints[i], table.width);
            add_cell(table.cells + (row * table.width + bucket) * table.words, change, words);
        }
    }
}

static void merge(uint64_t *cells, const uint64_t *other, size_t size, size_t words,
                  int64_t weight) {
    uint64_t change[FIRST_LIMB + MAX_LIMBS];
    for (size_t at = 0; at < size; at += words) {
        memcpy(change, other + at, words * sizeof *change);
        scale_cell(change, words, weight);
        add_cell(cells + at, change, words);
    }
}

static void divide(uint64_t *cells, size_t size, size_t words) {
    for (uint64_t *cell = cells; size; cell += words, size -= words) {
        int64_t count = (int64_t)cell[LOW];
        uint64_t inverse = inverse_mod(count, LIMB_GAP);
        cell[CHECKSUM] =
            multiply_mod(cell[CHECKSUM], inverse_mod(count, CHECKSUM_GAP), CHECKSUM_GAP);
        for (size_t i = FIRST_LIMB; i < words; i++)
            cell[i] = multiply_mod(cell[i], inverse, LIMB_GAP);
    }
}

/* The words in a cell, or 0 unless the buffer holds whole cells. */
static size_t cell_words(Py_buffer cells, Py_ssize_t limbs) {
    if (limbs < 1 || limbs > MAX_LIMBS) return 0;
    size_t words = FIRST_LIMB + (size_t)limbs;
    return (size_t)cells.len % (words * sizeof(uint64_t)) ? 0 : words;
}

static PyObject *invertible_add(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_ssize_t limbs;
    VIEW(cells);
    VIEW(rows);
    VIEW(data);
    VIEW(spans);
    VIEW(fingerprints);
    VIEW(weights);
    if (!PyArg_ParseTuple(args, "w*ny*y*y*y*z*", &cells, &limbs, &rows, &data, &spans,
                          &fingerprints, &weights))
        return NULL;
    size_t words = cell_words(cells, limbs), depth = COUNT(rows, RowHash);
    REQUIRE(words, "the table needs whole cells");
    size_t width = depth ? COUNT(cells, uint64_t) / words / depth : 0, count = COUNT(spans, Span);
    REQUIRE(width > 0 && width <= UINT32_MAX && width * depth * words == COUNT(cells, uint64_t),
            "the table needs one hash for each row");
    REQUIRE(COUNT(fingerprints, uint64_t) == count, "one fingerprint is needed for each key");
    REQUIRE(!weights.buf || COUNT(weights, int64_t) == count, "one weight is needed for each key");
    const Span *keys = spans.buf;
    REQUIRE(spans_fit(keys, count, (size_t)data.len), "a span lies outside the data");
    for (size_t i = 0; i < count; i++)
        REQUIRE(keys[i].end - keys[i].start < (size_t)limbs * LIMB_BYTES, "a key is too long");
    Table table = {cells.buf, rows.buf, depth, words, (uint32_t)width};
    WITHOUT_GIL(count * depth, add(table, data.buf, keys, fingerprints.buf, weights.buf, count));
    Py_RETURN_NONE;
}

static PyObject *invertible_merge(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_ssize_t limbs;
    long long weight;
    VIEW(cells);
    VIEW(other);
    if (!PyArg_ParseTuple(args, "w*ny*L", &cells, &limbs, &other, &weight)) return NULL;
    size_t words = cell_words(cells, limbs), size = COUNT(cells, uint64_t);
    REQUIRE(words && other.len == cells.len, "the tables need the same number of whole cells");
    WITHOUT_GIL(size / 4, merge(cells.buf, other.buf, size, words, weight));
    Py_RETURN_NONE;
}

static PyObject *invertible_divide(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_ssize_t limbs;
    VIEW(cells);
    if (!PyArg_ParseTuple(args, "w*n", &cells, &limbs)) return NULL;
    size_t words = cell_words(cells, limbs), size = COUNT(cells, uint64_t);
    REQUIRE(words, "the table needs whole cells");
    WITHOUT_GIL(size, divide(cells.buf, size, words));
    Py_RETURN_NONE;
}

PyMethodDef invertible_functions[] = {
    {"invertible_add", invertible_add, METH_VARARGS, NULL},
    {"invertible_merge", invertible_merge, METH_VARARGS, NULL},
    {"invertible_divide", invertible_divide, METH_VARARGS, NULL},
    {NULL},
};
