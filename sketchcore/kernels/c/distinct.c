/* Distinct counting: least hashes, and the set in which sampled entries gather.
 * An entry is a key's fingerprint shifted right by one bit. */
#include "kernel.h"

#define MAX_LEVEL 64

INLINE void lower_body(uint64_t *minima, const uint64_t *salts, size_t copies,
                       const uint64_t *fingerprints, size_t count) {
    size_t done = 0;
    /* Groups of 32 keys are vectorised across the keys, which works however few the copies are.
     * The keys that are left are vectorised across the copies. */
    for (size_t n; (n = smaller(BLOCK, (count - done) & ~(size_t)31)); done += n) {
        for (size_t copy = 0; copy < copies; copy++) {
            int64_t least = INT64_MAX;
            for (size_t i = 0; i < n; i++) {
                int64_t hash = (int64_t)(mix64(fingerprints[done + i] ^ salts[copy]) >> 1);
                least = hash < least ? hash : least;
            }
            minima[copy] = smaller(minima[copy], (uint64_t)least);
        }
    }
    for (; done < count; done++) {
        uint64_t fingerprint = fingerprints[done];
        for (size_t copy = 0; copy < copies; copy++)
            minima[copy] = smaller(minima[copy], mix64(fingerprint ^ salts[copy]) >> 1);
    }
}
VECTORISED(lower,
           (uint64_t *minima, const uint64_t *salts, size_t copies, const uint64_t *fingerprints,
            size_t count),
           (minima, salts, copies, fingerprints, count))

static PyObject *lower_minima(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(minima);
    VIEW(salts);
    VIEW(fingerprints);
    if (!PyArg_ParseTuple(args, "w*y*y*", &minima, &salts, &fingerprints)) return NULL;
    size_t copies = COUNT(minima, uint64_t), count = COUNT(fingerprints, uint64_t);
    REQUIRE(COUNT(salts, uint64_t) == copies, "one salt is needed for each copy");
    WITHOUT_GIL(count * copies / 8, lower(minima.buf, salts.buf, copies, fingerprints.buf, count));
    Py_RETURN_NONE;
}

/* A hash set with open addressing. A slot holds an entry plus one, or zero if it is empty.
 * `room` is how many more entries may be added. */
typedef struct {
    uint64_t *slots;
    size_t size;
    uint64_t salt;
    Py_ssize_t room;
} Set;

INLINE size_t home_of(const Set *set, uint64_t entry) {
    return (size_t)((uint128_t)mix64(entry ^ set->salt) * set->size >> 64);
}

INLINE bool set_has(const Set *set, uint64_t entry) {
    size_t at = home_of(set, entry);
    for (size_t probes = 0; probes < set->size && set->slots[at]; probes++) {
        if (set->slots[at] == entry + 1) return true;
        if (++at == set->size) at = 0;
    }
    return false;
}

INLINE void set_add(Set *set, uint64_t entry) {
    size_t at = home_of(set, entry);
    for (size_t probes = 0; probes < set->size; probes++) {
        if (set->slots[at] == entry + 1) return;
        if (!set->slots[at]) {
            set->slots[at] = entry + 1;
            set->room--;
            return;
        }
        if (++at == set->size) at = 0;
    }
    set->room = 0;
}

static size_t take_below(Set *shared, const uint64_t *fingerprints, size_t count, uint64_t theta) {
    Set set = *shared;
    size_t i = 0;
    for (; i < count && set.room; i++)
        if (fingerprints[i] >> 1 < theta) set_add(&set, fingerprints[i] >> 1);
    *shared = set;
    return i;
}

static PyObject *gather_below(PyObject *Py_UNUSED(module), PyObject *args) {
    unsigned long long salt, theta;
    Py_ssize_t room;
    VIEW(slots);
    VIEW(fingerprints);
    if (!PyArg_ParseTuple(args, "w*Kny*K", &slots, &salt, &room, &fingerprints, &theta))
        return NULL;
    Set set = {slots.buf, COUNT(slots, uint64_t), salt, room};
    REQUIRE((size_t)room <= set.size, "the room exceeds the slots");
    size_t used, count = COUNT(fingerprints, uint64_t);
    WITHOUT_GIL(count, used = take_below(&set, fingerprints.buf, count, theta));
    return Py_BuildValue("nn", (Py_ssize_t)used, set.room);
}

