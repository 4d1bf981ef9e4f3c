/* Splits spans of a text, such as a log's lines, into fields. */
#include "kernel.h"

#ifdef __SSE2__
#include <emmintrin.h>
#endif

#define BLANKS (-1)
#define UNCLOSED SIZE_MAX
#define LONGEST_SHAPE 256

typedef struct {
    const uint8_t *text;
    size_t size, most;
    uint8_t a, b; /* the separators */
    bool runs, quoted;
} Splitter;

/* A bit for each of the 64 bytes from `at` that is `a` or `b`. */
INLINE uint64_t marks_at(const Splitter *s, size_t at, uint8_t a, uint8_t b) {
    uint64_t marks = 0;
#ifdef __SSE2__
    if (at + 64 <= s->size) {
        for (int part = 0; part < 64; part += 16) {
            __m128i bytes = _mm_loadu_si128((const __m128i *)(s->text + at + part));
            __m128i found = _mm_or_si128(_mm_cmpeq_epi8(bytes, _mm_set1_epi8((char)a)),
                                         _mm_cmpeq_epi8(bytes, _mm_set1_epi8((char)b)));
            marks |= (uint64_t)(uint16_t)_mm_movemask_epi8(found) << part;
        }
        return marks;
    }
#endif
    for (size_t i = 0; i < 64 && at + i < s->size; i++)
        marks |= (uint64_t)(s->text[at + i] == a || s->text[at + i] == b) << i;
    return marks;
}

/* The first of three bytes in [at, end), or `end`. */
INLINE size_t find_any(const Splitter *s, size_t at, size_t end, uint8_t a, uint8_t b, uint8_t c) {
#ifdef __SSE2__
    for (; at < end && at + 16 <= s->size; at += 16) {
        __m128i bytes = _mm_loadu_si128((const __m128i *)(s->text + at));
        int found = _mm_movemask_epi8(
            _mm_or_si128(_mm_or_si128(_mm_cmpeq_epi8(bytes, _mm_set1_epi8((char)a)),
                                      _mm_cmpeq_epi8(bytes, _mm_set1_epi8((char)b))),
                         _mm_cmpeq_epi8(bytes, _mm_set1_epi8((char)c))));
        if (found) return smaller(at + (size_t)__builtin_ctz((unsigned)found), end);
    }
#endif
    while (at < end && s->text[at] != a && s->text[at] != b && s->text[at] != c) at++;
    return smaller(at, end);
}

INLINE size_t past_quote(const Splitter *s, size_t at, size_t end) {
    while ((at = find_any(s, at, end, '"', '\\', '\\')) < end) {
        if (s->text[at] == '"') return at + 1;
        at += 2;
    }
    return UNCLOSED;
}

INLINE size_t quoted_end(const Splitter *s, size_t start, size_t end) {
    uint8_t a = s->a, b = s->b;
    size_t at = start, may_open = start;
    while ((at = find_any(s, at, end, a, b, '"')) < end && s->text[at] == '"') {
        if (at != may_open && s->text[at - 1] != '=') at++;
        else if ((at = may_open = past_quote(s, at + 1, end)) == UNCLOSED) break;
    }
    return at;
}

/* This and split_plain write up to `most` of one span's fields, and return how many. */
INLINE size_t split_quoted(const Splitter *s, size_t at, size_t end, Span *out, size_t most) {
    size_t taken = 0;
    while (taken < most && at <= end) {
        if (s->runs) {
            while (at < end && (s->text[at] == s->a || s->text[at] == s->b)) at++;
            if (at == end) break;
        }
        size_t stop = quoted_end(s, at, end);
        if (stop == UNCLOSED) break;
        out[taken++] = (Span){(uint32_t)at, (uint32_t)stop};
        at = stop + 1;
    }
    return taken;
}

INLINE size_t split_plain(const Splitter *s, size_t start, size_t end, Span *out, size_t most) {
    size_t taken = 0;
    for (size_t at = start; at < end && taken < most; at += 64) {
        uint64_t marks = marks_at(s, at, s->a, s->b);
        if (end - at < 64) marks &= (1ULL << (end - at)) - 1;
        for (; marks && taken < most; marks &= marks - 1) {
            size_t stop = at + (size_t)__builtin_ctzll(marks);
            if (stop > start || !s->runs) out[taken++] = (Span){(uint32_t)start, (uint32_t)stop};
            start = stop + 1;
        }
    }
    if (taken < most && (end > start || !s->runs))
        out[taken++] = (Span){(uint32_t)start, (uint32_t)end};
    return taken;
}

static void split_all(Splitter s, const Span *spans, size_t count, Span *out, size_t room,
                      int64_t *firsts) {
    size_t found = 0;
    for (size_t i = 0; i < count; i++) {
        size_t most = smaller(s.most, room - found);
        firsts[i] = (int64_t)found;
        if (s.quoted) found += split_quoted(&s, spans[i].start, spans[i].end, out + found, most);
        else found += split_plain(&s, spans[i].start, spans[i].end, out + found, most);
    }
    firsts[count] = (int64_t)found;
}

