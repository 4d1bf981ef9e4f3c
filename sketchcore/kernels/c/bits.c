/* Buckets with a counter for each bit of a key's record: a four-byte header, then the key. */
#include "kernel.h"

#define HEADER_BYTES 4
#define MAX_KEY_BYTES 1024
#define MAX_SLOTS 2048

/* The eight counters of one byte. The compiler splits this into the vectors that it has. */
typedef uint64_t Octet __attribute__((vector_size(64), aligned(8), may_alias));

#define LANE(byte, bit) (-(uint64_t)((byte) >> (bit) & 1))
#define MASK(b) \
    {LANE(b, 0), LANE(b, 1), LANE(b, 2), LANE(b, 3), LANE(b, 4), LANE(b, 5), LANE(b, 6), LANE(b, 7)}
#define MASKS_4(b) MASK(b), MASK(b + 1), MASK(b + 2), MASK(b + 3)
#define MASKS_16(b) MASKS_4(b), MASKS_4(b + 4), MASKS_4(b + 8), MASKS_4(b + 12)
#define MASKS_64(b) MASKS_16(b), MASKS_16(b + 16), MASKS_16(b + 32), MASKS_16(b + 48)
static const uint64_t MASKS[256][8] __attribute__((aligned(64))) = {
    MASKS_64(0), MASKS_64(64), MASKS_64(128), MASKS_64(192)};

typedef struct {
    Octet *cells;
    const RowHash *rows;
    size_t depth, record_bytes;
    uint32_t width;
} Table;

INLINE void add_bytes(Octet *restrict counters, const uint8_t *bytes, size_t count,
                      uint64_t weight) {
    for (size_t i = 0; i < count; i++) counters[i] += *(const Octet *)MASKS[bytes[i]] & weight;
}

typedef struct {
    uint64_t fingerprint, weight;
    uint32_t start, length;
} Pending;

INLINE void add_key(Table table, const uint8_t *data, Pending key) {
    uint32_t word = 1 | key.length << 1 | (uint32_t)(key.fingerprint >> 44) << 12;
    uint8_t header[HEADER_BYTES];
    memcpy(header, &word, HEADER_BYTES);
    for (size_t row = 0; row < table.depth; row++) {
        size_t bucket = bucket_of(table.rows[row], key.fingerprint, table.width);
        Octet *counters = table.cells + (row * table.width + bucket) * table.record_bytes;
        add_bytes(counters, header, HEADER_BYTES, key.weight);
        add_bytes(counters + HEADER_BYTES, data + key.start, key.length, key.weight);
    }
}

/* Adding a key touches hundreds of counters. So a key waits in a small cache, where its repeats add
 * up their weights, and goes into the table only when another key needs its slot. */
INLINE void add_body(Table table, const uint8_t *data, const Span *spans,
                     const uint64_t *fingerprints, const uint64_t *weights, size_t count) {
    Pending slots[MAX_SLOTS];
    size_t used = 1;
    while (used < smaller(count, MAX_SLOTS)) used *= 2;
    memset(slots, 0, used * sizeof *slots);
    for (size_t i = 0; i < count; i++) {
        Pending key = {fingerprints[i], weights ? weights[i] : 1, spans[i].start,
                       spans[i].end - spans[i].start};
        Pending *slot = &slots[key.fingerprint & (used - 1)];
        if (slot->fingerprint == key.fingerprint && slot->length == key.length &&
            memcmp(data + slot->start, data + key.start, key.length) == 0) {
            slot->weight += key.weight;
        } else {
            if (slot->weight) add_key(table, data, *slot);
            *slot = key;
        }
    }
    for (size_t i = 0; i < used; i++)
        if (slots[i].weight) add_key(table, data, slots[i]);
}
VECTORISED(add,
           (Table table, const uint8_t *data, const Span *spans, const uint64_t *fingerprints,
            const uint64_t *weights, size_t count),
           (table, data, spans, fingerprints, weights, count))

static PyObject *bits_add(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_ssize_t max_key_bytes;
    VIEW(cells);
    VIEW(rows);
    VIEW(data);
    VIEW(spans);
    VIEW(fingerprints);
    VIEW(weights);
    if (!PyArg_ParseTuple(args, "w*ny*y*y*y*z*", &cells, &max_key_bytes, &rows, &data, &spans,
                          &fingerprints, &weights))
        return NULL;
    REQUIRE(max_key_bytes >= 0 && max_key_bytes <= MAX_KEY_BYTES, "max_key_bytes is out of range");
    size_t depth = COUNT(rows, RowHash), count = COUNT(spans, Span);
    size_t record_bytes = HEADER_BYTES + (size_t)max_key_bytes;
    size_t width = depth ? COUNT(cells, Octet) / record_bytes / depth : 0;
    REQUIRE(width > 0 && width <= UINT32_MAX &&
                width * depth * record_bytes * sizeof(Octet) == (size_t)cells.len,
            "the table needs whole buckets, and one hash for each row");
    REQUIRE(COUNT(fingerprints, uint64_t) == count, "one fingerprint is needed for each key");
    REQUIRE(!weights.buf || COUNT(weights, int64_t) == count, "one weight is needed for each key");
    const Span *keys = spans.buf;
    REQUIRE(spans_fit(keys, count, (size_t)data.len), "a span lies outside the data");
    for (size_t i = 0; i < count; i++)
        REQUIRE(keys[i].end - keys[i].start <= (size_t)max_key_bytes, "a key is too long");
    Table table = {cells.buf, rows.buf, depth, record_bytes, (uint32_t)width};
    WITHOUT_GIL(count * depth, add(table, data.buf, keys, fingerprints.buf, weights.buf, count));
    Py_RETURN_NONE;
}

PyMethodDef bits_functions[] = {
    {"bits_add", bits_add, METH_VARARGS, NULL},
    {NULL},
};
