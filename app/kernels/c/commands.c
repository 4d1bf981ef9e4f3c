/* Reads commands of the Redis protocol: arrays of bulk strings, as in "*1\r\n$4\r\nPING\r\n". */
#include "kernel.h"

#define RUN_BYTES (256 * 1024)
#define LENGTH_DIGITS 18
#define NO_LIMIT ((size_t)PY_SSIZE_T_MAX)
#define NOT_COMMANDS "the data is not whole commands"

typedef enum { WHOLE, UNFINISHED, BAD_COUNT, BAD_LENGTH, NO_DOLLAR, NO_END, MANY, LONG } State;
static const char *const STATES[] = {
    "whole", "unfinished", "bad count", "bad length", "no dollar", "no end", "many", "long",
};

typedef struct { const uint8_t *bytes; size_t size; } Text;
typedef struct { Text verb, key; size_t words; } Head;

INLINE Text text_of(const Py_buffer *view) { return (Text){view->buf, (size_t)view->len}; }

/* Reads digits and a CRLF. This and the next two move `at` only if they return WHOLE. */
INLINE State read_length(Text text, size_t *at, size_t *length, State bad) {
    size_t first = *at, end = first, value = 0;
    for (; end < text.size && (uint8_t)(text.bytes[end] - '0') < 10; end++) {
        if (end > first && (value == 0 || end - first == LENGTH_DIGITS)) return bad;
        value = value * 10 + (text.bytes[end] - '0');
    }
    if (end == text.size) return UNFINISHED;
    if (end == first || text.bytes[end] != '\r') return bad;
    if (end + 1 == text.size) return UNFINISHED;
    if (text.bytes[end + 1] != '\n') return bad;
    *at = end + 2, *length = value;
    return WHOLE;
}

/* Reads an array's header. A negative count means no words. */
INLINE State read_count(Text text, size_t *at, size_t most_words, size_t *words) {
    if (*at == text.size) return UNFINISHED;
    if (text.bytes[*at] != '*') return BAD_COUNT;
    size_t next = *at + 1;
    bool negative = next < text.size && text.bytes[next] == '-';
    next += negative;
    State state = read_length(text, &next, words, BAD_COUNT);
    if (state != WHOLE) return state;
    if (negative && *words == 0) return BAD_COUNT;
    if (negative) *words = 0;
    if (*words > most_words) return MANY;
    *at = next;
    return WHOLE;
}

/* Reads a bulk string, which with its CRLF may not reach past `furthest`. */
INLINE State read_word(Text text, size_t *at, size_t furthest, Text *word) {
    if (*at == text.size) return UNFINISHED;
    if (text.bytes[*at] != '$') return NO_DOLLAR;
    size_t start = *at + 1, length;
    State state = read_length(text, &start, &length, BAD_LENGTH);
    if (state != WHOLE) return state;
    size_t end = start + length + 2;
    if (end > furthest) return LONG;
    if (end > text.size) return UNFINISHED;
    if (memcmp(text.bytes + end - 2, "\r\n", 2)) return NO_END;
    *at = end, *word = (Text){text.bytes + start, length};
    return WHOLE;
}

INLINE bool read_command(Text text, size_t *at, size_t most_words, size_t most_bytes, Head *head) {
    size_t next = *at, furthest = next + most_bytes;
    Text word = head->verb = head->key = (Text){text.bytes, 0};
    if (read_count(text, &next, most_words, &head->words) != WHOLE) return false;
    for (size_t i = 0; i < head->words; i++) {
        if (read_word(text, &next, furthest, &word) != WHOLE) return false;
        if (i == 0) head->verb = word;
        if (i == 1) head->key = word;
    }
    *at = next;
    return true;
}

INLINE uint8_t upper(uint8_t byte) { return (uint8_t)(byte - 'a') < 26 ? byte - 32 : byte; }

INLINE bool same_head(const Head *a, const Head *b) {
    if (a->words != b->words || a->verb.size != b->verb.size || a->key.size != b->key.size ||
        memcmp(a->key.bytes, b->key.bytes, a->key.size))
        return false;
    if (!memcmp(a->verb.bytes, b->verb.bytes, a->verb.size)) return true;
    for (size_t i = 0; i < a->verb.size; i++) {
        if (upper(a->verb.bytes[i]) != upper(b->verb.bytes[i])) return false;
    }
    return true;
}

INLINE PyObject *bytes_of(Text text) {
    return PyBytes_FromStringAndSize((const char *)text.bytes, (Py_ssize_t)text.size);
}

