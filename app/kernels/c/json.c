/* Finds values in JSON without decoding them, so that numbers stay as they are written.
 * A scanner returns the place just past what it read, or NULL if that is not valid. */
#include "kernel.h"

#ifdef __SSE2__
#include <emmintrin.h>
#endif

#define DEEPEST 256
#define EACH_BYTE(byte) (0x0101010101010101ULL * (byte))

typedef const uint8_t *Place;

INLINE bool is_space(uint8_t c) { return c <= ' ' && (c == ' ' || c == '\n' || c == '\t' || c == '\r'); }
INLINE bool is_at(Place p, Place end, uint8_t c) { return p < end && *p == c; }

INLINE Place past_spaces(Place p, Place end) {
    while (p < end && is_space(*p)) p++;
    return p;
}

INLINE Place past_word(Place p, Place end, const char *word) {
    size_t length = strlen(word);
    return (size_t)(end - p) >= length && !memcmp(p, word, length) ? p + length : NULL;
}

INLINE Place past_digits(Place p, Place end) {
    Place first = p;
    while (p < end && (uint8_t)(*p - '0') < 10) p++;
    return p > first ? p : NULL;
}

INLINE Place past_number(Place p, Place end) {
    p += *p == '-';
    if (is_at(p, end, 'I')) return past_word(p, end, "Infinity");
    p = is_at(p, end, '0') ? p + 1 : past_digits(p, end);
    if (p && is_at(p, end, '.')) p = past_digits(p + 1, end);
    if (p && p < end && (*p | 32) == 'e')
        p = past_digits(p + 1 + (is_at(p + 1, end, '+') || is_at(p + 1, end, '-')), end);
    return p;
}

/* The next quote, backslash or control character, or else `end`. */
INLINE Place next_special(Place p, Place end) {
#ifdef __SSE2__
    for (; end - p >= 16; p += 16) {
        __m128i bytes = _mm_loadu_si128((const __m128i *)p);
        __m128i moved = _mm_xor_si128(bytes, _mm_set1_epi8(2)); /* explained below */
        __m128i low = _mm_cmpeq_epi8(_mm_min_epu8(moved, _mm_set1_epi8(0x20)), moved);
        int found = _mm_movemask_epi8(_mm_or_si128(low, _mm_cmpeq_epi8(bytes, _mm_set1_epi8('\\'))));
        if (found) return p + __builtin_ctz((unsigned)found);
    }
#endif
    for (; end - p >= 8; p += 8) {
        uint64_t word = load64(p);
        /* The xor moves the quote to 0x20, just above the control characters. */
        uint64_t low = (word ^ EACH_BYTE(2)) - EACH_BYTE(0x21);
        uint64_t found = (low | ((word ^ EACH_BYTE('\\')) - EACH_BYTE(1))) & ~word & EACH_BYTE(0x80);
        if (found) return p + __builtin_ctzll(found) / 8;
    }
    while (p < end && *p >= ' ' && *p != '"' && *p != '\\') p++;
    return p;
}

/* The code of a \uXXXX, or -1. */
static int32_t code_at(Place p, Place end) {
    if (end - p < 6 || p[0] != '\\' || p[1] != 'u') return -1;
    int32_t code = 0;
    for (int i = 2; i < 6; i++) {
        uint8_t digit = p[i] - '0', letter = (p[i] | 32) - 'a';
        if (digit > 9 && letter > 5) return -1;
        code = code << 4 | (digit < 10 ? digit : letter + 10);
    }
    return code;
}

static Place past_escape(Place p, Place end, int32_t *code) {
    static const char LETTERS[] = "\"\\/bfnrt", MEANINGS[] = "\"\\/\b\f\n\r\t";
    const char *letter = end - p > 1 ? memchr(LETTERS, p[1], sizeof LETTERS - 1) : NULL;
    if (letter) return *code = MEANINGS[letter - LETTERS], p + 2;
    if ((*code = code_at(p, end)) < 0) return NULL;
    int32_t low = (*code & ~0x3FF) == 0xD800 ? code_at(p + 6, end) : 0;
    if ((low & ~0x3FF) != 0xDC00) return p + 6;
    *code = 0x10000 + ((*code & 0x3FF) << 10 | (low & 0x3FF));
    return p + 12;
}

