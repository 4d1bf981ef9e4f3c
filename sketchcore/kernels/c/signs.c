/* Tables that add a key's weight or its negative, as a cubic modulo 2^61-1 decides.
 *
 * Residues are split into 31 low and 30 high bits, so that every product is one that vector
 * units have. A key's powers are worked out once, and a cubic is then reduced only once. */
#include "table.h"

#define PRIME ((1ULL << 61) - 1)
#define SIGNS_PER_CUBIC 32
#define MAX_DEPTH 255
#define MEDIAN_CELLS 2048

typedef struct { uint64_t terms[4]; } Cubic;
typedef struct { uint32_t low, high; } Halves;
typedef struct { uint32_t low[3][BLOCK], high[3][BLOCK]; } Powers;
/* A sum of at most three products, by the halves that were multiplied. */
typedef struct { uint64_t low, middle, high; } Products;
/* How many counters have a magnitude of at least `level`. */
typedef struct { uint64_t level, reached; } Mark;
typedef struct { Mark *marks; size_t count; } Tally;

INLINE uint64_t fold(uint64_t x) { return (x & PRIME) + (x >> 61); }

INLINE uint64_t reduce(uint64_t x) {
    x = fold(x);
    return (x + ((x + 1) >> 61)) & PRIME;
}

INLINE Halves halves_of(uint64_t x) { return (Halves){x & 0x7FFFFFFF, (uint32_t)(x >> 31)}; }

INLINE Products plus_product(Products sum, Halves a, Halves b) {
    return (Products){sum.low + (uint64_t)a.low * b.low,
                      sum.middle + (uint64_t)a.low * b.high + (uint64_t)a.high * b.low,
                      sum.high + (uint64_t)a.high * b.high};
}

/* 2^61 is 1 modulo the prime. The terms add up to under 7 * 2^61. */
INLINE uint64_t residue(Products sum, uint64_t constant) {
    uint64_t middle = (sum.middle >> 30) + ((sum.middle << 31) & PRIME);
    return reduce(fold(sum.low) + middle + 2 * sum.high + constant);
}

INLINE void find_powers(const uint64_t *fingerprints, size_t count, Powers *restrict powers) {
    for (size_t i = 0; i < count; i++) {
        Halves x = halves_of(reduce(fingerprints[i]));
        Halves square = halves_of(residue(plus_product((Products){0}, x, x), 0));
        Halves cube = halves_of(residue(plus_product((Products){0}, square, x), 0));
        powers->low[0][i] = x.low, powers->high[0][i] = x.high;
        powers->low[1][i] = square.low, powers->high[1][i] = square.high;
        powers->low[2][i] = cube.low, powers->high[2][i] = cube.high;
    }
}

INLINE uint64_t value_at(Cubic cubic, const Powers *powers, size_t i) {
    Products sum = {0};
    for (size_t power = 0; power < 3; power++) {
        Halves x = {powers->low[power][i], powers->high[power][i]};
        sum = plus_product(sum, halves_of(cubic.terms[power + 1]), x);
    }
    return residue(sum, cubic.terms[0]);
}

/* The value, negated if the lowest bit of `signs` is set. */
INLINE uint64_t with_sign(uint64_t value, uint64_t signs) {
    return (value ^ -(signs & 1)) + (signs & 1);
}

INLINE void move_in_tally(Tally tally, uint64_t before, uint64_t after) {
    uint64_t was = with_sign(before, before >> 63), is = with_sign(after, after >> 63);
    for (Mark *mark = tally.marks; mark < tally.marks + tally.count; mark++)
        mark->reached += (uint64_t)(is >= mark->level) - (was >= mark->level);
}

