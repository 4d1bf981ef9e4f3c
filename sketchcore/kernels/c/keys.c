/* Python keys and integer arrays, packed into one buffer with a span for each key. */
#include "kernel.h"

/* Short keys are written as whole words, so the buffer keeps this much room past its end. */
#define SLACK 32

typedef struct {
    PyObject *bytes;
    size_t used, capacity;
} Packed;

static bool grow(Packed *packed, size_t extra) {
    if (packed->used + extra > UINT32_MAX) {
        PyErr_SetString(PyExc_OverflowError, "keys exceed 4 GiB");
        return false;
    }
    packed->capacity = smaller(2 * (packed->used + extra), UINT32_MAX) + SLACK;
    return _PyBytes_Resize(&packed->bytes, (Py_ssize_t)packed->capacity) == 0;
}

INLINE bool reserve(Packed *packed, size_t extra) {
    return packed->used + extra + SLACK <= packed->capacity || grow(packed, extra);
}

static bool begin(Packed *packed, size_t count) {
    packed->used = 0;
    packed->capacity = smaller(8 * count, UINT32_MAX) + SLACK;
    packed->bytes = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)packed->capacity);
    return packed->bytes != NULL;
}

static PyObject *finish(Packed *packed, bool succeeded) {
    if (succeeded && _PyBytes_Resize(&packed->bytes, (Py_ssize_t)packed->used) == 0)
        return packed->bytes;
    Py_XDECREF(packed->bytes);
    return NULL;
}

INLINE char *end_of(Packed *packed) { return PyBytes_AS_STRING(packed->bytes) + packed->used; }

/* `text` lies right after its object's header, so the 16 bytes that end where it ends are
 * readable. Shifting them down copies a short key with no branch on its length. */
INLINE bool append_inline_text(Packed *packed, const char *text, size_t length) {
    if (!reserve(packed, length)) return false;
    if (length - 1 < 16) {
        uint128_t window;
        memcpy(&window, text + length - 16, 16);
        window >>= 8 * (16 - length);
        memcpy(end_of(packed), &window, 16);
    } else {
        memcpy(end_of(packed), text, length);
    }
    packed->used += length;
    return true;
}

static bool append_decimal(Packed *packed, uint64_t value, bool is_signed) {
    if (!reserve(packed, 20)) return false;
    bool negative = is_signed && (int64_t)value < 0;
    char digits[48] = {0}, *first = digits + 24;
    if (negative) value = -value;
    do *--first = (char)('0' + value % 10); while (value /= 10);
    if (negative) *--first = '-';
    memcpy(end_of(packed), first, 24);
    packed->used += (size_t)(digits + 24 - first);
    return true;
}

/* Anything unusual, refusals included, is left to the Python function `encode`. */
static bool append_other(Packed *packed, PyObject *key, size_t position, PyObject *encode) {
    if (PyLong_CheckExact(key)) {
        int overflow;
        long long value = PyLong_AsLongLongAndOverflow(key, &overflow);
        if (!overflow) return append_decimal(packed, (uint64_t)value, true);
    }
    PyObject *encoded = PyUnicode_CheckExact(key) ? PyUnicode_AsUTF8String(key) : NULL;
    if (!encoded) {
        PyErr_Clear();
        encoded = PyObject_CallFunction(encode, "On", key, (Py_ssize_t)position);
    }
    char *text;
    Py_ssize_t length;
    bool appended = encoded && PyBytes_AsStringAndSize(encoded, &text, &length) == 0 &&
                    append_inline_text(packed, text, (size_t)length);
    Py_XDECREF(encoded);
    return appended;
}

static PyObject *pack_keys(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *keys, *encode;
    VIEW(out);
    if (!PyArg_ParseTuple(args, "O!Ow*", &PyList_Type, &keys, &encode, &out)) return NULL;
    size_t count = (size_t)PyList_GET_SIZE(keys);
    REQUIRE(COUNT(out, Span) == count, "one span is needed for each key");
    Span *spans = out.buf;
    Packed packed;
    bool ok = begin(&packed, count);
    for (size_t i = 0; ok && i < count; i++) {
        if (i + 16 < count) {
            const char *upcoming = (const char *)PyList_GET_ITEM(keys, i + 16);
            __builtin_prefetch(upcoming);
            __builtin_prefetch(upcoming + 56);
        }
        PyObject *key = PyList_GET_ITEM(keys, i);
        spans[i].start = (uint32_t)packed.used;
        if (PyUnicode_CheckExact(key) && PyUnicode_IS_COMPACT_ASCII(key)) {
            ok = append_inline_text(&packed, PyUnicode_DATA(key), PyUnicode_GET_LENGTH(key));
        } else if (PyBytes_CheckExact(key)) {
            ok = append_inline_text(&packed, PyBytes_AS_STRING(key), PyBytes_GET_SIZE(key));
        } else {
            ok = append_other(&packed, key, i, encode);
            if (ok && (size_t)PyList_GET_SIZE(keys) != count) {
                PyErr_SetString(PyExc_RuntimeError, "the list of keys changed size");
                ok = false;
            }
        }
        spans[i].end = (uint32_t)packed.used;
    }
    return finish(&packed, ok);
}

static PyObject *pack_integers(PyObject *Py_UNUSED(module), PyObject *args) {
    int is_signed;
    VIEW(values);
    VIEW(out);
    if (!PyArg_ParseTuple(args, "y*pw*", &values, &is_signed, &out)) return NULL;
    size_t count = COUNT(values, uint64_t);
    REQUIRE(COUNT(out, Span) == count, "one span is needed for each key");
    Span *spans = out.buf;
    Packed packed;
    bool ok = begin(&packed, count);
    for (size_t i = 0; ok && i < count; i++) {
        spans[i].start = (uint32_t)packed.used;
        ok = append_decimal(&packed, load64((const char *)values.buf + 8 * i), is_signed);
        spans[i].end = (uint32_t)packed.used;
    }
    return finish(&packed, ok);
}

PyMethodDef keys_functions[] = {
    {"pack_keys", pack_keys, METH_VARARGS, NULL},
    {"pack_integers", pack_integers, METH_VARARGS, NULL},
    {NULL},
};
