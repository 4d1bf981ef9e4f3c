/* The format's two encodings of numbers: counter arrays, and gaps between ascending numbers.
 *
 * A counter array is zigzag varints, with each run of zeros written as 0 and the run's length less
 * one. */
#include "varint.h"

/* NULL unless the bytes are the shortest encoding of a 64-bit number. */
INLINE const uint8_t *read_varint(const uint8_t *in, const uint8_t *end, uint64_t *value) {
    *value = 0;
    for (int shift = 0; in < end; shift += 7) {
        uint8_t byte = *in++;
        if (shift == 63 && byte > 1) return NULL;
        *value |= (uint64_t)(byte & 127) << shift;
        if (byte < 128) return byte || !shift ? in : NULL;
    }
    return NULL;
}

static Py_ssize_t read_counters(const uint8_t *start, size_t size, int64_t *values, size_t count) {
    const uint8_t *in = start, *end = start + size;
    bool after_run = false;
    for (size_t i = 0; i < count;) {
        uint64_t code, more;
        if (!(in = read_varint(in, end, &code))) return -1;
        if (code) {
            values[i++] = (int64_t)(code >> 1 ^ -(code & 1));
        } else {
            if (after_run || !(in = read_varint(in, end, &more)) || more >= count - i) return -1;
            i += more + 1;
        }
        after_run = !code;
    }
    return in - start;
}

static PyObject *encode_counters(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(values);
    if (!PyArg_ParseTuple(args, "y*", &values)) return NULL;
    size_t size, count = COUNT(values, int64_t);
    PyObject *bytes = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)(10 * count + 2));
    if (!bytes) return NULL;
    WITHOUT_GIL(count / 8,
                size = write_counters(values.buf, count, (uint8_t *)PyBytes_AS_STRING(bytes)));
    return _PyBytes_Resize(&bytes, (Py_ssize_t)size) == 0 ? bytes : NULL;
}

static PyObject *decode_counters(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(data);
    VIEW(zeros);
    if (!PyArg_ParseTuple(args, "y*w*", &data, &zeros)) return NULL;
    Py_ssize_t used;
    WITHOUT_GIL(data.len / 16,
                used = read_counters(data.buf, (size_t)data.len, zeros.buf,
                                     COUNT(zeros, int64_t)));
    return PyLong_FromSsize_t(used);
}

/* Ascending numbers below 2^63 as Rice-coded gaps: every gap's low bits, then each one's high
 * part in unary. Bits fill a byte from its least significant end. */

#define LIMIT (1ULL << 63)

INLINE uint64_t gap_at(const uint64_t *values, size_t i) {
    return i ? values[i] - values[i - 1] - 1 : values[0];
}

/* `out` is zeroed and has 16 spare bytes. */
static void write_gaps(const uint64_t *values, size_t count, int bits, uint8_t *out, size_t end) {
    uint64_t pending = 0, mask = (1ULL << bits) - 1;
    uint8_t *next = out;
    int held = 0;
    for (size_t i = 0; i < count; i++) {
        uint128_t window = pending | (uint128_t)(gap_at(values, i) & mask) << held;
        memcpy(next, &window, 16);
        held += bits;
        next += held / 8;
        pending = (uint64_t)(window >> (held & ~7));
        held %= 8;
    }
    for (size_t i = 0, at = count * (size_t)bits; i < count; i++, at++) {
        at += gap_at(values, i) >> bits;
        if (at >= end) return; /* another thread changed the values */
        out[at / 8] |= (uint8_t)(1 << at % 8);
    }
}

static PyObject *encode_gaps(PyObject *Py_UNUSED(module), PyObject *args) {
    int bits;
    VIEW(view);
    if (!PyArg_ParseTuple(args, "y*i", &view, &bits)) return NULL;
    REQUIRE(0 <= bits && bits <= 63, "a gap has 0 to 63 low bits");
    const uint64_t *values = view.buf;
    size_t count = COUNT(view, uint64_t), high = 0;
    for (size_t i = 0; i < count; i++) {
        REQUIRE(values[i] < LIMIT && (!i || values[i - 1] < values[i]), "the values must ascend");
        high += gap_at(values, i) >> bits;
    }
    REQUIRE(high <= 2 * count, "the gaps need more low bits");
    size_t end = count * (size_t)(bits + 1) + high, size = (end + 7) / 8;
    PyObject *bytes = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)size + 16);
    if (!bytes) return NULL;
    uint8_t *out = memset(PyBytes_AS_STRING(bytes), 0, size + 16);
    WITHOUT_GIL(count / 4, write_gaps(values, count, bits, out, end));
    return _PyBytes_Resize(&bytes, (Py_ssize_t)size) == 0 ? bytes : NULL;
}

/* Goes through the gaps between the set bits. It counts them, and gives the sum of their high
 * parts. If there is an `out`, as for `write_gaps`, it also writes the first `count` of them. */
