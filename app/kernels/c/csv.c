/* Copies one column out of a table whose rows are one line each, and counts a text's lines. */
#include "kernel.h"

#ifdef __SSE2__
#include <emmintrin.h>
#endif

#define STEP 64
#define SHORT_CELL 32

/* A bit for each of the first STEP bytes that is `byte`. */
INLINE uint64_t places_of(const uint8_t *text, size_t size, uint8_t byte) {
    uint64_t found = 0;
#ifdef __SSE2__
    if (size >= STEP) {
        for (int at = 0; at < STEP; at += 16) {
            __m128i bytes = _mm_loadu_si128((const __m128i *)(text + at));
            __m128i same = _mm_cmpeq_epi8(bytes, _mm_set1_epi8((char)byte));
            found |= (uint64_t)_mm_movemask_epi8(same) << at;
        }
        return found;
    }
#endif
    for (size_t at = 0; at < smaller(size, STEP); at++) found |= (uint64_t)(text[at] == byte) << at;
    return found;
}

/* The text is read STEP bytes at a time, as masks with a bit for each byte. This carries over what
 * the previous step's last byte was, each as 0 or 1. An edge is a quote or a cell's end. */
typedef struct { uint64_t is_inside, is_edge, is_closing; } Before;

/* Clears the `ends` within quotes. False if a quote is out of place, or a line ends within them. */
INLINE bool heed_quotes(uint64_t quotes, uint64_t feeds, uint64_t *ends, Before *before) {
    uint64_t inside = quotes ^ before->is_inside; /* the loop makes this a running parity */
    for (int shift = 1; shift < STEP; shift *= 2) inside ^= inside << shift;
    uint64_t edges = (*ends &= ~inside) | quotes, closing = quotes & ~inside;
    uint64_t bad_opening = quotes & inside & ~(edges << 1 | before->is_edge);
    uint64_t bad_closing = (closing << 1 | before->is_closing) & ~edges;
    *before = (Before){inside >> 63, edges >> 63, closing >> 63};
    return !(bad_opening | bad_closing | (feeds & inside));
}

/* Makes each pair of quotes one, and returns the new length. */
static size_t undouble(uint8_t *cell, size_t length) {
    size_t kept = 0;
    for (size_t at = 0; at < length; at += 1 + (cell[at] == '"')) cell[kept++] = cell[at];
    return kept;
}

/* `out` has as much room as the text has bytes from `start`, so a copy of fixed size fits too. */
INLINE size_t copy_cell(const uint8_t *text, size_t size, size_t start, size_t end, bool quoted,
                        uint8_t *out) {
    bool is_enclosed = quoted && end - start > 1 && text[start] == '"';
    size_t length = end - start - 2 * is_enclosed;
    start += is_enclosed;
    if (length <= SHORT_CELL && start + SHORT_CELL <= size) memcpy(out, text + start, SHORT_CELL);
    else memcpy(out, text + start, length);
    return is_enclosed && memchr(text + start, '"', length) ? undouble(out, length) : length;
}

INLINE Py_ssize_t cut(const uint8_t *text, size_t size, uint8_t delimiter, size_t width,
                      size_t place, bool quoted, uint8_t *cells, int32_t *offsets) {
    size_t rows = 0, field = 0, start = 0, used = 0;
    Before before = {.is_edge = 1};
    offsets[0] = 0;
    for (size_t base = 0; base < size; base += STEP) {
        uint64_t feeds = places_of(text + base, size - base, '\n');
        uint64_t ends = feeds | places_of(text + base, size - base, delimiter);
        if (quoted && !heed_quotes(places_of(text + base, size - base, '"'), feeds, &ends, &before))
            return -1;
        for (; ends; ends &= ends - 1) {
            size_t end = base + (size_t)__builtin_ctzll(ends);
            if (field == place) used += copy_cell(text, size, start, end, quoted, cells + used);
            start = end + 1;
            if ((++field == width) != (text[end] == '\n')) return -1;
            if (field == width) offsets[++rows] = (int32_t)used, field = 0;
        }
    }
    return start == size && field == 0 ? (Py_ssize_t)rows : -1;
}

static PyObject *cut_column(PyObject *Py_UNUSED(module), PyObject *args) {
    unsigned char delimiter;
    int quoted = 0;
    Py_ssize_t width, place, rows;
    VIEW(text);
    VIEW(cells);
    VIEW(offsets);
    if (!PyArg_ParseTuple(args, "y*bnnw*w*|p", &text, &delimiter, &width, &place, &cells, &offsets,
                          &quoted))
        return NULL;
    REQUIRE(place >= 0 && place < width && text.len <= INT32_MAX,
            "the place or the size of the text is out of range");
    REQUIRE(!quoted || delimiter != '"', "the delimiter is part of quoting");
    REQUIRE(cells.len >= text.len && COUNT(offsets, int32_t) > (size_t)(text.len / width),
            "room is needed for as many cells as the text could hold");
    WITHOUT_GIL(text.len / 256, rows = cut(text.buf, (size_t)text.len, delimiter, (size_t)width,
                                           (size_t)place, quoted, cells.buf, offsets.buf));
    return PyLong_FromSsize_t(rows);
}

/* A sum of single bytes vectorises best, so it runs over stretches too short to overflow it. */
INLINE void sum_line_ends_body(const uint8_t *text, size_t size, size_t *total) {
    size_t found = 0, at = 0;
    for (; at + 192 < size; at += 192) {
        uint8_t some = 0;
        for (const uint8_t *p = text + at; p < text + at + 192; p++)
            some += (p[0] == '\n') | ((p[0] == '\r') & (p[1] != '\n'));
        found += some;
    }
    for (; at < size; at++)
        found += text[at] == '\n' || (text[at] == '\r' && (at + 1 == size || text[at + 1] != '\n'));
    *total = found;
}
VECTORISED(sum_line_ends, (const uint8_t *text, size_t size, size_t *total), (text, size, total))

static PyObject *count_line_ends(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(text);
    if (!PyArg_ParseTuple(args, "y*", &text)) return NULL;
    size_t found;
    WITHOUT_GIL(text.len / 512, sum_line_ends(text.buf, (size_t)text.len, &found));
    return PyLong_FromSize_t(found);
}

PyMethodDef csv_functions[] = {
    {"count_line_ends", count_line_ends, METH_VARARGS, NULL},
    {"cut_column", cut_column, METH_VARARGS, NULL},
    {NULL},
};
