/* Encodes the lengths of a batch's keys for the server's log. NumPy would take several calls for
 * this, and each costs more than the whole job does for a small batch. */
#include "varint.h"

static PyObject *encode_lengths(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(spans);
    if (!PyArg_ParseTuple(args, "y*", &spans)) return NULL;
    size_t count = COUNT(spans, Span);
    const Span *each = spans.buf;
    int64_t *lengths = PyMem_New(int64_t, count);
    if (!lengths) return PyErr_NoMemory();
    for (size_t i = 0; i < count; i++) lengths[i] = (uint32_t)(each[i].end - each[i].start);
    /* A length takes five bytes at most, and a run of zeros two for each. */
    PyObject *bytes = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)(5 * count + 10));
    if (bytes) {
        uint8_t *start = (uint8_t *)PyBytes_AS_STRING(bytes), *out = write_varint(start, count);
        out += write_counters(lengths, count, out);
        _PyBytes_Resize(&bytes, out - start); /* leaves NULL if it fails */
    }
    PyMem_Free(lengths);
    return bytes;
}

PyMethodDef lengths_functions[] = {
    {"encode_lengths", encode_lengths, METH_VARARGS, NULL},
    {NULL},
};