/* Copy c samples the entries whose hash under salts[c] ends in levels[c] zero bits. */
typedef struct {
    const uint64_t *salts;
    const uint8_t *levels;
    size_t count;
} Copies;

static bool view_copies(Copies *copies, Py_buffer salts, Py_buffer levels) {
    *copies = (Copies){salts.buf, levels.buf, COUNT(salts, uint64_t)};
    return (size_t)levels.len == copies->count;
}

INLINE uint64_t low_bits(unsigned bits) { return bits >= 64 ? UINT64_MAX : (1ULL << bits) - 1; }

INLINE void mark_sampled_body(Copies copies, const uint64_t *words, size_t count, int shift,
                              uint64_t *restrict sampled) {
    for (size_t i = 0; i < count; i++) sampled[i] = 0;
    for (size_t copy = 0; copy < copies.count; copy++) {
        uint64_t salt = copies.salts[copy], mask = low_bits(copies.levels[copy]);
        for (size_t i = 0; i < count; i++) sampled[i] |= !(mix64(words[i] >> shift ^ salt) & mask);
    }
}
VECTORISED(mark_sampled,
           (Copies copies, const uint64_t *words, size_t count, int shift, uint64_t *sampled),
           (copies, words, count, shift, sampled))

static size_t take_sampled(Set *set, const uint64_t *fingerprints, size_t count, Copies copies) {
    uint64_t sampled[BLOCK];
    size_t i = 0;
    for (; i < count && set->room; i++) {
        if (i % BLOCK == 0)
            mark_sampled(copies, fingerprints + i, smaller(BLOCK, count - i), 1, sampled);
        if (sampled[i % BLOCK]) set_add(set, fingerprints[i] >> 1);
    }
    return i;
}

static PyObject *gather_sampled(PyObject *Py_UNUSED(module), PyObject *args) {
    unsigned long long salt;
    Py_ssize_t room;
    VIEW(slots);
    VIEW(fingerprints);
    VIEW(salts);
    VIEW(levels);
    if (!PyArg_ParseTuple(args, "w*Kny*y*y*", &slots, &salt, &room, &fingerprints, &salts, &levels))
        return NULL;
    Set set = {slots.buf, COUNT(slots, uint64_t), salt, room};
    Copies copies;
    REQUIRE((size_t)room <= set.size, "the room exceeds the slots");
    REQUIRE(view_copies(&copies, salts, levels), "one level is needed for each salt");
    size_t used, count = COUNT(fingerprints, uint64_t);
    WITHOUT_GIL(count, used = take_sampled(&set, fingerprints.buf, count, copies));
    return Py_BuildValue("nn", (Py_ssize_t)used, set.room);
}

static size_t thin(uint64_t *entries, size_t count, Copies copies, uint8_t *levels,
                   size_t capacity, int64_t *sizes) {
    for (size_t copy = 0; copy < copies.count; copy++) {
        size_t with_zeros[MAX_LEVEL + 1] = {0}, size = count, level = 0;
        for (size_t i = 0; i < count; i++) {
            uint64_t hash = mix64(entries[i] ^ copies.salts[copy]);
            with_zeros[hash ? __builtin_ctzll(hash) : MAX_LEVEL]++;
        }
        while (level < MAX_LEVEL && (level < levels[copy] || size > capacity))
            size -= with_zeros[level++];
        levels[copy] = (uint8_t)level;
        sizes[copy] = (int64_t)size;
    }
    uint64_t sampled[BLOCK];
    size_t kept = 0;
    for (size_t i = 0; i < count; i++) {
        if (i % BLOCK == 0)
            mark_sampled(copies, entries + i, smaller(BLOCK, count - i), 0, sampled);
        if (sampled[i % BLOCK]) entries[kept++] = entries[i];
    }
    return kept;
}