static PyObject *split_fields(PyObject *Py_UNUSED(module), PyObject *args) {
    int separator, quoted;
    Py_ssize_t most;
    VIEW(text);
    VIEW(spans);
    VIEW(out);
    VIEW(firsts);
    if (!PyArg_ParseTuple(args, "y*y*ipnw*w*", &text, &spans, &separator, &quoted, &most, &out,
                          &firsts))
        return NULL;
    size_t count = COUNT(spans, Span);
    REQUIRE(separator >= BLANKS && separator <= UINT8_MAX && most >= 0,
            "the separator or the number of fields is out of range");
    REQUIRE(!quoted || (separator != '"' && separator != '='), "the separator is part of quoting");
    REQUIRE(COUNT(firsts, int64_t) == count + 1, "one place is needed for each span, and one more");
    REQUIRE(spans_fit(spans.buf, count, (size_t)text.len), "a span lies outside the data");
    bool runs = separator == BLANKS;
    uint8_t a = runs ? ' ' : (uint8_t)separator, b = runs ? '\t' : a;
    Splitter splitter = {text.buf, (size_t)text.len, (size_t)most, a, b, runs, quoted};
    size_t room = COUNT(out, Span);
    WITHOUT_GIL(text.len / 256, split_all(splitter, spans.buf, count, out.buf, room, firsts.buf));
    REQUIRE((size_t)((int64_t *)firsts.buf)[count] < room,
            "one span is needed for each field, and one more");
    Py_RETURN_NONE;
}

/* A piece of a shape: up to 8 bytes that must be there, and then perhaps a field. */
typedef struct {
    uint64_t bytes, mask;
    uint8_t length, stop; /* the field runs to `stop` */
    bool has_field;
} Step;

static size_t steps_of(const uint8_t *shape, size_t size, Step *steps) {
    size_t count = 0;
    for (size_t i = 0; i < size;) {
        Step step = {0};
        for (; i < size && shape[i] && step.length < 8; i++, step.length++) {
            step.bytes |= (uint64_t)shape[i] << 8 * step.length;
            step.mask = step.mask << 8 | 0xFF;
        }
        step.has_field = i < size && !shape[i];
        i += step.has_field;
        step.stop = i < size ? shape[i] : ' ';
        steps[count++] = step;
    }
    return count;
}

/* The 8 bytes at `at`, with zeros for any that lie past the text's end. */
INLINE uint64_t word_at(const Splitter *s, size_t at) {
    if (at + 8 <= s->size) return load64(s->text + at);
    uint64_t word = 0;
    memcpy(&word, s->text + at, s->size - at);
    return word;
}

/* Writes one span's fields `stride` apart, and returns whether it has the shape. */
INLINE bool match_one(const Splitter *s, size_t at, size_t end, const Step *step, const Step *past,
                      Span *out, size_t stride) {
    for (; step < past; step++) {
        if ((word_at(s, at) & step->mask) != step->bytes || (at += step->length) > end) return false;
        if (!step->has_field) continue;
        size_t stop = find_any(s, at, end, step->stop, '"', '\\');
        if (stop == at || s->text[at] <= ' ') return false;
        *out = (Span){(uint32_t)at, (uint32_t)stop};
        out += stride;
        at = stop;
    }
    return at == end || s->text[at] == ' ';
}

INLINE void match_all_body(Splitter s, const Span *spans, size_t count, const uint8_t *shape,
                           size_t size, Span *out, size_t fields) {
    Step steps[LONGEST_SHAPE], *past = steps + steps_of(shape, size, steps);
    for (size_t i = 0; i < count; i++) {
        if (match_one(&s, spans[i].start, spans[i].end, steps, past, out + i, count)) continue;
        for (size_t field = 0; field < fields; field++) out[field * count + i] = (Span){0, 0};
    }
}
VECTORISED(match_all,
           (Splitter s, const Span *spans, size_t count, const uint8_t *shape, size_t size,
            Span *out, size_t fields),
           (s, spans, count, shape, size, out, fields))

static PyObject *match_fields(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(text);
    VIEW(spans);
    VIEW(shape);
    VIEW(out);
    if (!PyArg_ParseTuple(args, "y*y*y*w*", &text, &spans, &shape, &out)) return NULL;
    size_t count = COUNT(spans, Span), size = (size_t)shape.len, fields = 0;
    REQUIRE(size <= LONGEST_SHAPE, "a shape has at most 256 bytes");
    for (size_t i = 0; i < size; i++) fields += !((const uint8_t *)shape.buf)[i];
    REQUIRE(COUNT(out, Span) == fields * count, "one span is needed for each field");
    REQUIRE(spans_fit(spans.buf, count, (size_t)text.len), "a span lies outside the data");
    Splitter splitter = {.text = text.buf, .size = (size_t)text.len};
    WITHOUT_GIL(count, match_all(splitter, spans.buf, count, shape.buf, size, out.buf, fields));
    Py_RETURN_NONE;
}

PyMethodDef fields_functions[] = {
    {"match_fields", match_fields, METH_VARARGS, NULL},
    {"split_fields", split_fields, METH_VARARGS, NULL},
    {NULL},
};
