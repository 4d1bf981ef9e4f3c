/* Numbering, sorting and gathering texts, for the labels and keys of groups. */
#include "kernel.h"

#define AHEAD 32 /* texts whose slots are fetched together */
#define CACHED_SLOTS 16384 /* a dictionary with so few stays in the cache, and needs no fetching */

INLINE uint64_t fold(uint64_t a, uint64_t b) {
    uint128_t product = (uint128_t)a * b;
    return (uint64_t)product ^ (uint64_t)(product >> 64);
}

/* Up to 8 bytes as a little-endian word. `readable` bytes follow `text`. */
INLINE uint64_t word_of(const uint8_t *text, size_t length, size_t readable) {
    if (length >= 8) return load64(text);
    if (readable >= 8) return load64(text) & ((1ULL << 8 * length) - 1);
    uint64_t word = 0;
    memcpy(&word, text, length);
    return word;
}

INLINE uint64_t hash_text(const uint8_t *text, size_t length, size_t readable, uint64_t salt) {
    uint64_t hash = fold(length ^ salt, 0x9E3779B97F4A7C15ULL);
    for (size_t at = 0; at < length; at += 8)
        hash = fold(hash ^ word_of(text + at, length - at, readable - at), salt | 1) + hash;
    return fold(hash, 0xD6E8FEB86659FD93ULL);
}

/* A hash table from texts to their numbers. A slot's low bits, under the mask, hold a number plus
 * 1. Its other bits are from the text's hash, so that a search skips other texts without fetching
 * them. */
typedef struct {
    uint32_t *slots, *ends; /* text n ends at ends[n + 1] */
    uint8_t *data;
    size_t mask, most, room, count;
    bool met_bad_span;
} Dictionary;

INLINE bool holds(const Dictionary *d, size_t number, const uint8_t *text, size_t length,
                  size_t readable) {
    size_t start = d->ends[number], end = d->ends[number + 1];
    if (end - start != length || start > end || end > d->room) return false;
    if (length > 8) return memcmp(d->data + start, text, length) == 0;
    return word_of(d->data + start, length, d->room - start) == word_of(text, length, readable);
}

/* From `at`, the first slot that is empty or has the hash's bits. */
INLINE size_t next_slot(const Dictionary *d, size_t at, uint64_t hash) {
    for (size_t tries = 0; tries < d->mask; tries++, at++) {
        uint32_t slot = d->slots[at & d->mask];
        if (!slot || (slot ^ (uint32_t)hash) <= d->mask) break;
    }
    return at & d->mask;
}

/* Fetches the text that each hash most likely stands for. */
INLINE void fetch_texts(const Dictionary *d, const uint64_t *hashes, size_t n) {
    size_t likely[AHEAD];
    for (size_t i = 0; i < n; i++) {
        likely[i] = smaller(d->slots[next_slot(d, hashes[i], hashes[i])] & d->mask, d->count);
        __builtin_prefetch(d->ends + likely[i]);
    }
    for (size_t i = 0; i < n; i++)
        __builtin_prefetch(d->data + smaller(d->ends[likely[i] - !!likely[i]], d->room));
}

/* Spans are checked as they are reached, since the call is made again after each growth. */
static size_t number_all(Dictionary *d, const uint8_t *data, size_t size, const Span *spans,
                         size_t count, uint32_t *out, bool may_add, uint64_t salt) {
    for (size_t done = 0; done < count; done += AHEAD) {
        uint64_t hashes[AHEAD];
        size_t n = smaller(AHEAD, count - done);
        for (size_t i = 0; i < n; i++) {
            Span span = spans[done + i];
            if (span.start > span.end || span.end > size) {
                d->met_bad_span = true;
                return done;
            }
            hashes[i] = hash_text(data + span.start, span.end - span.start, size - span.start, salt);
            __builtin_prefetch(d->slots + (hashes[i] & d->mask));
        }
        if (d->mask >= CACHED_SLOTS) fetch_texts(d, hashes, n);
        for (size_t i = 0; i < n; i++) {
            Span span = spans[done + i];
            const uint8_t *text = data + span.start;
            size_t length = span.end - span.start, held, tries = 0;
            size_t at = next_slot(d, hashes[i], hashes[i]);
            while ((held = d->slots[at] & d->mask) &&
                   !(held <= d->count && holds(d, held - 1, text, length, size - span.start))) {
                if (tries++ > d->mask) return done + i;
                at = next_slot(d, at + 1, hashes[i]);
            }
            if (!held && may_add) {
                size_t start = d->ends[d->count];
                if (d->count == d->most || start + length > d->room) return done + i;
                memcpy(d->data + start, text, length);
                held = ++d->count;
                d->slots[at] = (uint32_t)((hashes[i] & ~d->mask) | held);
                d->ends[held] = (uint32_t)(start + length);
            }
            out[done + i] = (uint32_t)held - 1;
        }
    }
    return count;
}

