/* A counter summary's table: entries in order of arrival, and an open-addressed index of them.
 * ../twin/summary.py describes the layout. The arrays come from the caller, so each position read
 * from them is checked where it is used. */
#ifndef SKETCHCORE_SUMMARY_H
#define SKETCHCORE_SUMMARY_H

#include "kernel.h"

#define INLINE_KEY 16
#define NOWHERE SIZE_MAX
#define RARELY(condition) __builtin_expect(!!(condition), 0)

typedef struct {
    uint64_t counter, error, head[2], offset;
    uint32_t length, hash;
} Entry;

typedef struct { uint64_t counter, entry; } Node;

typedef struct {
    uint64_t capacity, takes_over, floor, used, listed, heaped, arena_used, key_bytes, secret[2];
} State;

typedef struct {
    State state;
    Entry *entries;
    uint32_t *index;
    Node *heap;
    uint8_t *arena;
    size_t room, mask, arena_size;
} Table;

typedef struct {
    const uint8_t *bytes;
    uint64_t head[2];
    uint32_t length, hash;
} Key;

INLINE uint64_t fold(uint64_t a, uint64_t b) {
    uint128_t product = (uint128_t)a * b;
    return (uint64_t)product ^ (uint64_t)(product >> 64);
}

INLINE Key key_at(const State *state, const uint8_t *data, size_t size, Span span) {
    Key key = {.bytes = data + span.start, .length = span.end - span.start};
    uint8_t padded[INLINE_KEY];
    const uint8_t *from = key.bytes;
    size_t kept = smaller(key.length, INLINE_KEY);
    if (RARELY(size - span.start < INLINE_KEY)) {
        memset(padded, 0, INLINE_KEY);
        from = memcpy(padded, from, kept);
    }
    key.head[0] = load64(from) & load64(KEEP + 16 - kept);
    key.head[1] = load64(from + 8) & load64(KEEP + 24 - kept);

    uint64_t hash = state->secret[0] * (2 * (uint64_t)key.length + 1);
    hash = fold(key.head[0] ^ state->secret[1], key.head[1] ^ hash);
    for (size_t at = 16; RARELY(at < key.length); at += 16) {
        const uint8_t *block = key.bytes + smaller(at, key.length - 16);
        hash = fold(load64(block) ^ state->secret[1], load64(block + 8) ^ hash);
    }
    key.hash = (uint32_t)(hash * 0x9E3779B97F4A7C15ULL >> 32);
    return key;
}

INLINE bool in_arena(const Table *table, uint64_t offset, size_t length) {
    return offset <= table->arena_size && length <= table->arena_size - offset;
}

INLINE bool starts_alike(const Entry *entry, const Key *key) {
    return !((entry->head[0] ^ key->head[0]) | (entry->head[1] ^ key->head[1]) |
             (entry->length ^ key->length));
}

INLINE bool holds(const Table *table, const Entry *entry, const Key *key) {
    if (!starts_alike(entry, key)) return false;
    return key->length <= INLINE_KEY ||
           (entry->hash == key->hash && in_arena(table, entry->offset, key->length) &&
            memcmp(table->arena + entry->offset, key->bytes, key->length) == 0);
}

/* The slot of the index that names the key's entry, or else the empty one that should. */
INLINE size_t slot_of(const Table *table, const Key *key) {
    for (size_t step = 0; step <= table->mask; step++) {
        size_t slot = (key->hash + step) & table->mask, number = table->index[slot];
        if (number > table->state.used) break;
        if (!number || holds(table, &table->entries[number - 1], key)) return slot;
    }
    return NOWHERE;
}

/* The entry that a slot names, or NOWHERE if there is none or it was dropped. */
INLINE size_t listed_at(const Table *table, size_t slot) {
    size_t entry = (size_t)table->index[slot] - 1;
    bool listed = entry < table->state.used && table->entries[entry].counter > table->state.floor;
    return listed ? entry : NOWHERE;
}

#endif
