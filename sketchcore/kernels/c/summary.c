/* Space-Saving and Misra-Gries, one key at a time.
 *
 * When a new key finds every counter taken, the floor rises and the entries that it reaches are
 * dropped. Usually that drops many, which pays for a sweep of the table. While it drops few, as
 * with uneven weights, a heap finds them instead. Both give the same counters. */
#include "summary.h"

INLINE bool worth_a_sweep(const State *state, uint64_t dropped) {
    return dropped > state->capacity / 8;
}

/* Closes the gaps that dropped entries left, and indexes the rest afresh. */
static bool sweep(Table *table) {
    State *state = &table->state;
    Entry *entries = table->entries;
    size_t kept = 0, arena_used = 0, key_bytes = 0, mask = table->mask;
    for (size_t i = 0, used = state->used, floor = state->floor; i < used; i++) {
        Entry entry = entries[i];
        entries[kept] = entry;
        kept += entry.counter > floor;
    }
    memset(table->index, 0, (mask + 1) * sizeof *table->index);
    for (size_t i = 0; i < kept; i++) {
        size_t slot = entries[i].hash & mask, length = entries[i].length;
        while (table->index[slot]) slot = (slot + 1) & mask;
        table->index[slot] = (uint32_t)i + 1;
        key_bytes += length;
        if (length <= INLINE_KEY) continue;
        if (!in_arena(table, entries[i].offset, length) || entries[i].offset < arena_used)
            return false;
        memmove(table->arena + arena_used, table->arena + entries[i].offset, length);
        entries[i].offset = arena_used;
        arena_used += length;
    }
    state->used = state->listed = kept;
    state->heaped = 0;
    state->arena_used = arena_used;
    state->key_bytes = key_bytes;
    return kept <= state->capacity;
}

static void sink(Node *heap, size_t size, size_t at, Node node) {
    for (size_t child; (child = 2 * at + 1) < size; at = child) {
        child += child + 1 < size && heap[child + 1].counter < heap[child].counter;
        if (heap[child].counter >= node.counter) break;
        heap[at] = heap[child];
    }
    heap[at] = node;
}

static void lift(Node *heap, size_t at, Node node) {
    for (; at && heap[(at - 1) / 2].counter > node.counter; at = (at - 1) / 2)
        heap[at] = heap[(at - 1) / 2];
    heap[at] = node;
}

/* Raises the floor to the least counter, but not past `limit`. */
static bool raise_by_sweep(Table *table, uint64_t limit) {
    State *state = &table->state;
    /* Measured from just above the floor, dropped entries wrap round and are never the least. */
    uint64_t base = state->floor + 1, least = limit - base;
    for (size_t i = 0; i < state->used; i++)
        least = smaller(least, table->entries[i].counter - base);
    state->floor = base + least;
    if (!sweep(table)) return false;
    if (worth_a_sweep(state, state->capacity - state->listed)) return true;
    state->heaped = state->used;
    for (size_t i = state->used; i--;)
        sink(table->heap, state->used, i, (Node){table->entries[i].counter, i});
    return true;
}

/* As raise_by_sweep, but by the heap. A node's counter may lag behind its entry's, and is brought
 * up to date when the node comes to the top. */
static bool raise_by_heap(Table *table, uint64_t limit) {
    State *state = &table->state;
    Node *heap = table->heap;
    while (state->heaped && heap[0].counter <= limit) {
        if (heap[0].entry >= state->used) return false;
        const Entry *entry = &table->entries[heap[0].entry];
        if (entry->counter != heap[0].counter) {
            sink(heap, state->heaped, 0, (Node){entry->counter, heap[0].entry});
            continue;
        }
        limit = entry->counter;
        state->key_bytes -= entry->length;
        state->listed = --state->heaped;
        sink(heap, state->heaped, 0, heap[state->heaped]);
    }
    state->floor = limit;
    if (worth_a_sweep(state, state->capacity - state->listed)) state->heaped = 0;
    return true;
}

INLINE Entry entry_for(const Key *key, uint64_t error, uint64_t offset) {
    return (Entry){error, error, {key->head[0], key->head[1]}, offset, key->length, key->hash};
}