INLINE void add_body(Table table, const Cubic *cubics, const uint64_t *fingerprints,
                     const uint64_t *weights, size_t count, Wide *squares, Tally tally) {
    Powers powers;
    uint32_t buckets[BLOCK];
    uint64_t amounts[BLOCK], changes[BLOCK];
    for (size_t done = 0; done < count; done += BLOCK) {
        size_t n = smaller(BLOCK, count - done);
        find_powers(fingerprints + done, n, &powers);
        for (size_t i = 0; i < n; i++) amounts[i] = weights ? weights[done + i] : 1;
        for (size_t row = 0; row < table.depth; row++) {
            uint64_t *cells = table.cells + row * table.width;
            Cubic cubic = cubics[row];
            find_buckets(table.rows[row], table.width, fingerprints + done, n, buckets);
            for (size_t i = 0; i < n; i++)
                changes[i] = with_sign(amounts[i], value_at(cubic, &powers, i));
            if (squares || tally.count) {
                for (size_t i = 0; i < n; i++) {
                    uint64_t before = cells[buckets[i]], after = before + changes[i];
                    cells[buckets[i]] = after;
                    if (tally.count) move_in_tally(tally, before, after);
                    if (!squares) continue;
                    add_wide(squares + row, product_of(after, after) - product_of(before, before));
                }
            } else {
#pragma GCC unroll 8
                for (size_t i = 0; i < n; i++) cells[buckets[i]] += changes[i];
            }
        }
    }
}
VECTORISED(add,
           (Table table, const Cubic *cubics, const uint64_t *fingerprints,
            const uint64_t *weights, size_t count, Wide *squares, Tally tally),
           (table, cubics, fingerprints, weights, count, squares, tally))

INLINE size_t cubics_in_row(size_t width) {
    return (width + SIGNS_PER_CUBIC - 1) / SIGNS_PER_CUBIC;
}

INLINE void add_all_body(uint64_t *cells, size_t depth, size_t width, const Cubic *cubics,
                         const uint64_t *fingerprints, const uint64_t *weights, size_t count) {
    Powers powers;
    uint64_t values[BLOCK];
    for (size_t done = 0; done < count; done += BLOCK) {
        size_t n = smaller(BLOCK, count - done);
        find_powers(fingerprints + done, n, &powers);
        uint64_t net = 0;
        for (size_t i = 0; i < n; i++) net += weights[done + i];
        const Cubic *next = cubics;
        for (size_t row = 0; row < depth; row++) {
            for (size_t first = 0; first < width; first += SIGNS_PER_CUBIC) {
                Cubic cubic = *next++;
                for (size_t i = 0; i < n; i++) values[i] = value_at(cubic, &powers, i);
                for (size_t bit = 0; bit < smaller(SIGNS_PER_CUBIC, width - first); bit++) {
                    uint64_t negated = 0;
                    for (size_t i = 0; i < n; i++)
                        negated += weights[done + i] & -(values[i] >> bit & 1);
                    cells[row * width + first + bit] += net - 2 * negated;
                }
            }
        }
    }
}
VECTORISED(add_all,
           (uint64_t *cells, size_t depth, size_t width, const Cubic *cubics,
            const uint64_t *fingerprints, const uint64_t *weights, size_t count),
           (cells, depth, width, cubics, fingerprints, weights, count))

INLINE void order_pairs(int64_t *restrict lower, int64_t *restrict upper, size_t count) {
    for (size_t i = 0; i < count; i++) {
        int64_t a = lower[i], b = upper[i];
        lower[i] = a < b ? a : b;
        upper[i] = a < b ? b : a;
    }
}

INLINE void median_body(Table table, const Cubic *cubics, const uint64_t *fingerprints,
                        size_t count, int64_t *out) {
    Powers powers;
    uint32_t buckets[BLOCK];
    int64_t votes[MEDIAN_CELLS];
    size_t step = smaller(BLOCK, MEDIAN_CELLS / table.depth / 8 * 8);
    for (size_t done = 0; done < count; done += step) {
        size_t n = smaller(step, count - done);
        find_powers(fingerprints + done, n, &powers);
        for (size_t row = 0; row < table.depth; row++) {
            const uint64_t *cells = table.cells + row * table.width;
            int64_t *vote = votes + row * n;
            Cubic cubic = cubics[row];
            find_buckets(table.rows[row], table.width, fingerprints + done, n, buckets);
            for (size_t i = 0; i < n; i++) vote[i] = (int64_t)cells[buckets[i]];
            for (size_t i = 0; i < n; i++)
                vote[i] = (int64_t)with_sign((uint64_t)vote[i], value_at(cubic, &powers, i));
            /* An insertion sort without branches, of all the keys' votes at once. */
            for (size_t at = row; at > 0; at--)
                order_pairs(votes + (at - 1) * n, votes + at * n, n);
        }
        const int64_t *low = votes + (table.depth - 1) / 2 * n, *high = votes + table.depth / 2 * n;
        for (size_t i = 0; i < n; i++) {
            int64_t odd = (low[i] ^ high[i]) & 1;
            int64_t floor = (low[i] & high[i]) + ((low[i] ^ high[i]) >> 1);
            out[done + i] = floor + (floor < 0 ? odd : 0);
        }
    }
}
VECTORISED(median,
           (Table table, const Cubic *cubics, const uint64_t *fingerprints, size_t count,
            int64_t *out),
           (table, cubics, fingerprints, count, out))