INLINE Place past_string(Place p, Place end, bool *has_escapes) {
    int32_t code;
    for (p++; p && (p = next_special(p, end)) < end && *p >= ' '; p = past_escape(p, end, &code)) {
        if (*p == '"') return p + 1;
        *has_escapes = true;
    }
    return NULL;
}

/* Writes what a string's inside stands for, which is never longer. Returns its kind. */
static uint8_t unescape(Place p, Place end, uint8_t **next) {
    uint8_t *out = *next, kind = '"';
    while (p < end) {
        int32_t code;
        if (*p != '\\') {
            *out++ = *p++;
        } else if (!(p = past_escape(p, end, &code))) {
            return '!';
        } else if (code < 0x80 || (code & ~0x7F) == 0xDC80) {
            if (code >= 0x80) kind = 'b';
            *out++ = (uint8_t)code;
        } else if ((code & ~0x7FF) == 0xD800) {
            return '!';
        } else {
            int more = code < 0x800 ? 1 : code < 0x10000 ? 2 : 3;
            *out++ = (uint8_t)(0xFF80 >> more | code >> 6 * more);
            while (more--) *out++ = 0x80 | (code >> 6 * more & 0x3F);
        }
    }
    *next = out;
    return kind;
}

typedef struct {
    Place data, names;
    const Span *name_spans;
    size_t name_count, rows;
    Span *found;      /* this row's span for the first name */
    uint8_t *scratch; /* with room for the longest name, however it is escaped */
    size_t room;
} Search;

/* Notes the value's span if the field's name is one of those that are wanted. */
INLINE void offer(const Search *s, Place name, size_t length, bool has_escapes, Span value) {
    if (has_escapes) {
        uint8_t *next = s->scratch;
        if (length > s->room || unescape(name, name + length, &next) == '!') return;
        name = s->scratch, length = (size_t)(next - name);
    }
    for (size_t i = 0; i < s->name_count; i++) {
        Place wanted = s->names + s->name_spans[i].start;
        if (s->name_spans[i].end - s->name_spans[i].start != length) continue;
        size_t same = 0;
        while (same < length && wanted[same] == name[same]) same++;
        if (same == length) s->found[i * s->rows] = value;
    }
}

static Place past_array(Place p, Place end, int depth);
static Place past_inner_object(Place p, Place end, int depth);

INLINE Place past_value(Place p, Place end, int depth) {
    bool has_escapes;
    if (p == end) return NULL;
    if (*p == '"') return past_string(p, end, &has_escapes);
    if (*p <= '9' || *p == 'I') return past_number(p, end);
    switch (*p) {
    case '{': return depth < DEEPEST ? past_inner_object(p, end, depth + 1) : NULL;
    case '[': return depth < DEEPEST ? past_array(p, end, depth + 1) : NULL;
    case 't': return past_word(p, end, "true");
    case 'f': return past_word(p, end, "false");
    case 'n': return past_word(p, end, "null");
    default: return past_word(p, end, "NaN");
    }
}

INLINE Place past_object(Place p, Place end, int depth, const Search *s) {
    if (is_at(p = past_spaces(p + 1, end), end, '}')) return p + 1;
    for (;; p = past_spaces(p + 1, end)) {
        bool has_escapes = false;
        Place name = p, name_end = is_at(p, end, '"') ? past_string(p, end, &has_escapes) : NULL;
        if (!name_end || !is_at(p = past_spaces(name_end, end), end, ':')) return NULL;
        Place value = past_spaces(p + 1, end);
        if (!(p = past_value(value, end, depth))) return NULL;
        if (s) {
            Span span = {(uint32_t)(value - s->data), (uint32_t)(p - s->data)};
            offer(s, name + 1, (size_t)(name_end - name) - 2, has_escapes, span);
        }
        if (!is_at(p = past_spaces(p, end), end, ',')) return is_at(p, end, '}') ? p + 1 : NULL;
    }
}