static PyObject *raise_levels(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_ssize_t capacity;
    VIEW(entries);
    VIEW(salts);
    VIEW(levels);
    VIEW(sizes);
    if (!PyArg_ParseTuple(args, "w*y*w*nw*", &entries, &salts, &levels, &capacity, &sizes))
        return NULL;
    Copies copies;
    REQUIRE(view_copies(&copies, salts, levels), "one level is needed for each salt");
    REQUIRE(COUNT(sizes, int64_t) == copies.count, "one size is needed for each salt");
    REQUIRE(capacity >= 0, "the capacity is negative");
    size_t kept, count = COUNT(entries, uint64_t);
    WITHOUT_GIL(count * copies.count / 4,
                kept = thin(entries.buf, count, copies, levels.buf, (size_t)capacity, sizes.buf));
    return PyLong_FromSize_t(kept);
}

static int compare_entries(const void *left, const void *right) {
    return (load64(left) > load64(right)) - (load64(left) < load64(right));
}

/* How many of the ascending entries are below `entry`. */
INLINE size_t count_below(const uint64_t *entries, size_t count, uint64_t entry) {
    size_t below = 0;
    for (; count > 1; count -= count / 2)
        below += load64(entries + below + count / 2 - 1) < entry ? count / 2 : 0;
    return below + (count && load64(entries + below) < entry);
}

static PyObject *insert_entries(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(ascending);
    VIEW(more);
    if (!PyArg_ParseTuple(args, "y*y*", &ascending, &more)) return NULL;
    size_t left = COUNT(ascending, uint64_t), count = COUNT(more, uint64_t);
    PyObject *bytes = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)(8 * (left + count)));
    if (!bytes) return NULL;
    /* The new entries are sorted in the end of the result's own buffer. The merge writes from the
     * start, and never reaches an entry that it has yet to read. */
    char *start = PyBytes_AS_STRING(bytes), *out = start, *sorted = start + 8 * left;
    if (count) qsort(memcpy(sorted, more.buf, 8 * count), count, 8, compare_entries);
    const uint64_t *rest = ascending.buf;
    for (size_t i = 0; i < count; i++) {
        uint64_t entry = load64(sorted + 8 * i);
        size_t below = count_below(rest, left, entry);
        if (below) out = (char *)memcpy(out, rest, 8 * below) + 8 * below;
        rest += below;
        left -= below;
        if ((left && load64(rest) == entry) || (out > start && load64(out - 8) == entry)) continue;
        out = (char *)memcpy(out, &entry, 8) + 8;
    }
    if (left) out = (char *)memcpy(out, rest, 8 * left) + 8 * left;
    return _PyBytes_Resize(&bytes, out - start) == 0 ? bytes : NULL;
}

static PyObject *mark_unseen(PyObject *Py_UNUSED(module), PyObject *args) {
    unsigned long long salt;
    VIEW(ascending);
    VIEW(slots);
    VIEW(entries);
    VIEW(marks);
    if (!PyArg_ParseTuple(args, "y*z*Ky*w*", &ascending, &slots, &salt, &entries, &marks))
        return NULL;
    size_t size = COUNT(ascending, uint64_t), count = COUNT(entries, uint64_t);
    REQUIRE((size_t)marks.len == count, "one mark is needed for each entry");
    const uint64_t *sample = ascending.buf;
    const Set waiting = {slots.buf, COUNT(slots, uint64_t), salt, 0};
    Set unseen = {PyMem_Calloc(2 * count, sizeof(uint64_t)), 2 * count, salt, (Py_ssize_t)count};
    if (!unseen.slots) return PyErr_NoMemory();
    for (size_t i = 0; i < count; i++) {
        uint64_t entry = load64((const uint64_t *)entries.buf + i);
        size_t below = count_below(sample, size, entry);
        Py_ssize_t room = unseen.room;
        if (!(below < size && load64(sample + below) == entry) && !set_has(&waiting, entry))
            set_add(&unseen, entry);
        ((uint8_t *)marks.buf)[i] = unseen.room < room;
    }
    PyMem_Free(unseen.slots);
    return PyLong_FromSsize_t((Py_ssize_t)count - unseen.room);
}

