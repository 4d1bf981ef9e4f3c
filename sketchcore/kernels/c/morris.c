/* Morris counters: a byte X that one more unit raises with chance 2^-X. Each group is kept in
 * ascending order, so equal counters are skipped over together. */
#include "kernel.h"

#define TOP 255 /* a counter stays here */
#define NEVER 0x1p100

INLINE uint64_t next_word(uint64_t *state) {
    uint64_t z = *state += 0x9E3779B97F4A7C15ULL;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9ULL;
    z = (z ^ z >> 27) * 0x94D049BB133111EBULL;
    return z ^ z >> 31;
}

/* -ln of a uniform number. libm's log may round differently on another machine, so this uses only
 * arithmetic that IEEE 754 fixes to the bit. */
INLINE double exponential(uint64_t word) {
    int zeros = __builtin_clzll(word | 1);
    double fraction = (double)((word | 1) << zeros >> 11) * 0x1p-53;
    double s = (1 - fraction) / (1 + fraction), square = s * s, sum = 0;
#pragma GCC unroll 16
    for (int odd = 31; odd > 0; odd -= 2) sum = sum * square + 1.0 / odd;
    return zeros * 0x1.62e42fefa39efp-1 + 2 * s * sum;
}

/* The number of trials that fail before one succeeds. */
INLINE uint128_t failures(uint64_t *state, double rate) {
    double wait = exponential(next_word(state)) / rate;
    if (wait >= 0 && wait < 0x1p63) return (uint64_t)(int64_t)wait;
    return (uint128_t)(wait >= 0 && wait < NEVER ? wait : NEVER);
}

static size_t first_above(const uint8_t *counters, size_t low, size_t high, int level) {
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (counters[middle] <= level) low = middle + 1;
        else high = middle;
    }
    return low;
}

static void add_to_group(uint8_t *counters, size_t copies, uint64_t weight, const double *rates,
                         uint64_t *state) {
    int least = counters[0], most = counters[copies - 1];
    size_t ends[TOP + 1]; /* how many counters are at most each level */
    for (int level = least; level < most; level++)
        ends[level] = first_above(counters, level > least ? ends[level - 1] : 0, copies, level);
    for (int level = most; level <= TOP; level++) ends[level] = copies;
    for (int level = most < TOP ? most : TOP - 1; level >= least; level--) {
        size_t waiting = ends[level] - (level > least ? ends[level - 1] : 0);
        while (waiting) {
            uint128_t skipped = failures(state, rates[level]);
            if (skipped >= (uint128_t)waiting * weight) break;
            size_t passed = (size_t)(skipped / weight);
            uint64_t rest = weight - 1 - (uint64_t)(skipped - (uint128_t)passed * weight);
            waiting -= passed + 1;
            for (int at = level;;) {
                counters[--ends[at]] = (uint8_t)(at + 1);
                if (++at == TOP || !rest || (skipped = failures(state, rates[at])) >= rest) break;
                rest -= (uint64_t)skipped + 1;
            }
        }
    }
}

static void add(uint8_t *counters, size_t size, size_t copies, uint64_t weight,
                const double *rates, uint64_t *state) {
    for (size_t start = 0; start < size; start += copies)
        add_to_group(counters + start, copies, weight, rates, state);
}

static PyObject *morris_add(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_ssize_t copies;
    long long weight;
    unsigned long long given;
    VIEW(counters);
    VIEW(rates);
    if (!PyArg_ParseTuple(args, "w*nLy*K", &counters, &copies, &weight, &rates, &given))
        return NULL;
    REQUIRE(copies > 0 && counters.len % copies == 0, "the counters must fill whole groups");
    REQUIRE(COUNT(rates, double) == TOP, "one rate is needed for each level");
    REQUIRE(weight > 0, "the weight must be positive");
    uint64_t state = given;
    /* The work depends on how many counters rise, which the first one's level predicts. */
    int level = counters.len ? *(uint8_t *)counters.buf : 0;
    uint128_t rises = (uint128_t)counters.len * (uint64_t)weight >> (level < 127 ? level : 127);
    WITHOUT_GIL(rises < (size_t)counters.len ? (size_t)rises / 4 : (size_t)counters.len * 4,
                add(counters.buf, (size_t)counters.len, (size_t)copies, (uint64_t)weight,
                    rates.buf, &state));
    return PyLong_FromUnsignedLongLong(state);
}

static void merge_group(uint8_t *ours, uint8_t *theirs, size_t copies, uint64_t *state) {
    int most = theirs[copies - 1];
    for (size_t i = copies - 1; i > 0; i--) {
        size_t j = (size_t)((uint128_t)next_word(state) * (i + 1) >> 64);
        uint8_t moved = theirs[i];
        theirs[i] = theirs[j];
        theirs[j] = moved;
    }
    uint64_t local = *state;
    for (int step = 0; step < most; step++) {
        for (size_t i = 0; i < copies; i++) {
            int zeros = __builtin_clzll(next_word(&local) | 1);
            ours[i] += (step < theirs[i]) & (ours[i] < TOP) & (ours[i] - step <= zeros);
        }
    }
    *state = local;
    size_t at_level[TOP + 1] = {0};
    for (size_t i = 0; i < copies; i++) at_level[ours[i]]++;
    for (int level = 0; level <= TOP; ours += at_level[level++])
        memset(ours, level, at_level[level]);
}

static void merge(uint8_t *ours, uint8_t *theirs, size_t size, size_t copies, uint64_t *state) {
    for (size_t start = 0; start < size; start += copies)
        merge_group(ours + start, theirs + start, copies, state);
}

static PyObject *morris_merge(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_ssize_t copies;
    unsigned long long given;
    VIEW(ours);
    VIEW(theirs);
    if (!PyArg_ParseTuple(args, "w*w*nK", &ours, &theirs, &copies, &given)) return NULL;
    REQUIRE(copies > 0 && ours.len % copies == 0, "the counters must fill whole groups");
    REQUIRE(ours.len == theirs.len, "both sides need the same number of counters");
    uint64_t state = given;
    WITHOUT_GIL(ours.len, merge(ours.buf, theirs.buf, (size_t)ours.len, (size_t)copies, &state));
    return PyLong_FromUnsignedLongLong(state);
}

PyMethodDef morris_functions[] = {
    {"morris_add", morris_add, METH_VARARGS, NULL},
    {"morris_merge", morris_merge, METH_VARARGS, NULL},
    {NULL},
};
