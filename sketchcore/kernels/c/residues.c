/* Cells that hold sums modulo a prime. An entry is a cell's place times 2^32, plus a residue. */
#include "kernel.h"

#define PRIME 4294967291LL
#define MOST_ROWS (1 << 27) /* so that a place fits in 32 bits */

INLINE void make_entries_body(uint32_t rows, const uint64_t *fingerprints, const int64_t *weights,
                              size_t count, uint64_t *out) {
    for (size_t i = 0; i < count; i++) {
        uint64_t fingerprint = fingerprints[i];
        uint64_t level = (uint64_t)__builtin_clzll(fingerprint | 1ULL << 32);
        uint64_t place = level * rows + ((uint64_t)(uint32_t)fingerprint * rows >> 32);
        out[i] = place << 32 | (((mix64(fingerprint) >> 32) * (PRIME - 1) >> 32) + 1);
    }
    for (size_t i = 0; weights && i < count; i++) {
        int64_t factor = weights[i] % PRIME;
        uint64_t product = (uint64_t)(factor < 0 ? factor + PRIME : factor) * (uint32_t)out[i];
        out[i] = out[i] >> 32 << 32 | product % PRIME;
    }
}
VECTORISED(make_entries,
           (uint32_t rows, const uint64_t *fingerprints, const int64_t *weights, size_t count,
            uint64_t *out),
           (rows, fingerprints, weights, count, out))

/* Stops at an entry whose place is out of range. */
static bool add_entries(uint32_t *cells, size_t size, const uint64_t *entries, size_t count,
                        Py_ssize_t *gained) {
    Py_ssize_t change = 0;
    for (size_t i = 0; i < count; i++) {
        uint64_t entry = entries[i], place = entry >> 32;
        if (place >= size) return false;
        int64_t before = cells[place], sum = before + (uint32_t)entry - PRIME;
        sum += sum >> 63 & PRIME;
        cells[place] = (uint32_t)sum;
        change += (sum != 0) - (before != 0);
    }
    *gained = change;
    return true;
}

static PyObject *residue_entries(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_ssize_t rows;
    VIEW(fingerprints);
    VIEW(weights);
    VIEW(out);
    if (!PyArg_ParseTuple(args, "ny*z*w*", &rows, &fingerprints, &weights, &out)) return NULL;
    size_t count = COUNT(fingerprints, uint64_t);
    REQUIRE(rows > 0 && rows <= MOST_ROWS, "the number of rows is out of range");
    REQUIRE(!weights.buf || COUNT(weights, int64_t) == count, "one weight is needed for each key");
    REQUIRE(COUNT(out, uint64_t) == count, "one result is needed for each key");
    WITHOUT_GIL(count, make_entries((uint32_t)rows, fingerprints.buf, weights.buf, count, out.buf));
    Py_RETURN_NONE;
}

static PyObject *residues_add(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(cells);
    VIEW(entries);
    if (!PyArg_ParseTuple(args, "w*y*", &cells, &entries)) return NULL;
    size_t size = COUNT(cells, uint32_t), count = COUNT(entries, uint64_t);
    Py_ssize_t gained = 0;
    bool fits;
    WITHOUT_GIL(count, fits = add_entries(cells.buf, size, entries.buf, count, &gained));
    REQUIRE(fits, "an entry's place is out of range");
    return PyLong_FromSsize_t(gained);
}

PyMethodDef residues_functions[] = {
    {"residue_entries", residue_entries, METH_VARARGS, NULL},
    {"residues_add", residues_add, METH_VARARGS, NULL},
    {NULL},
};
