/* Finds the lines of a text. A line is a run of bytes other than CR and LF, so the places where
 * "is a line end" flips are, in turn, the start and the end of each line. */
#include "kernel.h"

#ifdef __SSE2__
#include <emmintrin.h>

INLINE uint64_t line_ends(const uint8_t *chunk) {
    uint64_t mask = 0;
    for (int part = 0; part < 4; part++) {
        __m128i bytes = _mm_loadu_si128((const __m128i *)(chunk + 16 * part));
        __m128i ends = _mm_or_si128(_mm_cmpeq_epi8(bytes, _mm_set1_epi8('\n')),
                                    _mm_cmpeq_epi8(bytes, _mm_set1_epi8('\r')));
        mask |= (uint64_t)(uint16_t)_mm_movemask_epi8(ends) << 16 * part;
    }
    return mask;
}
#else
INLINE uint64_t line_ends(const uint8_t *chunk) {
    uint64_t mask = 0;
    for (int i = 0; i < 64; i++) mask |= (uint64_t)(chunk[i] == '\n' || chunk[i] == '\r') << i;
    return mask;
}
#endif

/* The flips within the 64 bytes at `at`. The text is taken to be followed by line ends. */
INLINE uint64_t flips_at(const uint8_t *text, size_t size, size_t at, uint64_t *after_end) {
    uint64_t ends;
    if (size - at >= 64) {
        ends = line_ends(text + at);
    } else {
        uint8_t padded[64];
        memset(padded, '\n', 64);
        memcpy(padded, text + at, size - at);
        ends = line_ends(padded);
    }
    uint64_t flips = ends ^ (ends << 1 | *after_end);
    *after_end = ends >> 63;
    return flips;
}

/* Counts all the flips, and writes the positions of the first `room`. */
INLINE void find_flips_body(const uint8_t *text, size_t size, uint32_t *out, size_t room,
                            size_t *total) {
    uint64_t after_end = 1;
    size_t found = 0;
    for (size_t at = 0; at <= size; at += 64) {
        uint64_t flips = flips_at(text, size, at, &after_end);
        size_t next = found + (size_t)__builtin_popcountll(flips);
        if (found + 64 <= room) {
            /* Writing eight at a time, used or not, keeps the branch predictable. */
            for (; found < next; found += 8) {
                for (int i = 0; i < 8; i++, flips &= flips - 1)
                    out[found + i] = (uint32_t)at + (uint32_t)__builtin_ctzll(flips | 1ULL << 63);
            }
        } else {
            for (; found < smaller(next, room); found++, flips &= flips - 1)
                out[found] = (uint32_t)at + (uint32_t)__builtin_ctzll(flips);
        }
        found = next;
    }
    *total = found;
}
VECTORISED(find_flips,
           (const uint8_t *text, size_t size, uint32_t *out, size_t room, size_t *total),
           (text, size, out, room, total))

static PyObject *count_lines(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(text);
    if (!PyArg_ParseTuple(args, "y*", &text)) return NULL;
    size_t flips;
    WITHOUT_GIL(text.len / 64, find_flips(text.buf, (size_t)text.len, NULL, 0, &flips));
    return PyLong_FromSize_t(flips / 2);
}

static PyObject *split_lines(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(text);
    VIEW(out);
    if (!PyArg_ParseTuple(args, "y*w*", &text, &out)) return NULL;
    REQUIRE((size_t)text.len <= UINT32_MAX, "text exceeds 4 GiB");
    size_t flips, room = 2 * COUNT(out, Span);
    WITHOUT_GIL(text.len / 16, find_flips(text.buf, (size_t)text.len, out.buf, room, &flips));
    REQUIRE(flips == room, "one span is needed for each line");
    Py_RETURN_NONE;
}

static size_t keep_filled(const uint8_t *text, Span *spans, size_t count) {
    size_t kept = 0;
    for (size_t i = 0; i < count; i++) {
        uint32_t at = spans[i].start;
        while (at < spans[i].end && (text[at] == ' ' || text[at] == '\t')) at++;
        spans[kept] = spans[i];
        kept += at < spans[i].end;
    }
    return kept;
}

static PyObject *drop_blank_lines(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(text);
    VIEW(spans);
    if (!PyArg_ParseTuple(args, "y*w*", &text, &spans)) return NULL;
    size_t kept, count = COUNT(spans, Span);
    REQUIRE(spans_fit(spans.buf, count, (size_t)text.len), "a span lies outside the data");
    WITHOUT_GIL(count / 4, kept = keep_filled(text.buf, spans.buf, count));
    return PyLong_FromSize_t(kept);
}

PyMethodDef lines_functions[] = {
    {"count_lines", count_lines, METH_VARARGS, NULL},
    {"split_lines", split_lines, METH_VARARGS, NULL},
    {"drop_blank_lines", drop_blank_lines, METH_VARARGS, NULL},
    {NULL},
};