/* Counts one key, whatever the case. Returns false if the table's arrays are corrupt. */
static bool count_key(Table *table, const Key *key, uint64_t weight) {
    State *state = &table->state;
    size_t slot = slot_of(table, key);
    if (slot == NOWHERE) return false;
    size_t found = listed_at(table, slot);
    if (found != NOWHERE) {
        table->entries[found].counter += weight;
        return true;
    }
    uint64_t error = state->floor;
    if (state->listed >= state->capacity) {
        uint64_t limit = state->takes_over ? UINT64_MAX : error + weight;
        if (!(state->heaped ? raise_by_heap : raise_by_sweep)(table, limit)) return false;
        if (state->takes_over) error = state->floor;
        if (error + weight <= state->floor) return true;
    }
    if (state->used + 1 >= table->room && !sweep(table)) return false;
    if ((slot = slot_of(table, key)) == NOWHERE || state->heaped >= state->capacity) return false;

    Entry *entry = &table->entries[state->used];
    *entry = entry_for(key, error, state->arena_used);
    entry->counter += weight;
    if (key->length > INLINE_KEY) {
        if (!in_arena(table, state->arena_used, key->length)) return false;
        memmove(table->arena + state->arena_used, key->bytes, key->length);
        state->arena_used += key->length;
    }
    if (state->heaped) lift(table->heap, state->heaped++, (Node){entry->counter, state->used});
    table->index[slot] = (uint32_t)++state->used;
    state->listed++;
    state->key_bytes += key->length;
    return true;
}

typedef struct {
    const uint8_t *data;
    const Span *spans;
    const uint64_t *weights;
    size_t size, count;
} Batch;

/* Whether a key is new cannot be predicted, so the common case does not branch on it: the key is
 * written after the last entry, and an empty slot leads there. */
INLINE void count_keys_body(Table *table, const Batch *given, bool *sound) {
    const Batch batch = *given;
    for (size_t i = 0; *sound && i < batch.count; i++) {
        const Table fixed = *table;
        const State *state = &fixed.state;
        size_t used = state->used, key_bytes = state->key_bytes, end = used;
        if (!state->heaped)
            end = smaller(used + state->capacity - smaller(state->listed, state->capacity),
                          fixed.room - 1);
        Key key;
        for (; i < batch.count; i++) {
            key = key_at(state, batch.data, batch.size, batch.spans[i]);
            if (RARELY(key.length > INLINE_KEY)) break;
            fixed.entries[used] = entry_for(&key, state->floor, 0);
            size_t slot = key.hash & fixed.mask, number = fixed.index[slot];
            if (RARELY(number > used)) break;
            size_t is_new = !number, at = number - 1 + (-is_new & (used + 1));
            Entry *entry = &fixed.entries[at];
            if (RARELY(!starts_alike(entry, &key))) break;
            if (RARELY((entry->counter + is_new <= state->floor) | (used + is_new > end))) break;
            entry->counter += batch.weights ? batch.weights[i] : 1;
            fixed.index[slot] = (uint32_t)at + 1;
            used += is_new;
            key_bytes += -is_new & key.length;
        }
        table->state.listed += used - state->used;
        table->state.used = used;
        table->state.key_bytes = key_bytes;
        if (i < batch.count) {
            Key unusual = key;
            *sound = count_key(table, &unusual, batch.weights ? batch.weights[i] : 1);
        }
    }
}

/* The most that the arena can come to hold during a batch. */
INLINE size_t arena_needed(const Table *table, const Batch *batch) {
    uint64_t sum = 0;
    uint32_t longest = 0;
    for (size_t i = 0; i < batch->count; i++) {
        uint32_t length = batch->spans[i].end - batch->spans[i].start;
        length = length > INLINE_KEY ? length : 0;
        sum += length;
        longest = length > longest ? length : longest;
    }
    return table->state.arena_used + smaller(sum, table->room * longest);
}

INLINE void add_batch_body(Table *table, const Batch *batch, size_t *needed, bool *sound) {
    if (!(*sound = spans_fit(batch->spans, batch->count, batch->size))) return;
    *needed = arena_needed(table, batch);
    if (*needed <= table->arena_size) count_keys_body(table, batch, sound);
}
VECTORISED(add_batch, (Table *table, const Batch *batch, size_t *needed, bool *sound),
           (table, batch, needed, sound))

/* Writes each key's entry to `found`, or adds its weight to that entry's place in `counts`. */
static bool look_up(const Table *table, const Batch *batch, uint64_t *found, uint64_t *counts) {
    if (!spans_fit(batch->spans, batch->count, batch->size)) return false;
    for (size_t i = 0; i < batch->count; i++) {
        Key key = key_at(&table->state, batch->data, batch->size, batch->spans[i]);
        size_t slot = slot_of(table, &key);
        if (slot == NOWHERE) return false;
        size_t entry = listed_at(table, slot);
        if (found) found[i] = entry;
        else if (entry != NOWHERE) counts[entry] += batch->weights ? batch->weights[i] : 1;
    }
    return true;
}

