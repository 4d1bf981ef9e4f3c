/* The sorted lists of many small groups, which lie together in one array of codes. */
#include "kernel.h"

#define AHEAD 16
enum { COUNTED, PASSED, FIRST, LAST, FULL };

typedef struct { uint32_t start, count; } Head;

typedef struct {
    Head *heads;
    char *codes;
    int64_t *weights;
    size_t groups, size, used, most;
    int64_t room, entry_bytes;
    const char *problem;
    bool overflowed;
} Lists;

typedef struct {
    const uint32_t *groups, *extra_bytes;
    const char *codes, *weights;
    uint8_t *effects;
    size_t count;
} Rows;

/* A list has room for its length, rounded up to three significant bits. */
INLINE size_t capacity_of(size_t count) {
    if (count <= 8) return count;
    size_t step = (size_t)1 << (61 - __builtin_clzll(count));
    return (count + step - 1) & ~(step - 1);
}

INLINE uint64_t code_at(const char *codes, size_t index, size_t width) {
    uint64_t code = 0;
    memcpy(&code, codes + index * width, width);
    return code;
}

INLINE void move(Lists *l, size_t to, size_t from, size_t count, size_t width) {
    memmove(l->codes + to * width, l->codes + from * width, count * width);
    if (l->weights) memmove(l->weights + to, l->weights + from, count * sizeof(int64_t));
}

/* Make room for one more entry, at the array's end if need be. */
INLINE bool widen(Lists *l, Head *head, size_t width) {
    if (head->count < capacity_of(head->count)) return true;
    size_t start = (size_t)head->start + head->count == l->used ? head->start : l->used;
    size_t end = start + capacity_of(head->count + 1);
    if (end > l->size) return false;
    if (start != head->start) move(l, start, head->start, head->count, width);
    head->start = (uint32_t)start;
    l->used = end;
    return true;
}

/* The first place whose code is not less. The loads of a step do not wait for each other, as
 * those of a binary search would. */
INLINE size_t place_of(const char *codes, size_t at, size_t count, uint64_t code, size_t width) {
    while (count > 8) {
        size_t step = count / 8, passed = 0;
        for (size_t i = 1; i < 8; i++) passed += code_at(codes, at + i * step - 1, width) < code;
        at += passed * step;
        count = passed == 7 ? count - 7 * step : step;
    }
    size_t passed = 0;
    for (size_t i = 0; i < count; i++) passed += code_at(codes, at + i, width) < code;
    return at + passed;
}

INLINE void fetch_list(const Lists *l, Head head, size_t width) {
    if (head.count > l->most || (size_t)head.start + head.count > l->size) return;
    for (size_t part = 0; part < 3; part++) {
        size_t at = head.start + head.count * part / 2;
        __builtin_prefetch(l->codes + at * width);
        if (l->weights) __builtin_prefetch(l->weights + at);
    }
}

INLINE size_t add_rows(Lists *l, Rows rows, size_t width) {
    for (size_t i = 0; i < rows.count; i++) {
        if (i + 2 * AHEAD < rows.count) {
            __builtin_prefetch(l->heads + smaller(rows.groups[i + 2 * AHEAD], l->groups));
            if (rows.groups[i + AHEAD] != rows.groups[i + AHEAD - 1])
                fetch_list(l, l->heads[smaller(rows.groups[i + AHEAD], l->groups - 1)], width);
        }
        rows.effects[i] = PASSED;
        if (rows.groups[i] >= l->groups) continue;
        Head *head = l->heads + rows.groups[i];
        size_t count = head->count, at = head->start;
        if (count >= l->most) rows.effects[i] = FULL;
        if (count > l->most) continue;
        if (at + capacity_of(count) > l->used) {
            l->problem = "a list lies outside the codes";
            return i;
        }
        uint64_t code = code_at(rows.codes, i, width);
        at = place_of(l->codes, at, count, code, width);
        size_t before = at - head->start, after = count - before;
        int64_t weight = rows.weights ? (int64_t)load64(rows.weights + 8 * i) : 1;
        int64_t bytes = l->entry_bytes + (rows.extra_bytes ? rows.extra_bytes[i] : 0);
        if (after && code_at(l->codes, at, width) == code) {
            rows.effects[i] = COUNTED;
            if (!l->weights) continue;
            if (__builtin_add_overflow(l->weights[at], weight, &weight) || weight == INT64_MIN) {
                l->overflowed = true;
                return i;
            }
            if ((l->weights[at] = weight)) continue;
            move(l, at, at + 1, after - 1, width);
            l->room += bytes;
            if (!--head->count) rows.effects[i] = LAST;
        } else if (count < l->most && bytes <= l->room) {
            if (!widen(l, head, width)) return i;
            at = head->start + before;
            if (after) move(l, at + 1, at, after, width);
            memcpy(l->codes + at * width, &code, width);
            if (l->weights) l->weights[at] = weight;
            l->room -= bytes;
            rows.effects[i] = head->count++ ? COUNTED : FIRST;
        }
    }
    return rows.count;
}