static PyObject *signed_add(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(cells);
    VIEW(rows);
    VIEW(cubics);
    VIEW(fingerprints);
    VIEW(weights);
    VIEW(squares);
    VIEW(marks);
    PyObject *given, *given_marks = Py_None;
    if (!PyArg_ParseTuple(args, "w*y*y*y*z*O|O", &cells, &rows, &cubics, &fingerprints, &weights,
                          &given, &given_marks))
        return NULL;
    if (given != Py_None && !PyArg_Parse(given, "w*", &squares)) return NULL;
    if (given_marks != Py_None && !PyArg_Parse(given_marks, "w*", &marks)) return NULL;
    Table table;
    size_t count = COUNT(fingerprints, uint64_t);
    REQUIRE(view_table(&table, cells, rows), "the table needs one hash for each row");
    REQUIRE(COUNT(cubics, Cubic) == table.depth, "one cubic is needed for each row");
    REQUIRE(!weights.buf || COUNT(weights, int64_t) == count, "one weight is needed for each key");
    REQUIRE(!squares.buf || COUNT(squares, Wide) == table.depth, "one sum is needed for each row");
    Tally tally = {marks.buf, marks.buf ? COUNT(marks, Mark) : 0};
    WITHOUT_GIL(count,
                add(table, cubics.buf, fingerprints.buf, weights.buf, count, squares.buf, tally));
    Py_RETURN_NONE;
}

static PyObject *signed_add_all(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_ssize_t width;
    VIEW(cells);
    VIEW(cubics);
    VIEW(fingerprints);
    VIEW(weights);
    if (!PyArg_ParseTuple(args, "w*ny*y*y*", &cells, &width, &cubics, &fingerprints, &weights))
        return NULL;
    size_t size = COUNT(cells, uint64_t), count = COUNT(fingerprints, uint64_t);
    REQUIRE(width > 0 && size % (size_t)width == 0, "`width` counters are needed for each row");
    size_t depth = size / (size_t)width;
    REQUIRE(COUNT(cubics, Cubic) == depth * cubics_in_row((size_t)width),
            "one cubic is needed for each 32 counters of a row");
    REQUIRE(COUNT(weights, int64_t) == count, "one weight is needed for each key");
    WITHOUT_GIL(count * (size / 64 + 1), add_all(cells.buf, depth, (size_t)width, cubics.buf,
                                                 fingerprints.buf, weights.buf, count));
    Py_RETURN_NONE;
}

static PyObject *signed_median(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(cells);
    VIEW(rows);
    VIEW(cubics);
    VIEW(fingerprints);
    VIEW(out);
    if (!PyArg_ParseTuple(args, "y*y*y*y*w*", &cells, &rows, &cubics, &fingerprints, &out))
        return NULL;
    Table table;
    size_t count = COUNT(fingerprints, uint64_t);
    REQUIRE(view_table(&table, cells, rows), "the table needs one hash for each row");
    REQUIRE(table.depth <= MAX_DEPTH, "at most 255 rows vote for each key");
    REQUIRE(COUNT(cubics, Cubic) == table.depth, "one cubic is needed for each row");
    REQUIRE(COUNT(out, int64_t) == count, "one result is needed for each key");
    WITHOUT_GIL(count, median(table, cubics.buf, fingerprints.buf, count, out.buf));
    Py_RETURN_NONE;
}

PyMethodDef signs_functions[] = {
    {"signed_add", signed_add, METH_VARARGS, NULL},
    {"signed_add_all", signed_add_all, METH_VARARGS, NULL},
    {"signed_median", signed_median, METH_VARARGS, NULL},
    {NULL},
};
