/* Sorted lists of HyperLogLog's coupons, Rice-coded for a closed bucket. */
#include "kernel.h"

#define PREFIX_BITS 26
#define RANK_BITS 6
#define PADDING 8

typedef struct {
    const uint32_t *counts;
    size_t lists;
    size_t entries, low_bytes; /* of all the lists */
} Lists;

INLINE int low_bits_of(uint32_t count) {
    return count ? PREFIX_BITS - (32 - __builtin_clz(count)) : 0;
}

static bool view_lists(Lists *l, Py_buffer counts) {
    *l = (Lists){counts.buf, COUNT(counts, uint32_t), 0, 0};
    size_t bits = 0;
    for (size_t list = 0; list < l->lists; list++) {
        if (l->counts[list] >> PREFIX_BITS) return false;
        l->entries += l->counts[list];
        bits += (size_t)l->counts[list] * (size_t)low_bits_of(l->counts[list]);
    }
    l->low_bytes = (bits + 7) / 8;
    return true;
}

/* Fills a buffer from the least significant bit on. Each put writes 8 bytes. */
typedef struct {
    uint8_t *next;
    uint64_t pending;
    size_t held;
} BitWriter;

INLINE void put_bits(BitWriter *w, uint64_t value, size_t bits) {
    w->pending |= value << w->held;
    memcpy(w->next, &w->pending, 8);
    w->held += bits;
    w->next += w->held / 8;
    w->pending >>= w->held & ~(size_t)7;
    w->held %= 8;
}

INLINE void put_unary(BitWriter *w, size_t zeros) {
    for (; zeros > 48; zeros -= 48) put_bits(w, 0, 48);
    put_bits(w, 1ULL << zeros, zeros + 1);
}

/* Returns the size, or -1 if the lists are not of rising coupons. */
static Py_ssize_t encode(Lists l, const uint32_t *coupons, uint8_t *out, uint8_t *unary_out) {
    BitWriter low = {out, 0, 0}, unary = {unary_out, 0, 0};
    for (size_t list = 0; list < l.lists; list++) {
        int bits = low_bits_of(l.counts[list]);
        for (uint32_t i = 0, before = 0; i < l.counts[list]; i++) {
            uint32_t coupon = *coupons++, prefix = coupon >> RANK_BITS, gap = prefix - before;
            uint32_t rank = coupon % (1 << RANK_BITS);
            if (prefix < before || !rank) return -1;
            put_bits(&low, gap & ((1u << bits) - 1), (size_t)bits);
            put_unary(&unary, gap >> bits);
            put_unary(&unary, rank - 1);
            before = prefix;
        }
    }
    size_t unary_bytes = (size_t)(unary.next - unary_out) + (unary.held > 0);
    memmove(out + l.low_bytes, unary_out, unary_bytes);
    return (Py_ssize_t)(l.low_bytes + unary_bytes);
}

static PyObject *encode_coupons(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(coupons);
    VIEW(counts);
    if (!PyArg_ParseTuple(args, "y*y*", &coupons, &counts)) return NULL;
    Lists l;
    REQUIRE(view_lists(&l, counts) && l.entries == COUNT(coupons, uint32_t),
            "the lists' lengths do not fit the coupons");
    /* In unary a rank takes at most 63 bits, and a list's gaps at most 3 bits for each. */
    uint8_t *out = PyMem_Malloc(l.low_bytes + 9 * l.entries + 2 * PADDING);
    if (!out) return PyErr_NoMemory();
    Py_ssize_t size = encode(l, coupons.buf, out, out + l.low_bytes + PADDING);
    PyObject *bytes = size < 0 ? PyErr_Format(PyExc_ValueError, "a list is not of rising coupons")
                               : PyBytes_FromStringAndSize((char *)out, size);
    PyMem_Free(out);
    return bytes;
}