static PyObject *number_texts(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_ssize_t held;
    int may_add;
    unsigned long long salt;
    VIEW(slots);
    VIEW(ends);
    VIEW(stored);
    VIEW(data);
    VIEW(spans);
    VIEW(out);
    if (!PyArg_ParseTuple(args, "w*w*w*ny*y*w*pK", &slots, &ends, &stored, &held, &data, &spans,
                          &out, &may_add, &salt))
        return NULL;
    size_t size = COUNT(slots, uint32_t), count = COUNT(spans, Span), done;
    REQUIRE(size && !(size & (size - 1)), "the slots must number a power of two");
    REQUIRE(0 <= held && (size_t)held < COUNT(ends, uint32_t), "the count is past the ends");
    REQUIRE(COUNT(ends, uint32_t) <= size, "there are too few slots for the texts");
    REQUIRE(stored.len <= UINT32_MAX, "the texts must take under 4 GiB");
    REQUIRE(COUNT(out, uint32_t) == count, "one number is needed for each text");
    Dictionary d = {slots.buf, ends.buf, stored.buf, size - 1, COUNT(ends, uint32_t) - 1,
                    (size_t)stored.len, (size_t)held, false};
    WITHOUT_GIL(count, done = number_all(&d, data.buf, (size_t)data.len, spans.buf, count, out.buf,
                                         may_add, salt));
    REQUIRE(!d.met_bad_span, "a span lies outside the data");
    return Py_BuildValue("nn", (Py_ssize_t)done, (Py_ssize_t)d.count);
}

static PyObject *gather_spans(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_ssize_t width;
    VIEW(data);
    VIEW(spans);
    if (!PyArg_ParseTuple(args, "y*y*n", &data, &spans, &width)) return NULL;
    size_t count = COUNT(spans, Span), total = 0;
    const Span *each = spans.buf;
    REQUIRE(width > 0 && spans_fit(each, count, (size_t)(data.len / width)),
            "a span lies outside the data");
    for (size_t i = 0; i < count; i++) total += each[i].end - each[i].start;
    REQUIRE(total <= UINT32_MAX, "the spans together pass 2^32");
    PyObject *bytes = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)total * width);
    if (!bytes) return NULL;
    char *next = PyBytes_AS_STRING(bytes);
    for (size_t i = 0; i < count; i++) {
        size_t length = (each[i].end - each[i].start) * (size_t)width;
        memcpy(next, (const char *)data.buf + each[i].start * (size_t)width, length);
        next += length;
    }
    return bytes;
}

static PyObject *text_words(PyObject *Py_UNUSED(module), PyObject *args) {
    unsigned int skipped;
    VIEW(data);
    VIEW(spans);
    VIEW(out);
    if (!PyArg_ParseTuple(args, "y*y*Iw*", &data, &spans, &skipped, &out)) return NULL;
    size_t count = COUNT(spans, Span);
    REQUIRE(COUNT(out, uint64_t) == count, "one word is needed for each text");
    REQUIRE(spans_fit(spans.buf, count, (size_t)data.len), "a span lies outside the data");
    for (size_t i = 0; i < count; i++) {
        Span span = ((const Span *)spans.buf)[i];
        size_t start = smaller((size_t)span.start + skipped, span.end), left = span.end - start;
        uint64_t word = word_of((const uint8_t *)data.buf + start, smaller(left, 7), data.len - start);
        ((uint64_t *)out.buf)[i] = __builtin_bswap64(word) | smaller(left, 8);
    }
    Py_RETURN_NONE;
}

static PyObject *decode_texts(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(data);
    VIEW(spans);
    if (!PyArg_ParseTuple(args, "y*y*", &data, &spans)) return NULL;
    size_t count = COUNT(spans, Span);
    REQUIRE(spans_fit(spans.buf, count, (size_t)data.len), "a span lies outside the data");
    PyObject *list = PyList_New((Py_ssize_t)count);
    for (size_t i = 0; list && i < count; i++) {
        Span span = ((const Span *)spans.buf)[i];
        const char *start = (const char *)data.buf + span.start;
        Span later = ((const Span *)spans.buf)[smaller(i + AHEAD, count - 1)];
        __builtin_prefetch((const char *)data.buf + later.start);
        PyObject *text = PyUnicode_DecodeUTF8(start, span.end - span.start, NULL);
        if (!text && PyErr_ExceptionMatches(PyExc_UnicodeDecodeError)) {
            PyErr_Clear();
            text = PyBytes_FromStringAndSize(start, span.end - span.start);
        }
        if (text) PyList_SET_ITEM(list, (Py_ssize_t)i, text);
        else Py_CLEAR(list);
    }
    return list;
}

PyMethodDef texts_functions[] = {
    {"number_texts", number_texts, METH_VARARGS, NULL},
    {"gather_spans", gather_spans, METH_VARARGS, NULL},
    {"text_words", text_words, METH_VARARGS, NULL},
    {"decode_texts", decode_texts, METH_VARARGS, NULL},
    {NULL},
};