static size_t walk_ones(const uint64_t *words, size_t size, int bits, size_t *count, uint8_t *out,
                        size_t end) {
    size_t found = 0, high = 0, next = 0;
    for (size_t w = 0; w < size; w++) {
        for (uint64_t word = words[w]; word; word &= word - 1, found++) {
            size_t place = 64 * w + (size_t)__builtin_ctzll(word), gap = place - next;
            next = place + 1;
            high += gap >> bits;
            if (!out) continue;
            size_t low_at = found * (size_t)bits, at = *count * (size_t)bits + high + found;
            if (found >= *count || at >= end) return high; /* another thread changed the words */
            uint128_t window;
            memcpy(&window, out + low_at / 8, 16);
            window |= (uint128_t)(gap & ((1ULL << bits) - 1)) << low_at % 8;
            memcpy(out + low_at / 8, &window, 16);
            out[at / 8] |= (uint8_t)(1 << at % 8);
        }
    }
    *count = found;
    return high;
}

static PyObject *encode_ones(PyObject *Py_UNUSED(module), PyObject *args) {
    int bits;
    VIEW(view);
    if (!PyArg_ParseTuple(args, "y*i", &view, &bits)) return NULL;
    REQUIRE(0 <= bits && bits <= 63, "a gap has 0 to 63 low bits");
    size_t words = COUNT(view, uint64_t), count = 0, high;
    WITHOUT_GIL(words / 4, high = walk_ones(view.buf, words, bits, &count, NULL, 0));
    REQUIRE(high <= 2 * count, "the gaps need more low bits");
    size_t end = count * (size_t)(bits + 1) + high, size = (end + 7) / 8;
    PyObject *bytes = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)size + 16);
    if (!bytes) return NULL;
    uint8_t *out = memset(PyBytes_AS_STRING(bytes), 0, size + 16);
    WITHOUT_GIL(words / 4, walk_ones(view.buf, words, bits, &count, out, end));
    return _PyBytes_Resize(&bytes, (Py_ssize_t)size) == 0 ? bytes : NULL;
}

/* The bits from `at` on, which is within the data, with zeros past its end. */
INLINE uint64_t bits_at(const uint8_t *data, size_t size, size_t at) {
    uint128_t window = 0;
    if (at / 8 + 16 <= size) memcpy(&window, data + at / 8, 16);
    else memcpy(&window, data + at / 8, size - at / 8);
    return (uint64_t)(window >> at % 8);
}

/* Each value is below `limit`. It goes into `out` as a number, or `as_ones`, as a set bit. */
INLINE bool read_gaps(const uint8_t *data, size_t size, int bits, uint64_t *out, size_t count,
                      uint64_t limit, bool as_ones) {
    size_t at = count * (size_t)bits;
    uint128_t next = 0;
    for (size_t i = 0; i < count; i++) {
        size_t start = at;
        uint64_t ahead = 0;
        while (at < 8 * size && !(ahead = bits_at(data, size, at))) at += 64;
        if (!ahead) return false;
        at += (size_t)__builtin_ctzll(ahead);
        next += (uint128_t)(at++ - start) << bits;
        next += bits_at(data, size, i * (size_t)bits) & ((1ULL << bits) - 1);
        if (next >= limit) return false;
        uint64_t value = (uint64_t)next++;
        if (as_ones) out[value / 64] |= 1ULL << value % 64;
        else out[i] = value;
    }
    return (at + 7) / 8 == size && (at % 8 == 0 || !bits_at(data, size, at));
}

static PyObject *decode_gaps(PyObject *Py_UNUSED(module), PyObject *args) {
    int bits;
    VIEW(data);
    VIEW(out);
    if (!PyArg_ParseTuple(args, "y*iw*", &data, &bits, &out)) return NULL;
    REQUIRE(0 <= bits && bits <= 63, "a gap has 0 to 63 low bits");
    size_t count = COUNT(out, uint64_t);
    bool valid;
    size_t size = (size_t)data.len;
    WITHOUT_GIL(count / 4, valid = read_gaps(data.buf, size, bits, out.buf, count, LIMIT, false));
    return PyBool_FromLong(valid);
}

static PyObject *decode_ones(PyObject *Py_UNUSED(module), PyObject *args) {
    int bits;
    Py_ssize_t count;
    VIEW(data);
    VIEW(out);
    if (!PyArg_ParseTuple(args, "y*inw*", &data, &bits, &count, &out)) return NULL;
    REQUIRE(0 <= bits && bits <= 63, "a gap has 0 to 63 low bits");
    size_t size = (size_t)data.len, limit = 64 * COUNT(out, uint64_t);
    REQUIRE(count >= 0 && (size_t)count <= limit, "there are more ones than bits");
    bool valid;
    WITHOUT_GIL(count / 4,
                valid = read_gaps(data.buf, size, bits, out.buf, (size_t)count, limit, true));
    return PyBool_FromLong(valid);
}

PyMethodDef encoding_functions[] = {
    {"encode_counters", encode_counters, METH_VARARGS, NULL},
    {"decode_counters", decode_counters, METH_VARARGS, NULL},
    {"encode_gaps", encode_gaps, METH_VARARGS, NULL},
    {"decode_gaps", decode_gaps, METH_VARARGS, NULL},
    {"encode_ones", encode_ones, METH_VARARGS, NULL},
    {"decode_ones", decode_ones, METH_VARARGS, NULL},
    {NULL},
};
