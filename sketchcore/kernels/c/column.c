/* Copies one column out of a table that has no quotes. */
#include "kernel.h"

#ifdef __SSE2__
#include <emmintrin.h>
#endif

#define STEP 64
#define SHORT_CELL 32

/* A bit for each of the first STEP bytes that is the delimiter or an LF. */
INLINE uint64_t cell_ends(const uint8_t *text, size_t size, uint8_t delimiter) {
    uint64_t found = 0;
#ifdef __SSE2__
    if (size >= STEP) {
        for (int at = 0; at < STEP; at += 16) {
            __m128i bytes = _mm_loadu_si128((const __m128i *)(text + at));
            __m128i ends = _mm_or_si128(_mm_cmpeq_epi8(bytes, _mm_set1_epi8((char)delimiter)),
                                        _mm_cmpeq_epi8(bytes, _mm_set1_epi8('\n')));
            found |= (uint64_t)_mm_movemask_epi8(ends) << at;
        }
        return found;
    }
#endif
    for (size_t at = 0; at < smaller(size, STEP); at++)
        found |= (uint64_t)(text[at] == delimiter || text[at] == '\n') << at;
    return found;
}

static Py_ssize_t cut(const uint8_t *text, size_t size, uint8_t delimiter, size_t width,
                      size_t place, uint8_t *cells, int32_t *offsets) {
    size_t rows = 0, field = 0, start = 0, used = 0;
    offsets[0] = 0;
    for (size_t base = 0; base < size; base += STEP) {
        uint64_t ends = cell_ends(text + base, size - base, delimiter);
        for (; ends; ends &= ends - 1) {
            size_t end = base + (size_t)__builtin_ctzll(ends);
            if (field == place) {
                /* `used` is at most `start`, so a copy of fixed size that can be read also fits. */
                if (end - start <= SHORT_CELL && start + SHORT_CELL <= size)
                    memcpy(cells + used, text + start, SHORT_CELL);
                else
                    memcpy(cells + used, text + start, end - start);
                used += end - start;
            }
            start = end + 1;
            if ((++field == width) != (text[end] == '\n')) return -1;
            if (field == width) offsets[++rows] = (int32_t)used, field = 0;
        }
    }
    return start == size && field == 0 ? (Py_ssize_t)rows : -1;
}

static PyObject *cut_column(PyObject *module, PyObject *args) {
    unsigned char delimiter;
    Py_ssize_t width, place, rows;
    VIEW(text);
    VIEW(cells);
    VIEW(offsets);
    if (!PyArg_ParseTuple(args, "y*bnnw*w*", &text, &delimiter, &width, &place, &cells, &offsets))
        return NULL;
    REQUIRE(place >= 0 && place < width && text.len <= INT32_MAX,
            "the place or the size of the text is out of range");
    REQUIRE(cells.len >= text.len && COUNT(offsets, int32_t) > (size_t)(text.len / width),
            "room is needed for as many cells as the text could hold");
    WITHOUT_GIL(text.len / 256, rows = cut(text.buf, (size_t)text.len, delimiter, (size_t)width,
                                           (size_t)place, cells.buf, offsets.buf));
    return PyLong_FromSsize_t(rows);
}

PyMethodDef column_functions[] = {
    {"cut_column", cut_column, METH_VARARGS, NULL},
    {NULL},
};