/* Every function starts with the table's five arrays, then the keys. */
typedef struct { Py_buffer state, entries, index, heap, arena, data, spans, weights; } Views;

static void release_views(Views *views) {
    Py_buffer *all[] = {&views->state, &views->entries, &views->index, &views->heap,
                        &views->arena, &views->data,    &views->spans, &views->weights};
    for (size_t i = 0; i < Py_ARRAY_LENGTH(all); i++) release_view(all[i]);
}

#define VIEWS(name) Views name __attribute__((cleanup(release_views))) = {0}
#define LEADING "w*w*w*w*w*y*y*"
#define LEADING_OF(v) &v.state, &v.entries, &v.index, &v.heap, &v.arena, &v.data, &v.spans
#define UNSOUND "the table is damaged, or a span lies outside the data"

INLINE bool aligned(const Py_buffer *view, size_t to) {
    return !view->len || (uintptr_t)view->buf % to == 0;
}

static bool unpack(const Views *views, Table *table, Batch *batch) {
    if (views->state.len != sizeof(State)) return false;
    size_t slots = COUNT(views->index, uint32_t);
    *table = (Table){.entries = views->entries.buf, .room = COUNT(views->entries, Entry),
                     .index = views->index.buf,     .mask = slots - 1,
                     .arena = views->arena.buf,     .arena_size = (size_t)views->arena.len,
                     .heap = views->heap.buf};
    *batch = (Batch){views->data.buf, views->spans.buf, views->weights.buf,
                     (size_t)views->data.len, COUNT(views->spans, Span)};
    const State *state = memcpy(&table->state, views->state.buf, sizeof(State));
    return aligned(&views->entries, 8) && aligned(&views->index, 4) && aligned(&views->heap, 8) &&
           aligned(&views->spans, 4) && aligned(&views->weights, 8) &&
           (!batch->weights || COUNT(views->weights, uint64_t) == batch->count) &&
           state->capacity >= 1 && state->capacity <= COUNT(views->heap, Node) &&
           state->capacity + 2 <= table->room && table->room < slots && slots <= UINT32_MAX &&
           !(slots & table->mask) && state->used < table->room &&
           state->heaped <= state->capacity && state->arena_used <= table->arena_size;
}

static PyObject *summary_add(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEWS(views);
    Table table;
    Batch batch;
    if (!PyArg_ParseTuple(args, LEADING "z*", LEADING_OF(views), &views.weights)) return NULL;
    REQUIRE(unpack(&views, &table, &batch), "the arrays' sizes do not agree");
    bool sound;
    size_t needed = 0;
    WITHOUT_GIL(batch.count + batch.size / 64, add_batch(&table, &batch, &needed, &sound));
    memcpy(views.state.buf, &table.state, sizeof(State));
    REQUIRE(sound, UNSOUND);
    return PyLong_FromSize_t(needed > table.arena_size ? needed : 0);
}

static PyObject *summary_find(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEWS(views);
    VIEW(out);
    Table table;
    Batch batch;
    if (!PyArg_ParseTuple(args, LEADING "w*", LEADING_OF(views), &out)) return NULL;
    REQUIRE(unpack(&views, &table, &batch), "the arrays' sizes do not agree");
    REQUIRE(aligned(&out, 8) && COUNT(out, uint64_t) == batch.count,
            "one result is needed for each key");
    bool sound;
    WITHOUT_GIL(batch.count + batch.size / 64, sound = look_up(&table, &batch, out.buf, NULL));
    REQUIRE(sound, UNSOUND);
    Py_RETURN_NONE;
}

static PyObject *summary_tally(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEWS(views);
    VIEW(counts);
    Table table;
    Batch batch;
    if (!PyArg_ParseTuple(args, LEADING "z*w*", LEADING_OF(views), &views.weights, &counts))
        return NULL;
    REQUIRE(unpack(&views, &table, &batch), "the arrays' sizes do not agree");
    REQUIRE(aligned(&counts, 8) && COUNT(counts, uint64_t) == table.state.used,
            "one count is needed for each entry");
    bool sound;
    WITHOUT_GIL(batch.count + batch.size / 64, sound = look_up(&table, &batch, NULL, counts.buf));
    REQUIRE(sound, UNSOUND);
    Py_RETURN_NONE;
}

PyMethodDef summary_functions[] = {
    {"summary_add", summary_add, METH_VARARGS, NULL},
    {"summary_find", summary_find, METH_VARARGS, NULL},
    {"summary_tally", summary_tally, METH_VARARGS, NULL},
    {NULL},
};