INLINE PyObject *new_bytes(size_t size) { return bytes_of((Text){NULL, size}); }

/* Makes a tuple, or a struct sequence if `type` is given, and takes over the parts' references. A
 * part that could not be made is NULL, and then so is the result. */
static PyObject *tuple_of(PyTypeObject *type, Py_ssize_t count, PyObject **parts) {
    bool made = true;
    for (Py_ssize_t i = 0; i < count; i++) made &= parts[i] != NULL;
    PyObject *tuple = !made ? NULL : type ? PyStructSequence_New(type) : PyTuple_New(count);
    for (Py_ssize_t i = 0; i < count; i++) {
        if (tuple) PyTuple_SET_ITEM(tuple, i, parts[i]);
        else Py_XDECREF(parts[i]);
    }
    return tuple;
}

/* Takes over the item's reference, and clears the list on failure. */
static void append(PyObject **list, PyObject *item) {
    if (!item || PyList_Append(*list, item) < 0) Py_CLEAR(*list);
    Py_XDECREF(item);
}

/* The fields are those of Run in ../layout.py. */
static PyStructSequence_Field RUN_FIELDS[] = {
    {"verb"}, {"key"}, {"words"}, {"commands"}, {"data"}, {NULL},
};
static PyStructSequence_Desc RUN = {"app.kernels._native.Run", NULL, RUN_FIELDS, 5};

/* `data` lies within `source`, and if it is all of it, that object is used without a copy. */
static PyObject *new_run(const Head *head, size_t count, Text data, PyObject *source) {
    static PyTypeObject *type;
    if (!type && !(type = PyStructSequence_NewType(&RUN))) return NULL;
    PyObject *verb = new_bytes(head->verb.size);
    for (size_t i = 0; verb && i < head->verb.size; i++)
        PyBytes_AS_STRING(verb)[i] = (char)upper(head->verb.bytes[i]);
    bool is_all = PyBytes_CheckExact(source) && (size_t)PyBytes_GET_SIZE(source) == data.size;
    PyObject *fields[] = {verb, bytes_of(head->key), PyLong_FromSize_t(head->words),
                          PyLong_FromSize_t(count), is_all ? Py_NewRef(source) : bytes_of(data)};
    return tuple_of(type, 5, fields);
}

/* Reads a buffer and then `count` sizes. The functions below are called for each request, and
 * PyArg_ParseTuple would cost as much as their work. */
static bool take_arguments(PyObject *const *args, Py_ssize_t given, Py_buffer *view, int count,
                           size_t *sizes) {
    if (given != count + 1) return PyErr_Format(PyExc_TypeError, "takes %d arguments", count + 1);
    for (int i = 0; i < count; i++) {
        Py_ssize_t size = PyLong_AsSsize_t(args[i + 1]);
        if (size < 0 && !PyErr_Occurred()) PyErr_SetString(PyExc_ValueError, "a size is negative");
        if (size < 0) return false;
        sizes[i] = (size_t)size;
    }
    return PyObject_GetBuffer(args[0], view, PyBUF_SIMPLE) == 0;
}

#define FAST(name) \
    static PyObject *name(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t given)

FAST(scan_commands) {
    VIEW(view);
    size_t sizes[4];
    if (!take_arguments(args, given, &view, 4, sizes)) return NULL;
    size_t at = sizes[0], most_words = sizes[1], most_bytes = sizes[2], only_one = sizes[3];
    Text text = text_of(&view);
    REQUIRE(at <= text.size, "the position lies outside the data");
    PyObject *runs = PyList_New(0);
    Head head, next;
    size_t start = at;
    bool found = read_command(text, &at, most_words, most_bytes, &next);
    while (runs && found) {
        size_t count = 0, end;
        head = next;
        do {
            count++, end = at;
            found = !(only_one && head.words) &&
                    read_command(text, &at, most_words, most_bytes, &next);
        } while (found && at - start <= RUN_BYTES && same_head(&head, &next));
        Text data = {text.bytes + start, end - start};
        if (head.words) append(&runs, new_run(&head, count, data, args[0]));
        start = end;
    }
    return tuple_of(NULL, 2, (PyObject *[]){runs, PyLong_FromSize_t(at)});
}