static PyObject *lists_add(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_ssize_t width, used, most;
    long long room;
    int entry_bytes;
    VIEW(heads);
    VIEW(codes);
    VIEW(weights);
    VIEW(groups);
    VIEW(new_codes);
    VIEW(new_weights);
    VIEW(extra_bytes);
    VIEW(effects);
    if (!PyArg_ParseTuple(args, "w*w*w*nnnLiy*y*z*z*w*", &heads, &codes, &weights, &width, &used,
                          &most, &room, &entry_bytes, &groups, &new_codes, &new_weights,
                          &extra_bytes, &effects))
        return NULL;
    REQUIRE(width == 4 || width == 8, "a code has 4 or 8 bytes");
    size_t size = (size_t)(codes.len / width), count = COUNT(groups, uint32_t), done;
    REQUIRE(COUNT(heads, Head) && size <= UINT32_MAX, "there are no groups, or too many codes");
    REQUIRE(!weights.len || COUNT(weights, int64_t) == size, "one weight is kept for each code");
    REQUIRE(0 <= used && (size_t)used <= size && 0 < most && most <= 65536, "a size is wrong");
    REQUIRE(llabs(room / 4) < 1LL << 60 && entry_bytes >= 0, "the room is out of range");
    REQUIRE((size_t)(new_codes.len / width) == count && (size_t)effects.len == count &&
                (!new_weights.buf || COUNT(new_weights, int64_t) == count) &&
                (!extra_bytes.buf || COUNT(extra_bytes, uint32_t) == count),
            "each row needs one of everything");
    Lists l = {heads.buf, codes.buf, weights.len ? weights.buf : NULL, COUNT(heads, Head),
               size, (size_t)used, (size_t)most, room, entry_bytes, NULL, false};
    Rows rows = {groups.buf, extra_bytes.buf, new_codes.buf, new_weights.buf, effects.buf, count};
    WITHOUT_GIL(count, done = width == 4 ? add_rows(&l, rows, 4) : add_rows(&l, rows, 8));
    REQUIRE(!l.problem, l.problem);
    if (l.overflowed) return PyErr_Format(PyExc_OverflowError, "a weight left its range");
    return Py_BuildValue("nnL", (Py_ssize_t)done, (Py_ssize_t)l.used, (long long)l.room);
}

static PyObject *lists_pack(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_ssize_t width, most;
    PyObject *to_codes, *to_weights;
    VIEW(heads);
    VIEW(codes);
    VIEW(weights);
    VIEW(new_codes);
    VIEW(new_weights);
    if (!PyArg_ParseTuple(args, "w*y*y*nnOO", &heads, &codes, &weights, &width, &most, &to_codes,
                          &to_weights))
        return NULL;
    bool moves = to_codes != Py_None;
    if (moves && (!PyArg_Parse(to_codes, "w*", &new_codes) ||
                  !PyArg_Parse(to_weights, "w*", &new_weights)))
        return NULL;
    REQUIRE((width == 4 || width == 8) && 0 < most && most <= 65536, "a size is wrong");
    size_t size = (size_t)(codes.len / width), room = (size_t)(new_codes.len / width), used = 0;
    REQUIRE(room <= UINT32_MAX, "there are too many codes");
    REQUIRE(!weights.len || (COUNT(weights, int64_t) == size && COUNT(new_weights, int64_t) == room),
            "one weight is kept for each code");
    for (size_t group = 0, last = COUNT(heads, Head) - 1; group != last + 1; group++) {
        Head *head = (Head *)heads.buf + group;
        size_t start = head->start, count = head->count;
        if (count > (size_t)most) continue;
        if (moves) {
            size_t later = ((Head *)heads.buf)[smaller(group + 2 * AHEAD, last)].start;
            __builtin_prefetch((char *)codes.buf + smaller(later, size) * width);
            if (weights.len) __builtin_prefetch((char *)weights.buf + 8 * smaller(later, size));
            REQUIRE(start + count <= size && used + capacity_of(count) <= room,
                    "a list lies outside the codes");
            memmove((char *)new_codes.buf + used * width, (char *)codes.buf + start * width,
                    count * width);
            if (weights.len)
                memmove((char *)new_weights.buf + 8 * used, (char *)weights.buf + 8 * start,
                        8 * count);
            head->start = (uint32_t)used;
        }
        used += capacity_of(count);
    }
    return PyLong_FromSize_t(used);
}

PyMethodDef lists_functions[] = {
    {"lists_pack", lists_pack, METH_VARARGS, NULL},
    {"lists_add", lists_add, METH_VARARGS, NULL},
    {NULL},
};
