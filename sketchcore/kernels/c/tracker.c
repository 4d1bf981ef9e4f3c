/* The keys with the highest scores. The twin describes the two arrays. */
#include "kernel.h"

typedef struct { uint64_t score, fingerprint; } Entry;

typedef struct {
    Entry *tree;
    uint32_t *links;
    size_t slots, chains;
    uint64_t dropped;
} Tracker;

/* The key at `position` of the batch takes the slot, or with EMPTIED, nothing does. */
typedef struct { uint32_t slot, position; } Change;
#define EMPTIED UINT32_MAX

INLINE bool is_below(Entry a, Entry b) {
    return ((uint128_t)a.score << 64 | a.fingerprint) < ((uint128_t)b.score << 64 | b.fingerprint);
}

/* The link that leads to the fingerprint's slot, or ends its chain. NULL if the links are bad. */
INLINE uint32_t *find_link(const Tracker *tracker, uint64_t fingerprint) {
    size_t chain = (fingerprint >> 32) * tracker->chains >> 32;
    uint32_t *link = tracker->links + tracker->slots + chain;
    for (size_t steps = 0; *link; steps++) {
        size_t slot = *link - 1;
        if (slot >= tracker->slots || steps == tracker->slots) return NULL;
        if (tracker->tree[tracker->slots + slot].fingerprint == fingerprint) break;
        link = tracker->links + slot;
    }
    return link;
}

INLINE size_t lesser_child(const Entry *tree, size_t node) {
    return 2 * node + is_below(tree[2 * node + 1], tree[2 * node]);
}

static void set_entry(Tracker *tracker, size_t slot, Entry entry) {
    Entry *tree = tracker->tree;
    size_t node = tracker->slots + slot;
    while (tree[node].score != entry.score || tree[node].fingerprint != entry.fingerprint) {
        tree[node] = entry;
        if ((node /= 2) == 0) break;
        entry = tree[lesser_child(tree, node)];
    }
}

static bool unlink_slot(Tracker *tracker, size_t slot) {
    uint32_t *link = find_link(tracker, tracker->tree[tracker->slots + slot].fingerprint);
    if (!link) return false;
    *link = tracker->links[slot];
    tracker->links[slot] = 0;
    return true;
}

/* Returns the number of changes to the keys, or -1 if the links are bad. */
static Py_ssize_t offer(Tracker *tracker, const uint64_t *fingerprints, const int64_t *scores,
                        size_t count, Change *changes) {
    const Entry *tree = tracker->tree;
    Py_ssize_t changed = 0;
    for (size_t i = 0; i < count; i++) {
        Entry entry = {scores[i] > 0 ? (uint64_t)scores[i] : 0, fingerprints[i]};
        uint32_t *link = find_link(tracker, entry.fingerprint);
        if (!link) return -1;
        size_t slot = (size_t)*link - 1;
        if (slot < tracker->slots) {
            if (entry.score == tree[tracker->slots + slot].score) continue;
            if (!entry.score) {
                if (!unlink_slot(tracker, slot)) return -1;
                entry.fingerprint = 0;
                changes[changed++] = (Change){(uint32_t)slot, EMPTIED};
            }
        } else {
            uint64_t lost = smaller(entry.score, tree[1].score);
            tracker->dropped = lost > tracker->dropped ? lost : tracker->dropped;
            if (!is_below(tree[1], entry) || !entry.score) continue;
            size_t node = 1;
            while (node < tracker->slots) node = lesser_child(tree, node);
            slot = node - tracker->slots;
            if (tree[node].score && !unlink_slot(tracker, slot)) return -1;
            if (!(link = find_link(tracker, entry.fingerprint))) return -1;
            *link = (uint32_t)slot + 1;
            changes[changed++] = (Change){(uint32_t)slot, (uint32_t)i};
        }
        set_entry(tracker, slot, entry);
    }
    return changed;
}

static PyObject *change_keys(PyObject *keys, Py_buffer data, const Span *spans,
                             const Change *changes, Py_ssize_t changed, uint64_t dropped) {
    REQUIRE(changed >= 0, "the links do not lead to slots");
    Py_ssize_t growth = 0;
    for (Py_ssize_t i = 0; i < changed; i++) {
        Span span = changes[i].position == EMPTIED ? (Span){0} : spans[changes[i].position];
        REQUIRE(spans_fit(&span, 1, (size_t)data.len), "a span lies outside the data");
        PyObject *old = PyList_GetItem(keys, changes[i].slot);
        if (!old) return NULL;
        REQUIRE(PyBytes_Check(old), "bytes are needed for each slot");
        Py_ssize_t size = span.end - span.start;
        growth += size - PyBytes_GET_SIZE(old);
        PyObject *key = PyBytes_FromStringAndSize((const char *)data.buf + span.start, size);
        if (!key || PyList_SetItem(keys, changes[i].slot, key) < 0) return NULL;
    }
    return Py_BuildValue("Kn", (unsigned long long)dropped, growth);
}

static PyObject *tracker_offer(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *keys;
    VIEW(tree);
    VIEW(links);
    VIEW(data);
    VIEW(spans);
    VIEW(fingerprints);
    VIEW(scores);
    if (!PyArg_ParseTuple(args, "w*w*O!y*y*y*y*", &tree, &links, &PyList_Type, &keys, &data, &spans,
                          &fingerprints, &scores))
        return NULL;
    size_t slots = (size_t)PyList_GET_SIZE(keys), count = COUNT(spans, Span);
    size_t link_count = COUNT(links, uint32_t);
    REQUIRE(slots && COUNT(tree, Entry) == 2 * slots, "two entries are needed for each slot");
    REQUIRE(slots < link_count && link_count < UINT32_MAX,
            "a link is needed for each slot and each chain");
    REQUIRE(COUNT(fingerprints, uint64_t) == count && COUNT(scores, int64_t) == count &&
                count < EMPTIED,
            "one fingerprint and one score are needed for each key");
    Change *changes = PyMem_New(Change, count);
    if (!changes) return PyErr_NoMemory();
    Tracker tracker = {tree.buf, links.buf, slots, link_count - slots, 0};
    Py_ssize_t changed;
    WITHOUT_GIL(count, changed = offer(&tracker, fingerprints.buf, scores.buf, count, changes));
    PyObject *result = change_keys(keys, data, spans.buf, changes, changed, tracker.dropped);
    PyMem_Free(changes);
    return result;
}

PyMethodDef tracker_functions[] = {
    {"tracker_offer", tracker_offer, METH_VARARGS, NULL},
    {NULL},
};