FAST(follow_command) {
    VIEW(view);
    size_t sizes[4];
    if (!take_arguments(args, given, &view, 4, sizes)) return NULL;
    size_t at = sizes[0], left = sizes[1], most_words = sizes[2], most_bytes = sizes[3];
    Text text = text_of(&view), word;
    REQUIRE(at <= text.size, "the position lies outside the data");
    State state = at ? WHOLE : read_count(text, &at, most_words, &left);
    while (state == WHOLE && left) {
        state = read_word(text, &at, most_bytes, &word);
        left -= state == WHOLE;
    }
    return Py_BuildValue("snn", STATES[state], (Py_ssize_t)at, (Py_ssize_t)(at ? left : 0));
}

FAST(command_words) {
    VIEW(view);
    if (!take_arguments(args, given, &view, 0, NULL)) return NULL;
    Text text = text_of(&view), word;
    PyObject *commands = PyList_New(0);
    for (size_t at = 0, left; commands && at < text.size;) {
        State state = read_count(text, &at, NO_LIMIT, &left);
        PyObject *words = PyList_New(0);
        while (words && state == WHOLE && left--) {
            state = read_word(text, &at, NO_LIMIT, &word);
            if (state == WHOLE) append(&words, bytes_of(word));
        }
        if (words && state != WHOLE) {
            Py_CLEAR(words);
            PyErr_SetString(PyExc_ValueError, NOT_COMMANDS);
        }
        append(&commands, words);
    }
    return commands;
}

INLINE bool read_integer(Text word, int64_t *number) {
    bool negative = word.size && word.bytes[0] == '-';
    size_t digits = word.size - negative;
    if (digits < 1 || digits > 19 || (word.bytes[negative] == '0' && word.size > 1)) return false;
    uint64_t value = 0;
    for (size_t i = negative; i < word.size; i++) {
        if ((uint8_t)(word.bytes[i] - '0') > 9) return false;
        value = value * 10 + (word.bytes[i] - '0');
    }
    if (value > INT64_MAX) return false;
    *number = negative ? -(int64_t)value : (int64_t)value;
    return true;
}

typedef struct { size_t count, size; bool has_weights; char *data, *spans, *weights; } Items;

/* Counts the items, and with `write` stores them too. Returns what is wrong, or NULL. */
INLINE const char *walk_items(Text text, bool weighted, bool write, Items *items) {
    for (size_t at = 0, words; at < text.size;) {
        if (read_count(text, &at, NO_LIMIT, &words) != WHOLE) return NOT_COMMANDS;
        if (weighted && words % 2) return "an item lacks its number";
        for (size_t i = 0; i < words; i++) {
            Text word;
            if (read_word(text, &at, NO_LIMIT, &word) != WHOLE) return NOT_COMMANDS;
            if (i < 2) continue;
            if (weighted && i % 2) {
                int64_t number;
                if (!read_integer(word, &number)) return "a number is not a 64-bit integer";
                items->has_weights |= number != 1;
                if (items->weights) memcpy(items->weights + 8 * (items->count - 1), &number, 8);
                continue;
            }
            if (write) {
                Span span = {(uint32_t)items->size, (uint32_t)(items->size + word.size)};
                memcpy(items->spans + sizeof span * items->count, &span, sizeof span);
                memcpy(items->data + items->size, word.bytes, word.size);
            }
            items->count++, items->size += word.size;
        }
    }
    return NULL;
}

/* The GIL is kept, so that the data cannot change between the two walks. */
FAST(command_items) {
    VIEW(view);
    size_t weighted = 0;
    if (!take_arguments(args, given, &view, 1, &weighted)) return NULL;
    Items found = {0};
    const char *fault = walk_items(text_of(&view), weighted, false, &found);
    REQUIRE(!fault, fault);
    REQUIRE(found.size <= UINT32_MAX, "the items exceed 4 GiB");
    PyObject *data = new_bytes(found.size), *spans = new_bytes(found.count * sizeof(Span));
    PyObject *weights = new_bytes(found.has_weights ? found.count * sizeof(int64_t) : 0);
    if (data && spans && weights) {
        Items out = {.data = PyBytes_AS_STRING(data), .spans = PyBytes_AS_STRING(spans),
                     .weights = found.has_weights ? PyBytes_AS_STRING(weights) : NULL};
        walk_items(text_of(&view), weighted, true, &out);
    }
    return tuple_of(NULL, 3, (PyObject *[]){data, spans, weights});
}

#define ENTRY(name) {#name, (PyCFunction)(void (*)(void))name, METH_FASTCALL, NULL}

PyMethodDef commands_functions[] = {
    ENTRY(scan_commands), ENTRY(follow_command), ENTRY(command_words), ENTRY(command_items), {NULL},
};
