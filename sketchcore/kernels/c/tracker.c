/* The keys with the highest scores, for a Count-Min with `track`. A tournament tree finds the least
 * of them, and a chained hash table finds a key's slot. ../twin/tracker.py describes both arrays.
 *
 * The keys' bytes are in a Python list, which cannot be touched without the GIL. So a loop first
 * changes the arrays and notes a Change for each slot, and change_keys then applies those. */
#include "kernel.h"

typedef struct { uint64_t score, fingerprint; } Entry;

typedef struct {
    Entry *tree;
    uint32_t *links;
    size_t slots, chains;
    uint64_t dropped;
} Tracker;

/* The batch's key at `position` takes the slot. A position of EMPTIED leaves the slot empty. */
typedef struct { uint32_t slot, position; } Change;
#define EMPTIED UINT32_MAX

#define NOT_LINKS "the links do not lead to slots"
#define NOT_TRACKER "two entries and a link are needed for each slot, and a link for each chain"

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

/* Returns the link that led to the slot, or NULL if the links are bad. */
static uint32_t *unlink_slot(Tracker *tracker, size_t slot) {
    uint32_t *link = find_link(tracker, tracker->tree[tracker->slots + slot].fingerprint);
    if (!link) return NULL;
    *link = tracker->links[slot];
    tracker->links[slot] = 0;
    return link;
}

/* What an offer did to a slot: the entry that it held, and the links, if any, that led to the key
 * that left and lead to the key that came. */
typedef struct {
    size_t slot;
    Entry before;
    uint32_t *left, *came;
} Step;

typedef enum { UNCHANGED, CHANGED, BAD_LINKS } Outcome;

INLINE Outcome offer_one(Tracker *tracker, uint64_t fingerprint, int64_t score, Step *step) {
    const Entry *tree = tracker->tree;
    Entry entry = {score > 0 ? (uint64_t)score : 0, fingerprint};
    uint32_t *link = find_link(tracker, fingerprint), *left = NULL, *came = NULL;
    if (!link) return BAD_LINKS;
    size_t slot = (size_t)*link - 1;
    if (slot < tracker->slots) {
        if (entry.score == tree[tracker->slots + slot].score) return UNCHANGED;
        if (!entry.score) {
            if (!(left = unlink_slot(tracker, slot))) return BAD_LINKS;
            entry.fingerprint = 0;
        }
    } else {
        uint64_t lost = smaller(entry.score, tree[1].score);
        tracker->dropped = lost > tracker->dropped ? lost : tracker->dropped;
        if (!is_below(tree[1], entry) || !entry.score) return UNCHANGED;
        size_t node = 1;
        while (node < tracker->slots) node = lesser_child(tree, node);
        slot = node - tracker->slots;
        if (tree[node].score && !(left = unlink_slot(tracker, slot))) return BAD_LINKS;
        if (!(came = find_link(tracker, fingerprint))) return BAD_LINKS;
        *came = (uint32_t)slot + 1;
    }
    *step = (Step){slot, tree[tracker->slots + slot], left, came};
    set_entry(tracker, slot, entry);
    return CHANGED;
}

/* Steps must be undone in reverse order. */
static void undo(Tracker *tracker, Step step) {
    if (step.came) *step.came = 0;
    if (step.left) {
        tracker->links[step.slot] = *step.left;
        *step.left = (uint32_t)step.slot + 1;
    }
    set_entry(tracker, step.slot, step.before);
}

/* Returns the number of changes to the keys, or -1 if the links are bad. */
static Py_ssize_t offer(Tracker *tracker, const uint64_t *fingerprints, const int64_t *scores,
                        size_t count, Change *changes) {
    Py_ssize_t changed = 0;
    for (size_t i = 0; i < count; i++) {
        Step step;
        Outcome outcome = offer_one(tracker, fingerprints[i], scores[i], &step);
        if (outcome == BAD_LINKS) return -1;
        if (outcome == CHANGED && (step.left || step.came))
            changes[changed++] = (Change){(uint32_t)step.slot, step.came ? (uint32_t)i : EMPTIED};
    }
    return changed;
}

