/* The bits of a Bloom filter, of which each salt picks one for a key. */
#include "kernel.h"

typedef struct {
    uint64_t *words;
    uint64_t bits;
    const uint64_t *salts;
    size_t hashes;
} Filter;

INLINE bool view_filter(Filter *filter, Py_buffer words, Py_ssize_t bits, Py_buffer salts) {
    *filter = (Filter){words.buf, (uint64_t)bits, salts.buf, COUNT(salts, uint64_t)};
    return bits > 0 && (filter->bits + 63) / 64 == COUNT(words, uint64_t);
}

INLINE void find_bits(Filter filter, size_t hash, const uint64_t *fingerprints, size_t count,
                      uint64_t *restrict places) {
    for (size_t i = 0; i < count; i++) places[i] = mix64(fingerprints[i] + filter.salts[hash]);
    for (size_t i = 0; i < count; i++)
        places[i] = (uint64_t)((uint128_t)places[i] * filter.bits >> 64);
}

INLINE void set_body(Filter filter, const uint64_t *fingerprints, size_t count, size_t *fresh) {
    uint64_t places[BLOCK];
    size_t found = 0;
    for (size_t done = 0; done < count; done += BLOCK) {
        size_t n = smaller(BLOCK, count - done);
        for (size_t hash = 0; hash < filter.hashes; hash++) {
            find_bits(filter, hash, fingerprints + done, n, places);
            for (size_t i = 0; i < n; i++) {
                uint64_t *word = filter.words + places[i] / 64, bit = places[i] % 64;
                found += ~*word >> bit & 1;
                *word |= 1ULL << bit;
            }
        }
    }
    *fresh = found;
}
VECTORISED(set, (Filter filter, const uint64_t *fingerprints, size_t count, size_t *fresh),
           (filter, fingerprints, count, fresh))

INLINE void test_body(Filter filter, const uint64_t *fingerprints, size_t count,
                      uint8_t *restrict out) {
    uint64_t places[BLOCK];
    for (size_t done = 0; done < count; done += BLOCK) {
        size_t n = smaller(BLOCK, count - done);
        memset(out + done, 1, n);
        for (size_t hash = 0; hash < filter.hashes; hash++) {
            find_bits(filter, hash, fingerprints + done, n, places);
            for (size_t i = 0; i < n; i++)
                out[done + i] &= filter.words[places[i] / 64] >> places[i] % 64;
        }
    }
}
VECTORISED(test, (Filter filter, const uint64_t *fingerprints, size_t count, uint8_t *out),
           (filter, fingerprints, count, out))

/* Adds keys until one might need more than `room` bits in all, and returns how many it added. If
 * `journal` is given, each bit that is set is noted there, so that it can be cleared again. */
static size_t set_new(Filter filter, const uint64_t *fingerprints, size_t count, uint8_t *out,
                      Py_ssize_t room, uint64_t *journal, size_t *fresh) {
    for (size_t i = 0; i < count; i++) {
        size_t before = *fresh, found = before;
        bool fits = (Py_ssize_t)(before + filter.hashes) <= room;
        for (size_t hash = 0; hash < filter.hashes; hash++) {
            uint64_t place;
            find_bits(filter, hash, fingerprints + i, 1, &place);
            uint64_t *word = filter.words + place / 64, is_clear = ~*word >> place % 64 & 1;
            if (!fits && is_clear) return i;
            if (journal) journal[found] = place;
            *word |= 1ULL << place % 64;
            found += is_clear;
        }
        out[i] = found > before;
        *fresh = found;
    }
    return count;
}

INLINE void unite_body(uint64_t *words, const char *other, size_t count, size_t *ones) {
    size_t found = 0;
    for (size_t i = 0; i < count; i++)
        found += (size_t)__builtin_popcountll(words[i] |= load64(other + 8 * i));
    *ones = found;
}
VECTORISED(unite, (uint64_t *words, const char *other, size_t count, size_t *ones),
           (words, other, count, ones))

static PyObject *bloom_add(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_ssize_t bits;
    VIEW(words);
    VIEW(salts);
    VIEW(fingerprints);
    if (!PyArg_ParseTuple(args, "w*ny*y*", &words, &bits, &salts, &fingerprints)) return NULL;
    Filter filter;
    size_t count = COUNT(fingerprints, uint64_t), fresh;
    REQUIRE(view_filter(&filter, words, bits, salts), "the words do not match the bits");
    WITHOUT_GIL(count, set(filter, fingerprints.buf, count, &fresh));
    return PyLong_FromSize_t(fresh);
}

static PyObject *bloom_add_new(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_ssize_t bits, room;
    int keeps;
    VIEW(words);
    VIEW(salts);
    VIEW(fingerprints);
    VIEW(out);
    if (!PyArg_ParseTuple(args, "w*ny*y*w*np", &words, &bits, &salts, &fingerprints, &out, &room,
                          &keeps))
        return NULL;
    Filter filter;
    size_t count = COUNT(fingerprints, uint64_t), fresh = 0, done;
    REQUIRE(view_filter(&filter, words, bits, salts), "the words do not match the bits");
    REQUIRE(COUNT(out, uint8_t) == count, "one result is needed for each key");
    size_t most = smaller(count * filter.hashes, filter.bits) + 1;
    uint64_t *journal = keeps ? NULL : PyMem_New(uint64_t, most);
    if (!keeps && !journal) return PyErr_NoMemory();
    WITHOUT_GIL(count,
                done = set_new(filter, fingerprints.buf, count, out.buf, room, journal, &fresh));
    for (size_t i = 0; journal && i < fresh; i++)
        filter.words[journal[i] / 64] ^= 1ULL << journal[i] % 64;
    PyMem_Free(journal);
    return Py_BuildValue("nn", (Py_ssize_t)done, (Py_ssize_t)fresh);
}

static PyObject *bloom_test(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_ssize_t bits;
    VIEW(words);
    VIEW(salts);
    VIEW(fingerprints);
    VIEW(out);
    if (!PyArg_ParseTuple(args, "y*ny*y*w*", &words, &bits, &salts, &fingerprints, &out))
        return NULL;
    Filter filter;
    size_t count = COUNT(fingerprints, uint64_t);
    REQUIRE(view_filter(&filter, words, bits, salts), "the words do not match the bits");
    REQUIRE(COUNT(out, uint8_t) == count, "one result is needed for each key");
    WITHOUT_GIL(count, test(filter, fingerprints.buf, count, out.buf));
    Py_RETURN_NONE;
}

static PyObject *bloom_merge(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(words);
    VIEW(other);
    if (!PyArg_ParseTuple(args, "w*y*", &words, &other)) return NULL;
    size_t count = COUNT(words, uint64_t), ones;
    REQUIRE(words.len == other.len, "one word is needed for each of the other filter's");
    WITHOUT_GIL(count / 8, unite(words.buf, other.buf, count, &ones));
    return PyLong_FromSize_t(ones);
}

PyMethodDef bloom_functions[] = {
    {"bloom_add", bloom_add, METH_VARARGS, NULL},
    {"bloom_add_new", bloom_add_new, METH_VARARGS, NULL},
    {"bloom_test", bloom_test, METH_VARARGS, NULL},
    {"bloom_merge", bloom_merge, METH_VARARGS, NULL},
    {NULL},
};