static Place past_inner_object(Place p, Place end, int depth) {
    return past_object(p, end, depth, NULL);
}

static Place past_array(Place p, Place end, int depth) {
    if (is_at(p = past_spaces(p + 1, end), end, ']')) return p + 1;
    for (; (p = past_value(p, end, depth)); p = past_spaces(p + 1, end))
        if (!is_at(p = past_spaces(p, end), end, ',')) return is_at(p, end, ']') ? p + 1 : NULL;
    return NULL;
}

static void search_all(Search s, Span *spans, uint8_t *kinds, int deepest) {
    int depth = DEEPEST - deepest; /* Starting deeper leaves only so many levels. */
    for (size_t row = 0; row < s.rows; row++, s.found++) {
        Place p = s.data + spans[row].start, end = s.data + spans[row].end;
        Place marked = past_word(p, end, "\xEF\xBB\xBF"), past = NULL;
        p = past_spaces(marked ? marked : p, end);
        if (p < end) past = *p == '{' ? past_object(p, end, depth + 1, &s) : past_value(p, end, depth);
        if (past && past_spaces(past, end) == end) {
            kinds[row] = *p;
            spans[row] = (Span){(uint32_t)(p - s.data), (uint32_t)(past - s.data)};
            continue;
        }
        kinds[row] = p == end ? 0 : '!';
        for (size_t i = 0; i < s.name_count; i++) s.found[i * s.rows] = (Span){0, 0};
    }
}

static PyObject *json_fields(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(data);
    VIEW(spans);
    VIEW(names);
    VIEW(name_spans);
    VIEW(found);
    VIEW(kinds);
    int deepest = DEEPEST;
    if (!PyArg_ParseTuple(args, "y*w*y*y*w*w*|i", &data, &spans, &names, &name_spans, &found, &kinds,
                          &deepest))
        return NULL;
    REQUIRE(0 < deepest && deepest <= DEEPEST, "the depth is out of range");
    size_t rows = COUNT(spans, Span), count = COUNT(name_spans, Span), room = 6 * (size_t)names.len;
    REQUIRE(spans_fit(spans.buf, rows, (size_t)data.len), "a span lies outside the data");
    REQUIRE(spans_fit(name_spans.buf, count, (size_t)names.len), "a span lies outside the names");
    REQUIRE((size_t)kinds.len == rows, "one kind is needed for each value");
    REQUIRE(COUNT(found, Span) == (uint128_t)rows * count, "each name and value needs a span");
    Search s = {data.buf, names.buf, name_spans.buf, count, rows, found.buf, PyMem_Malloc(room), room};
    if (!s.scratch) return PyErr_NoMemory();
    WITHOUT_GIL(data.len / 64, (memset(found.buf, 0, (size_t)found.len), search_all(s, spans.buf, kinds.buf, deepest)));
    PyMem_Free(s.scratch);
    Py_RETURN_NONE;
}

/* Skips one value by its quotes and brackets alone, without checking it. Returns NULL if no value
 * starts here, or if it may go on past `end`. */
static Place past_item(Place p, Place end) {
    if (!memchr("\"{[", *p, 3)) {
        Place first = p;
        while (p < end && !is_space(*p) && !memchr(",:\"{}[]", *p, 7)) p++;
        return first < p && p < end ? p : NULL;
    }
    for (size_t depth = 0; p < end; p++) {
        if (*p == '"') {
            for (p++; (p = next_special(p, end)) < end && *p != '"'; p++)
                p += *p == '\\' && end - p > 1;
            if (p == end) return NULL;
        }
        depth += ((*p | 32) == '{') - ((*p | 32) == '}');
        if (!depth) return p + 1;
    }
    return NULL;
}