/* Applies the changes to the list of keys. Returns that list, borrowed, or NULL on an error. */
static PyObject *change_keys(PyObject *keys, Py_buffer data, const Span *spans,
                             const Change *changes, Py_ssize_t changed, Py_ssize_t *growth) {
    REQUIRE(changed >= 0, NOT_LINKS);
    *growth = 0;
    for (Py_ssize_t i = 0; i < changed; i++) {
        Span span = changes[i].position == EMPTIED ? (Span){0} : spans[changes[i].position];
        REQUIRE(spans_fit(&span, 1, (size_t)data.len), "a span lies outside the data");
        PyObject *old = PyList_GetItem(keys, changes[i].slot);
        if (!old) return NULL;
        REQUIRE(PyBytes_Check(old), "bytes are needed for each slot");
        Py_ssize_t size = span.end - span.start;
        *growth += size - PyBytes_GET_SIZE(old);
        PyObject *key = PyBytes_FromStringAndSize((const char *)data.buf + span.start, size);
        if (!key || PyList_SetItem(keys, changes[i].slot, key) < 0) return NULL;
    }
    return keys;
}

static bool view_tracker(Tracker *tracker, Py_buffer tree, Py_buffer links, size_t slots) {
    size_t link_count = COUNT(links, uint32_t);
    *tracker = (Tracker){tree.buf, links.buf, slots, link_count - slots, 0};
    return slots && COUNT(tree, Entry) == 2 * slots && slots < link_count && link_count < UINT32_MAX;
}

/* The keys on offer. */
typedef struct {
    Py_buffer data;
    const Span *spans;
    const uint64_t *fingerprints;
    const int64_t *scores;
    size_t count;
} Offers;

static PyObject *take_offers(Tracker *tracker, PyObject *keys, Offers offers) {
    Change *changes = PyMem_New(Change, offers.count);
    if (!changes) return PyErr_NoMemory();
    Py_ssize_t changed, growth;
    WITHOUT_GIL(offers.count,
                changed = offer(tracker, offers.fingerprints, offers.scores, offers.count, changes));
    PyObject *done = change_keys(keys, offers.data, offers.spans, changes, changed, &growth);
    PyMem_Free(changes);
    return done ? Py_BuildValue("Kn", (unsigned long long)tracker->dropped, growth) : NULL;
}

/* The key that left at this step, or None. `comers` maps slots to the keys that have taken them. */
static PyObject *leaver_of(Step step, PyObject *keys, PyObject *comers, Py_buffer data, Span span) {
    REQUIRE(spans_fit(&span, 1, (size_t)data.len), "a span lies outside the data");
    PyObject *slot = PyLong_FromSize_t(step.slot), *leaver = NULL;
    PyObject *key = PyBytes_FromStringAndSize((char *)data.buf + span.start, span.end - span.start);
    if (slot && key) {
        leaver = step.left ? PyDict_GetItem(comers, slot) : Py_None;
        leaver = Py_XNewRef(leaver ? leaver : PyList_GetItem(keys, (Py_ssize_t)step.slot));
        if (leaver && PyDict_SetItem(comers, slot, key) < 0) Py_CLEAR(leaver);
    }
    Py_XDECREF(slot);
    Py_XDECREF(key);
    return leaver;
}

/* Makes the offers, lists the key that left at each, and undoes them all. */
static PyObject *try_offers(Tracker *tracker, PyObject *keys, Offers offers) {
    Step *steps = PyMem_New(Step, offers.count), *next = steps;
    if (!steps) return PyErr_NoMemory();
    PyObject *comers = PyDict_New(), *leavers = comers ? PyList_New((Py_ssize_t)offers.count) : NULL;
    for (size_t i = 0; leavers && i < offers.count; i++) {
        Outcome outcome = offer_one(tracker, offers.fingerprints[i], offers.scores[i], next);
        PyObject *leaver;
        if (outcome == BAD_LINKS) leaver = PyErr_Format(PyExc_ValueError, NOT_LINKS);
        else if (outcome == UNCHANGED || !(next->left || next->came)) leaver = Py_NewRef(Py_None);
        else leaver = leaver_of(*next, keys, comers, offers.data, offers.spans[i]);
        next += outcome == CHANGED;
        if (leaver) PyList_SET_ITEM(leavers, (Py_ssize_t)i, leaver);
        else Py_CLEAR(leavers);
    }
    while (next > steps) undo(tracker, *--next);
    PyMem_Free(steps);
    Py_XDECREF(comers);
    return leavers;
}