/* The 8 bytes from `at` on, which is within the data, with zeros past its end. */
INLINE uint64_t word_at(const uint8_t *data, size_t size, size_t at) {
    if (at + 8 <= size) return load64(data + at);
    uint64_t word = 0;
    memcpy(&word, data + at, size - at);
    return word;
}

typedef struct {
    const uint8_t *data;
    size_t size, at; /* `word` is from the byte `at`, without the ones that were read */
    uint64_t word;
    size_t end; /* the bit after the last one that was read */
} UnaryReader;

INLINE bool next_word(UnaryReader *r) {
    if ((r->at += 8) >= r->size) return false;
    r->word = word_at(r->data, r->size, r->at);
    return true;
}

INLINE bool get_unary(UnaryReader *r, size_t *zeros) {
    while (!r->word) {
        if (!next_word(r)) return false;
    }
    size_t one = 8 * r->at + (size_t)__builtin_ctzll(r->word);
    r->word &= r->word - 1;
    *zeros = one - r->end;
    r->end = one + 1;
    return true;
}

INLINE bool skip_unary(UnaryReader *r, size_t numbers) {
    for (size_t ones; (ones = (size_t)__builtin_popcountll(r->word)) < numbers; numbers -= ones) {
        if (!next_word(r)) return false;
    }
    for (size_t zeros; numbers; numbers--) get_unary(r, &zeros);
    return true;
}

INLINE void decode_body(Lists l, const uint8_t *is_wanted, const uint8_t *data, size_t size,
                        uint32_t *coupons, bool *is_valid) {
    UnaryReader unary = {data, size, l.low_bytes, word_at(data, size, l.low_bytes), 8 * l.low_bytes};
    size_t low = 0, skipped = 0;
    for (size_t list = 0; list < l.lists; list++) {
        size_t count = l.counts[list], bits = (size_t)low_bits_of(l.counts[list]);
        if (!is_wanted[list]) {
            low += count * bits;
            skipped += 2 * count;
            continue;
        }
        if (!skip_unary(&unary, skipped)) return;
        skipped = 0;
        for (size_t i = 0, prefix = 0, high, rank; i < count; i++, low += bits) {
            if (!get_unary(&unary, &high) || !get_unary(&unary, &rank)) return;
            prefix += high << bits | (word_at(data, size, low / 8) >> low % 8 & ((1u << bits) - 1));
            if (prefix >> PREFIX_BITS || ++rank >> RANK_BITS) return;
            *coupons++ = (uint32_t)(prefix << RANK_BITS | rank);
        }
    }
    *is_valid = skip_unary(&unary, skipped);
}
VECTORISED(decode,
           (Lists l, const uint8_t *is_wanted, const uint8_t *data, size_t size, uint32_t *coupons,
            bool *is_valid),
           (l, is_wanted, data, size, coupons, is_valid))

static PyObject *decode_coupons(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(data);
    VIEW(counts);
    VIEW(is_wanted);
    VIEW(coupons);
    if (!PyArg_ParseTuple(args, "y*y*y*w*", &data, &counts, &is_wanted, &coupons)) return NULL;
    Lists l;
    REQUIRE(view_lists(&l, counts) && (size_t)is_wanted.len == l.lists,
            "each list needs a length and a mark");
    size_t wanted = 0;
    for (size_t list = 0; list < l.lists; list++)
        wanted += ((const uint8_t *)is_wanted.buf)[list] ? l.counts[list] : 0;
    REQUIRE(wanted == COUNT(coupons, uint32_t), "the lists' lengths do not fit the coupons");
    bool is_valid = false;
    if (l.low_bytes <= (size_t)data.len)
        decode(l, is_wanted.buf, data.buf, (size_t)data.len, coupons.buf, &is_valid);
    return PyBool_FromLong(is_valid);
}

PyMethodDef coupons_functions[] = {
    {"encode_coupons", encode_coupons, METH_VARARGS, NULL},
    {"decode_coupons", decode_coupons, METH_VARARGS, NULL},
    {NULL},
};