static PyObject *json_items(PyObject *Py_UNUSED(module), PyObject *args) {
    int has_commas;
    VIEW(data);
    VIEW(spans);
    VIEW(counts);
    VIEW(items);
    if (!PyArg_ParseTuple(args, "y*y*pw*w*", &data, &spans, &has_commas, &counts, &items))
        return NULL;
    size_t rows = COUNT(spans, Span), total = 0;
    REQUIRE(spans_fit(spans.buf, rows, (size_t)data.len), "a span lies outside the data");
    REQUIRE(COUNT(counts, uint32_t) == rows, "one count is needed for each span");
    Place base = data.buf;
    for (size_t row = 0; row < rows; row++) {
        Span span = ((const Span *)spans.buf)[row];
        Place p = base + span.start, end = base + span.end, past;
        size_t before = total;
        while (total < COUNT(items, Span) && (p = past_spaces(p, end)) < end &&
               (past = past_item(p, end))) {
            ((Span *)items.buf)[total++] = (Span){(uint32_t)(p - base), (uint32_t)(past - base)};
            p = past_spaces(past, end);
            if (has_commas && !is_at(p, end, ',')) break;
            p += has_commas;
        }
        ((uint32_t *)counts.buf)[row] = (uint32_t)(total - before);
    }
    return PyLong_FromSize_t(total);
}

/* Writes a value's text and returns its kind. It may read past `end`, up to `limit`, because a
 * search that had to stop at `end` would go a byte at a time. */
INLINE uint8_t write_text(Place p, Place end, Place limit, uint8_t **next) {
    if (p == end) return 0;
    uint8_t kind = *p;
    if (kind == 'n' || kind == '{' || kind == '[') return kind;
    if (kind == 'N' || end[-1] == 'y') return 'N';
    if (kind == '"' && end - p > 1) {
        p++, end--;
        if (next_special(p, limit - end > 16 ? end + 16 : limit) < end) return unescape(p, end, next);
    }
    memcpy(*next, p, (size_t)(end - p));
    *next += end - p;
    return '"';
}

static PyObject *json_texts(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(data);
    VIEW(spans);
    VIEW(offsets);
    VIEW(kinds);
    if (!PyArg_ParseTuple(args, "y*y*w*w*", &data, &spans, &offsets, &kinds)) return NULL;
    size_t count = COUNT(spans, Span), most = 0;
    const Span *each = spans.buf;
    REQUIRE(spans_fit(each, count, (size_t)data.len), "a span lies outside the data");
    REQUIRE(COUNT(offsets, int32_t) == count + 1, "one more offset than values is needed");
    REQUIRE((size_t)kinds.len == count, "one kind is needed for each value");
    for (size_t i = 0; i < count; i++) most += each[i].end - each[i].start;
    REQUIRE(most <= INT32_MAX, "the spans together pass 2^31");
    PyObject *bytes = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)most);
    if (!bytes) return NULL;
    uint8_t *first = (uint8_t *)PyBytes_AS_STRING(bytes), *next = first;
    int32_t *ends = offsets.buf;
    *ends++ = 0;
    for (size_t i = 0; i < count; i++) {
        Place base = data.buf, start = base + each[i].start, end = base + each[i].end;
        ((uint8_t *)kinds.buf)[i] = write_text(start, end, base + data.len, &next);
        ends[i] = (int32_t)(next - first);
    }
    return _PyBytes_Resize(&bytes, next - first) ? NULL : bytes;
}

PyMethodDef json_functions[] = {
    {"json_fields", json_fields, METH_VARARGS, NULL},
    {"json_items", json_items, METH_VARARGS, NULL},
    {"json_texts", json_texts, METH_VARARGS, NULL},
    {NULL},
};