static PyObject *with_offers(PyObject *args, PyObject *(*act)(Tracker *, PyObject *, Offers)) {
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
    Tracker tracker;
    size_t count = COUNT(spans, Span);
    REQUIRE(view_tracker(&tracker, tree, links, (size_t)PyList_GET_SIZE(keys)), NOT_TRACKER);
    REQUIRE(COUNT(fingerprints, uint64_t) == count && COUNT(scores, int64_t) == count &&
                count < EMPTIED,
            "one fingerprint and one score are needed for each key");
    return act(&tracker, keys, (Offers){data, spans.buf, fingerprints.buf, scores.buf, count});
}

static PyObject *tracker_offer(PyObject *Py_UNUSED(module), PyObject *args) {
    return with_offers(args, take_offers);
}

static PyObject *tracker_leavers(PyObject *Py_UNUSED(module), PyObject *args) {
    return with_offers(args, try_offers);
}

/* As in ../layout.py. */
enum { GAUGE = 32, WAYS = 4, QUARTER = GAUGE / 4, CHANCE = 3 };

/* The watch is a small cache of keys that are not listed, which remembers their last scores. */
typedef struct { uint64_t fingerprint, score, estimate; } Watched;

typedef struct {
    const uint64_t *weights;
    Watched *watch;
    size_t sets;
    int64_t *gauge;
    const RowHash *row;
    uint32_t width;
    int64_t noise, peak;
} Scoring;

static void measure_noise(Scoring *scoring) {
    int64_t least[QUARTER], in_use = 0;
    for (size_t rank = 0; rank < QUARTER; rank++) least[rank] = INT64_MAX;
    for (size_t i = 0; i < GAUGE; i++) {
        int64_t value = (int64_t)load64(scoring->gauge + i);
        in_use += value > 0;
        for (size_t rank = 0; rank < QUARTER; rank++) {
            int64_t held = least[rank];
            least[rank] = value < held ? value : held;
            value = value < held ? held : value;
        }
    }
    __int128 quartile = least[QUARTER - 1] > 0 ? least[QUARTER - 1] : 0;
    __int128 noise = 2 * quartile + (in_use >= QUARTER ? CHANCE : 0);
    scoring->noise = noise < INT64_MAX ? (int64_t)noise : INT64_MAX;
    if (scoring->noise > scoring->peak) scoring->peak = scoring->noise;
}

INLINE uint64_t unwatch(Watched *places, uint64_t fingerprint) {
    for (size_t way = 0; way < WAYS; way++) {
        uint64_t score = places[way].score;
        if (places[way].fingerprint == fingerprint && score) {
            places[way] = (Watched){0};
            return score;
        }
    }
    return 0;
}

INLINE void watch(Watched *places, Watched entry) {
    for (size_t way = entry.estimate <= places[0].estimate; way < WAYS && entry.score; way++) {
        Watched held = places[way];
        places[way] = entry;
        entry = held;
    }
}

/* Turns the estimate at `score` into a score, and offers the key. */
INLINE Outcome score_one(Tracker *tracker, Scoring *scoring, uint64_t fingerprint, int64_t weight,
                         int64_t *score, Step *step) {
    uint32_t column = scoring->row ? bucket_of(*scoring->row, fingerprint, scoring->width) : GAUGE;
    if (column < GAUGE) {
        scoring->gauge[column] = (int64_t)((uint64_t)scoring->gauge[column] + (uint64_t)weight);
        measure_noise(scoring);
    }
    const uint32_t *link = find_link(tracker, fingerprint);
    if (!link) return BAD_LINKS;
    bool is_listed = *link;
    Watched *places = scoring->watch + WAYS * ((uint32_t)fingerprint * scoring->sets >> 32);
    uint64_t last = is_listed ? tracker->tree[tracker->slots + *link - 1].score
                              : unwatch(places, fingerprint);
    int64_t estimate = *score;
    __int128 most = (__int128)last + weight, cleaned = (__int128)estimate - scoring->noise;
    most = most > cleaned ? most : cleaned;
    most = most > 1 ? most : 1;
    *score = most < estimate ? (int64_t)most : estimate;
    Outcome outcome = offer_one(tracker, fingerprint, *score, step);
    if (!is_listed && outcome == UNCHANGED && *score > 0 && *score < estimate)
        watch(places, (Watched){fingerprint, (uint64_t)*score, (uint64_t)estimate});
    return outcome;
}

/* As `offer`, but it scores each key first. If `steps` is given, this is only a trial: it notes
 * steps there instead of changes, and undoes them at the end. */
