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
    {"table_products", table_products, METH_VARARGS, NULL},
    {NULL},
};
