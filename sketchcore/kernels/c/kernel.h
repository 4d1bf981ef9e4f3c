/* What the C files of both kernels share, the library's and the server's.
 *
 * Each exported function has a twin of the same name and signature in the package's twin folder.
 * The twin is its definition and documents its arguments, so read that first. Exported functions
 * check every size they are given, so no argument can make a loop read or write out of bounds. */
#ifndef SKETCHCORE_KERNEL_H
#define SKETCHCORE_KERNEL_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__ || !defined(__SIZEOF_INT128__)
#error "the kernel needs a 64-bit little-endian machine; the NumPy twin runs elsewhere"
#endif

#define INLINE static inline __attribute__((always_inline))
#define COUNT(view, type) ((size_t)(view).len / sizeof(type))

/* Keys are worked on in blocks, so that hashing vectorises and its results stay in L1. */
#define BLOCK 512

typedef unsigned __int128 uint128_t;
typedef struct { uint32_t start, end; } Span;

/* VECTORISED(name, (parameters), (arguments)) compiles the INLINE function `name_body` once for
 * each instruction set, and defines `name` to call the one in use. */
enum { BASELINE, AVX2, AVX512 };
extern int instruction_set;

#ifdef __x86_64__
#define FOR_AVX2 __attribute__((target("avx2,bmi,bmi2,popcnt")))
#define FOR_AVX512 \
    __attribute__((target("avx512f,avx512dq,avx512bw,avx512vl,avx2,bmi,bmi2,popcnt")))
#define VECTORISED(name, parameters, arguments)                           \
    FOR_AVX2 static void name##_avx2 parameters { name##_body arguments; }     \
    FOR_AVX512 static void name##_avx512 parameters { name##_body arguments; } \
    static void name parameters {                                         \
        if (instruction_set == AVX512) name##_avx512 arguments;           \
        else if (instruction_set == AVX2) name##_avx2 arguments;          \
        else name##_body arguments;                                       \
    }
#else
#define VECTORISED(name, parameters, arguments) \
    static void name parameters { name##_body arguments; }
#endif

/* A buffer argument ("y*" or "w*") that is released when the function returns. */
INLINE void release_view(Py_buffer *view) {
    if (view->obj) PyBuffer_Release(view);
}
#define VIEW(name) Py_buffer name __attribute__((cleanup(release_view))) = {0}

/* Runs the statement without the GIL if `work`, counted in keys or their like, is large. Taking the
 * GIL back can cost a whole switch interval, so short loops keep it. */
#define WITHOUT_GIL(work, statement)                                         \
    do {                                                                     \
        PyThreadState *saved = (work) >= 4096 ? PyEval_SaveThread() : NULL;  \
        statement;                                                           \
        if (saved) PyEval_RestoreThread(saved);                              \
    } while (0)

#define REQUIRE(condition, message)                      \
    do {                                                 \
        if (!(condition)) {                              \
            PyErr_SetString(PyExc_ValueError, message);  \
            return NULL;                                 \
        }                                                \
    } while (0)

INLINE size_t smaller(size_t a, size_t b) { return a < b ? a : b; }

INLINE uint64_t load64(const void *from) {
    uint64_t word;
    memcpy(&word, from, sizeof word);
    return word;
}

/* The 16 bytes at KEEP + 16 - n mask the first n bytes of a block. */
static const uint8_t KEEP[32] = {255, 255, 255, 255, 255, 255, 255, 255,
                                 255, 255, 255, 255, 255, 255, 255, 255};

/* MurmurHash3's finaliser: a bijection in which every input bit affects every output bit. */
INLINE uint64_t mix64(uint64_t x) {
    x = (x ^ x >> 33) * 0xff51afd7ed558ccdULL;
    x = (x ^ x >> 33) * 0xc4ceb9fe1a85ec53ULL;
    return x ^ x >> 33;
}

/* One member of the pair-multiply-shift family, scaled to [0, width). */
typedef struct { uint64_t a, b, c; } RowHash;

INLINE uint32_t bucket_of(RowHash row, uint64_t fingerprint, uint32_t width) {
    uint64_t product = (row.a + (fingerprint >> 32)) * (row.b + (uint32_t)fingerprint);
    return (uint32_t)((((product + row.c) >> 32) * width) >> 32);
}

INLINE bool spans_fit(const Span *spans, size_t count, size_t size) {
    uint32_t furthest = 0, backwards = 0;
    for (size_t i = 0; i < count; i++) {
        backwards |= spans[i].start > spans[i].end;
        furthest = spans[i].end > furthest ? spans[i].end : furthest;
    }
    return !backwards && furthest <= size;
}

#endif
