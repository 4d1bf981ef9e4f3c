/* A table of counters with one pairwise independent hash a row, as in Count-Min. */
#include "table.h"

INLINE void add_body(Table table, const uint64_t *fingerprints, const uint64_t *weights,
                     size_t count) {
    uint32_t buckets[BLOCK];
    for (size_t done = 0; done < count; done += BLOCK) {
        size_t n = smaller(BLOCK, count - done);
        for (size_t row = 0; row < table.depth; row++) {
            uint64_t *cells = table.cells + row * table.width;
            find_buckets(table.rows[row], table.width, fingerprints + done, n, buckets);
            if (weights) {
#pragma GCC unroll 8
                for (size_t i = 0; i < n; i++) cells[buckets[i]] += weights[done + i];
            } else {
#pragma GCC unroll 8
                for (size_t i = 0; i < n; i++) cells[buckets[i]]++;
            }
        }
    }
}
VECTORISED(add,
           (Table table, const uint64_t *fingerprints, const uint64_t *weights, size_t count),
           (table, fingerprints, weights, count))

INLINE void least_body(Table table, const uint64_t *fingerprints, size_t count,
                       int64_t *restrict out) {
    uint32_t buckets[BLOCK];
    for (size_t done = 0; done < count; done += BLOCK, out += BLOCK) {
        size_t n = smaller(BLOCK, count - done);
        for (size_t i = 0; i < n; i++) out[i] = INT64_MAX;
        for (size_t row = 0; row < table.depth; row++) {
            const int64_t *cells = (const int64_t *)table.cells + row * table.width;
            find_buckets(table.rows[row], table.width, fingerprints + done, n, buckets);
            for (size_t i = 0; i < n; i++)
                out[i] = cells[buckets[i]] < out[i] ? cells[buckets[i]] : out[i];
        }
    }
}
VECTORISED(least, (Table table, const uint64_t *fingerprints, size_t count, int64_t *out),
           (table, fingerprints, count, out))

/* These are UNDERFLOW and OVERFLOW in ../layout.py. */
#define UNDERFLOWED INT64_MIN
#define OVERFLOWED (INT64_MIN + 1)

/* Adds to one key's counters, modulo 2^64. Gives the least and greatest old values. */
INLINE void add_one(Table table, uint64_t fingerprint, uint64_t weight, int64_t *low,
                    int64_t *high) {
    *low = INT64_MAX, *high = INT64_MIN;
    for (size_t row = 0; row < table.depth; row++) {
        uint64_t *cell =
            table.cells + row * table.width + bucket_of(table.rows[row], fingerprint, table.width);
        int64_t before = (int64_t)*cell;
        *low = before < *low ? before : *low;
        *high = before > *high ? before : *high;
        *cell += weight;
    }
}

INLINE int64_t weight_at(const uint64_t *weights, size_t i) {
    return weights ? (int64_t)load64(weights + i) : 1;
}

/* Adds the keys in order, and leaves those that it accepts in the table. Returns whether any
 * was refused. */
static bool add_in_turn(Table table, const uint64_t *fingerprints, const uint64_t *weights,
                        size_t count, int64_t total, int64_t most, int64_t *out) {
    bool refused = false;
    for (size_t i = 0; i < count; i++) {
        int64_t weight = weight_at(weights, i), low, high;
        add_one(table, fingerprints[i], (uint64_t)weight, &low, &high);
        __int128 after = (__int128)low + weight, sum = (__int128)total + weight;
        if (weight > 0 && ((__int128)high + weight > most || sum > INT64_MAX)) out[i] = OVERFLOWED;
        else if (after <= (weight < 0 ? -1 : OVERFLOWED) || sum < -INT64_MAX) out[i] = UNDERFLOWED;
        else out[i] = (int64_t)after, total = (int64_t)sum;
        if (out[i] > OVERFLOWED) continue;
        add_one(table, fingerprints[i], -(uint64_t)weight, &low, &high);
        refused = true;
    }
    return refused;
}