static Py_ssize_t score_all(Tracker *tracker, Scoring *scoring, const uint64_t *fingerprints,
                            int64_t *scores, size_t count, Change *changes, Step *steps) {
    Py_ssize_t changed = 0;
    size_t taken = 0;
    measure_noise(scoring);
    for (size_t i = 0; i < count && changed >= 0; i++) {
        Step step;
        int64_t weight = scoring->weights ? (int64_t)load64(scoring->weights + i) : 1;
        Outcome outcome = score_one(tracker, scoring, fingerprints[i], weight, scores + i, &step);
        if (outcome == BAD_LINKS) changed = -1;
        else if (outcome == CHANGED && steps) steps[taken++] = step;
        else if (outcome == CHANGED && (step.left || step.came))
            changes[changed++] = (Change){(uint32_t)step.slot, step.came ? (uint32_t)i : EMPTIED};
    }
    while (taken) undo(tracker, steps[--taken]);
    return changed;
}

static PyObject *tracker_score(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *keys;
    Py_ssize_t width;
    VIEW(tree);
    VIEW(links);
    VIEW(data);
    VIEW(spans);
    VIEW(fingerprints);
    VIEW(scores);
    VIEW(weights);
    VIEW(places);
    VIEW(gauge);
    VIEW(row);
    if (!PyArg_ParseTuple(args, "w*w*Oy*y*y*w*z*w*w*z*n", &tree, &links, &keys, &data, &spans,
                          &fingerprints, &scores, &weights, &places, &gauge, &row, &width))
        return NULL;
    Tracker tracker;
    bool is_trial = keys == Py_None;
    size_t count = COUNT(spans, Span), sets = COUNT(places, Watched) / WAYS;
    REQUIRE(view_tracker(&tracker, tree, links, COUNT(tree, Entry) / 2) &&
                (is_trial || (PyList_Check(keys) && (size_t)PyList_GET_SIZE(keys) == tracker.slots)),
            NOT_TRACKER);
    REQUIRE(COUNT(fingerprints, uint64_t) == count && COUNT(scores, int64_t) == count &&
                (!weights.buf || COUNT(weights, int64_t) == count) && count < EMPTIED,
            "one fingerprint, estimate and weight are needed for each key");
    REQUIRE(sets && sets <= UINT32_MAX && COUNT(gauge, int64_t) == GAUGE && width > 0 &&
                width <= UINT32_MAX && (!row.buf || COUNT(row, RowHash) == 1),
            "a watch, a gauge and one row's hash are needed");
    Scoring scoring = {weights.buf, places.buf, sets, gauge.buf, row.buf, (uint32_t)width, 0, 0};
    void *record = PyMem_Malloc(count * (is_trial ? sizeof(Step) : sizeof(Change)));
    if (!record) return PyErr_NoMemory();
    Py_ssize_t changed, growth;
    WITHOUT_GIL(count, changed = score_all(&tracker, &scoring, fingerprints.buf, scores.buf, count,
                                           record, is_trial ? record : NULL));
    PyObject *done = change_keys(keys, data, spans.buf, record, changed, &growth);
    PyMem_Free(record);
    if (!done) return NULL;
    return Py_BuildValue("LLn", (long long)scoring.noise, (long long)scoring.peak, growth);
}

static PyObject *tracker_find(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(tree);
    VIEW(links);
    VIEW(fingerprints);
    VIEW(marks);
    if (!PyArg_ParseTuple(args, "y*y*y*w*", &tree, &links, &fingerprints, &marks)) return NULL;
    Tracker tracker;
    size_t count = COUNT(fingerprints, uint64_t);
    REQUIRE(view_tracker(&tracker, tree, links, COUNT(tree, Entry) / 2), NOT_TRACKER);
    REQUIRE((size_t)marks.len == count, "one mark is needed for each key");
    for (size_t i = 0; i < count; i++) {
        const uint32_t *link = find_link(&tracker, ((const uint64_t *)fingerprints.buf)[i]);
        REQUIRE(link, NOT_LINKS);
        ((uint8_t *)marks.buf)[i] = *link != 0;
    }
    Py_RETURN_NONE;
}

PyMethodDef tracker_functions[] = {
    {"tracker_offer", tracker_offer, METH_VARARGS, NULL},
    {"tracker_leavers", tracker_leavers, METH_VARARGS, NULL},
    {"tracker_score", tracker_score, METH_VARARGS, NULL},
    {"tracker_find", tracker_find, METH_VARARGS, NULL},
    {NULL},
};