/* The cells of net_distinct hold sums modulo a prime. From here on, an entry is a cell's place
 * times 2^32, plus a residue. */

#define PRIME 4294967291LL
#define MOST_ROWS (1 << 27) /* so that a place fits in 32 bits */

INLINE void make_entries_body(uint32_t rows, const uint64_t *fingerprints, const int64_t *weights,
                              size_t count, uint64_t *out) {
    for (size_t i = 0; i < count; i++) {
        uint64_t fingerprint = fingerprints[i];
        uint64_t level = (uint64_t)__builtin_clzll(fingerprint | 1ULL << 32);
        uint64_t place = level * rows + ((uint64_t)(uint32_t)fingerprint * rows >> 32);
        out[i] = place << 32 | (((mix64(fingerprint) >> 32) * (PRIME - 1) >> 32) + 1);
    }
    for (size_t i = 0; weights && i < count; i++) {
        int64_t factor = weights[i] % PRIME;
        uint64_t product = (uint64_t)(factor < 0 ? factor + PRIME : factor) * (uint32_t)out[i];
        out[i] = out[i] >> 32 << 32 | product % PRIME;
    }
}
VECTORISED(make_entries,
           (uint32_t rows, const uint64_t *fingerprints, const int64_t *weights, size_t count,
            uint64_t *out),
           (rows, fingerprints, weights, count, out))

/* Stops at an entry whose place is out of range. */
static bool add_entries(uint32_t *cells, size_t size, const uint64_t *entries, size_t count,
                        Py_ssize_t *gained) {
    Py_ssize_t change = 0;
    for (size_t i = 0; i < count; i++) {
        uint64_t entry = entries[i], place = entry >> 32;
        if (place >= size) return false;
        int64_t before = cells[place], sum = before + (uint32_t)entry - PRIME;
        sum += sum >> 63 & PRIME;
        cells[place] = (uint32_t)sum;
        change += (sum != 0) - (before != 0);
    }
    *gained = change;
    return true;
}

static PyObject *residue_entries(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_ssize_t rows;
    VIEW(fingerprints);
    VIEW(weights);
    VIEW(out);
    if (!PyArg_ParseTuple(args, "ny*z*w*", &rows, &fingerprints, &weights, &out)) return NULL;
    size_t count = COUNT(fingerprints, uint64_t);
    REQUIRE(rows > 0 && rows <= MOST_ROWS, "the number of rows is out of range");
    REQUIRE(!weights.buf || COUNT(weights, int64_t) == count, "one weight is needed for each key");
    REQUIRE(COUNT(out, uint64_t) == count, "one result is needed for each key");
    WITHOUT_GIL(count, make_entries((uint32_t)rows, fingerprints.buf, weights.buf, count, out.buf));
    Py_RETURN_NONE;
}

static PyObject *residues_add(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(cells);
    VIEW(entries);
    if (!PyArg_ParseTuple(args, "w*y*", &cells, &entries)) return NULL;
    size_t size = COUNT(cells, uint32_t), count = COUNT(entries, uint64_t);
    Py_ssize_t gained = 0;
    bool fits;
    WITHOUT_GIL(count, fits = add_entries(cells.buf, size, entries.buf, count, &gained));
    REQUIRE(fits, "an entry's place is out of range");
    return PyLong_FromSsize_t(gained);
}

PyMethodDef distinct_functions[] = {
    {"mark_unseen", mark_unseen, METH_VARARGS, NULL},
    {"insert_entries", insert_entries, METH_VARARGS, NULL},
    {"lower_minima", lower_minima, METH_VARARGS, NULL},
    {"gather_below", gather_below, METH_VARARGS, NULL},
    {"gather_sampled", gather_sampled, METH_VARARGS, NULL},
    {"raise_levels", raise_levels, METH_VARARGS, NULL},
    {"residue_entries", residue_entries, METH_VARARGS, NULL},
    {"residues_add", residues_add, METH_VARARGS, NULL},
    {NULL},
};