static void take_back(Table table, const uint64_t *fingerprints, const uint64_t *weights,
                      size_t count, const int64_t *counts) {
    uint64_t negated[BLOCK];
    for (size_t done = 0; done < count; done += BLOCK) {
        size_t n = smaller(BLOCK, count - done);
        for (size_t i = 0; i < n; i++)
            negated[i] = counts[done + i] > OVERFLOWED ? -(uint64_t)weight_at(weights, done + i) : 0;
        add(table, fingerprints + done, negated, n);
    }
}

static void multiply_rows(const uint64_t *left, const uint64_t *right, size_t depth, size_t width,
                          Wide *out) {
    for (size_t row = 0; row < depth; row++, left += width, right += width) {
        Wide sum = {0};
        for (size_t i = 0; i < width; i++) add_wide(&sum, product_of(left[i], right[i]));
        out[row] = sum;
    }
}

static PyObject *table_add(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(cells);
    VIEW(rows);
    VIEW(fingerprints);
    VIEW(weights);
    if (!PyArg_ParseTuple(args, "w*y*y*z*", &cells, &rows, &fingerprints, &weights)) return NULL;
    Table table;
    size_t count = COUNT(fingerprints, uint64_t);
    REQUIRE(view_table(&table, cells, rows), "the table needs one hash for each row");
    REQUIRE(!weights.buf || COUNT(weights, int64_t) == count, "one weight is needed for each key");
    WITHOUT_GIL(count, add(table, fingerprints.buf, weights.buf, count));
    Py_RETURN_NONE;
}

static PyObject *table_least(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(cells);
    VIEW(rows);
    VIEW(fingerprints);
    VIEW(out);
    if (!PyArg_ParseTuple(args, "y*y*y*w*", &cells, &rows, &fingerprints, &out)) return NULL;
    Table table;
    size_t count = COUNT(fingerprints, uint64_t);
    REQUIRE(view_table(&table, cells, rows), "the table needs one hash for each row");
    REQUIRE(COUNT(out, int64_t) == count, "one result is needed for each key");
    WITHOUT_GIL(count, least(table, fingerprints.buf, count, out.buf));
    Py_RETURN_NONE;
}

static PyObject *table_running(PyObject *Py_UNUSED(module), PyObject *args) {
    long long total, most;
    VIEW(cells);
    VIEW(rows);
    VIEW(fingerprints);
    VIEW(weights);
    VIEW(out);
    if (!PyArg_ParseTuple(args, "w*y*y*z*LLw*", &cells, &rows, &fingerprints, &weights, &total,
                          &most, &out))
        return NULL;
    Table table;
    size_t count = COUNT(fingerprints, uint64_t);
    REQUIRE(view_table(&table, cells, rows), "the table needs one hash for each row");
    REQUIRE(!weights.buf || COUNT(weights, int64_t) == count, "one weight is needed for each key");
    REQUIRE(COUNT(out, int64_t) == count, "one result is needed for each key");
    bool refused = add_in_turn(table, fingerprints.buf, weights.buf, count, total, most, out.buf);
    take_back(table, fingerprints.buf, weights.buf, count, out.buf);
    return PyBool_FromLong(refused);
}

static PyObject *table_products(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(left);
    VIEW(right);
    VIEW(out);
    if (!PyArg_ParseTuple(args, "y*y*w*", &left, &right, &out)) return NULL;
    size_t cells = COUNT(left, uint64_t), depth = COUNT(out, Wide);
    REQUIRE(left.len == right.len, "one counter is needed for each of the other table's");
    REQUIRE(depth && cells % depth == 0, "one result is needed for each row");
    WITHOUT_GIL(cells / 8, multiply_rows(left.buf, right.buf, depth, cells / depth, out.buf));
    Py_RETURN_NONE;
}

PyMethodDef table_functions[] = {
    {"table_add", table_add, METH_VARARGS, NULL},
    {"table_least", table_least, METH_VARARGS, NULL},
    {"table_running", table_running, METH_VARARGS, NULL},
    {"table_products", table_products, METH_VARARGS, NULL},
    {NULL},
};
