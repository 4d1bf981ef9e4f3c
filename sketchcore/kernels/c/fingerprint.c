/* MurmurHash3_x64_128 (Austin Appleby) for a batch of keys: as fingerprints, or as coupons.
 *
 * A scalar pass absorbs each key's whole 16-byte blocks and loads its tail. The tail's mixing
 * and the finalisation are then the same for every key, so they vectorise. */
#include "kernel.h"

#define C1 0x87c37b91114253d5ULL
#define C2 0x4cf5ad432745937fULL

INLINE uint64_t rotate(uint64_t x, int bits) { return x << bits | x >> (64 - bits); }
INLINE uint64_t scramble_low(uint64_t word) { return rotate(word * C1, 31) * C2; }
INLINE uint64_t scramble_high(uint64_t word) { return rotate(word * C2, 33) * C1; }

/* A HyperLogLog coupon as DataSketches makes it: the first word's low 26 bits reversed, and then,
 * in 6 bits, a rank of at most 39 from the second word. */
INLINE uint64_t coupon_of(uint64_t first, uint64_t second) {
    uint32_t bits = __builtin_bswap32((uint32_t)first);
    bits = (bits & 0x0f0f0f0f) << 4 | (bits >> 4 & 0x0f0f0f0f);
    bits = (bits & 0x33333333) << 2 | (bits >> 2 & 0x33333333);
    bits = (bits & 0x55555555) << 1 | (bits >> 1 & 0x55555555);
    return (bits & ~63u) | (1 + (uint32_t)__builtin_clzll(second | 1ULL << 25));
}

INLINE void hash_block_body(const uint8_t *data, size_t size, const Span *spans, size_t count,
                            uint32_t seed, bool as_coupons, uint64_t *restrict out) {
    uint64_t first[BLOCK], second[BLOCK], tails[BLOCK][2];
    for (size_t i = 0; i < count; i++) first[i] = second[i] = seed;
    for (size_t i = 0; i < count; i++) {
        size_t at = spans[i].start, left = spans[i].end - at;
        if (__builtin_expect(left >= 16, 0)) {
            uint64_t h1 = seed, h2 = seed;
            for (; left >= 16; left -= 16, at += 16) {
                h1 = (rotate(h1 ^ scramble_low(load64(data + at)), 27) + h2) * 5 + 0x52dce729;
                h2 = (rotate(h2 ^ scramble_high(load64(data + at + 8)), 31) + h1) * 5 + 0x38495ab5;
            }
            first[i] = h1;
            second[i] = h2;
        }
        if (__builtin_expect(at + 16 <= size, 1)) {
            tails[i][0] = load64(data + at) & load64(KEEP + 16 - left);
            tails[i][1] = load64(data + at + 8) & load64(KEEP + 24 - left);
        } else {
            tails[i][0] = tails[i][1] = 0;
            memcpy(tails[i], data + at, left);
        }
    }
    for (size_t i = 0; i < count; i++) {
        uint64_t length = spans[i].end - spans[i].start;
        uint64_t h1 = first[i] ^ scramble_low(tails[i][0]) ^ length;
        uint64_t h2 = second[i] ^ scramble_high(tails[i][1]) ^ length;
        h1 += h2;
        second[i] = mix64(h1 + h2);
        out[i] = mix64(h1) + second[i];
    }
    if (!as_coupons) return;
    for (size_t i = 0; i < count; i++) out[i] = coupon_of(out[i], out[i] + second[i]);
}

INLINE void hash_keys_body(const uint8_t *data, size_t size, const Span *spans, size_t count,
                           uint32_t seed, bool as_coupons, uint64_t *out, bool *fit) {
    for (size_t done = 0; done < count; done += BLOCK) {
        size_t n = smaller(BLOCK, count - done);
        if (!(*fit = spans_fit(spans + done, n, size))) return;
        /* The body is inlined twice, so that fingerprints do not pay for the second word. */
        if (as_coupons) hash_block_body(data, size, spans + done, n, seed, true, out + done);
        else hash_block_body(data, size, spans + done, n, seed, false, out + done);
    }
}
VECTORISED(hash_keys,
           (const uint8_t *data, size_t size, const Span *spans, size_t count, uint32_t seed,
            bool as_coupons, uint64_t *out, bool *fit),
           (data, size, spans, count, seed, as_coupons, out, fit))

static PyObject *hash_batch(PyObject *args, bool as_coupons) {
    unsigned int seed;
    VIEW(data);
    VIEW(spans);
    VIEW(out);
    if (!PyArg_ParseTuple(args, "y*y*Iw*", &data, &spans, &seed, &out)) return NULL;
    size_t count = COUNT(spans, Span);
    REQUIRE(COUNT(out, uint64_t) == count, "one result is needed for each key");
    bool fit = true;
    WITHOUT_GIL(count + (size_t)data.len / 64,
                hash_keys(data.buf, (size_t)data.len, spans.buf, count, seed, as_coupons, out.buf,
                          &fit));
    REQUIRE(fit, "a span lies outside the data");
    Py_RETURN_NONE;
}

static PyObject *fingerprint_keys(PyObject *Py_UNUSED(module), PyObject *args) {
    return hash_batch(args, false);
}

static PyObject *datasketches_coupons(PyObject *Py_UNUSED(module), PyObject *args) {
    return hash_batch(args, true);
}

PyMethodDef fingerprint_functions[] = {
    {"datasketches_coupons", datasketches_coupons, METH_VARARGS, NULL},
    {"fingerprint_keys", fingerprint_keys, METH_VARARGS, NULL},
    {NULL},
};
