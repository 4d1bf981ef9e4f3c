/* The format's counter array: zigzag varints, with each run of zeros written as 0 and the run's
 * length less one. */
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

static Py_ssize_t decode(const uint8_t *start, size_t size, int64_t *values, size_t count) {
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
                used = decode(data.buf, (size_t)data.len, zeros.buf, COUNT(zeros, int64_t)));
    return PyLong_FromSsize_t(used);
}

PyMethodDef varint_functions[] = {
    {"encode_counters", encode_counters, METH_VARARGS, NULL},
    {"decode_counters", decode_counters, METH_VARARGS, NULL},
    {NULL},
};
