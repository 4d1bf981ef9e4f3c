/* The centroids of a t-digest, and the exact sum of its values. The twin explains the method. */
#include "kernel.h"

#include <math.h>

#define SUM_LIMBS 34
#define MOST_ROWS (1 << 24)

typedef struct { double mean, least, most; uint64_t weight; } Centroid;

/* A value to sort by, and the index of what it belongs to. */
typedef struct { double value; size_t owner; } Mark;

/* A centroid's places on the scale, and its neighbours while others are joined. */
typedef struct {
    double start, end; /* of its weight, with the centroids laid end to end */
    double low, high;  /* of its least and its greatest value */
    double doubt;
    uint32_t before, after;
    uint32_t first_edge, last_edge;
} Place;

/* A value at which centroids start or end: the weight of a point there, the slopes that start and
 * that end there, and the estimated weight at or under it. */
typedef struct { double own, rise, fall, rank; } Edge;

/* A tournament among the pairs of neighbours, each named by its left one. Node 1 is the winner. */
typedef struct { double *costs; uint32_t *pairs; size_t leaves; } Tournament;

/* Scratch space for compressing up to a given number of centroids. */
typedef struct {
    Centroid *sorted;
    Place *places;
    Mark *marks, *spare;
    Edge *edges;
    Tournament tournament;
} Room;

static void *make_room(Room *room, size_t rows) {
    size_t leaves = 1;
    while (leaves < rows) leaves *= 2;
    size_t each = sizeof(Centroid) + sizeof(Place) + 4 * sizeof(Mark) + 2 * sizeof(Edge);
    room->sorted = PyMem_RawMalloc(rows * each + 2 * leaves * (sizeof(double) + sizeof(uint32_t)));
    if (!room->sorted) return NULL;
    room->places = (Place *)(room->sorted + rows);
    room->marks = (Mark *)(room->places + rows);
    room->spare = room->marks + 2 * rows;
    room->edges = (Edge *)(room->spare + 2 * rows);
    double *costs = (double *)(room->edges + 2 * rows);
    room->tournament = (Tournament){costs, (uint32_t *)(costs + 2 * leaves), leaves};
    return room->sorted;
}

/* A stable merge sort. Returns whichever of the two arrays holds the result. */
static Mark *sort_marks(Mark *from, Mark *to, size_t count) {
    for (size_t width = 1; width < count; width *= 2) {
        for (size_t start = 0; start < count; start += 2 * width) {
            size_t middle = smaller(start + width, count), end = smaller(middle + width, count);
            size_t left = start, right = middle, out = start;
            if (right < end && from[right].value < from[right - 1].value) {
                while (left < middle && right < end) {
                    size_t is_right = from[right].value < from[left].value;
                    to[out++] = from[left + ((right - left) & -is_right)];
                    right += is_right, left += 1 - is_right;
                }
            }
            while (left < middle) to[out++] = from[left++];
            while (right < end) to[out++] = from[right++];
        }
        Mark *sorted = to;
        to = from, from = sorted;
    }
    return from;
}

INLINE bool is_point(Centroid row) { return row.least == row.most; }

static int compare_rows(const void *first, const void *second) {
    const Centroid *a = first, *b = second;
    if (a->least != b->least) return a->least < b->least ? -1 : 1;
    if (a->most != b->most) return a->most < b->most ? -1 : 1;
    return (a->weight > b->weight) - (a->weight < b->weight);
}

/* Puts the rows in `room->sorted`, with equal points as one. Returns how many there are. */
static size_t sort_rows(const char *rows, size_t count, Room *room) {
    for (size_t i = 0; i < count; i++) {
        memcpy(&room->marks[i].value, rows + i * sizeof(Centroid), sizeof(double));
        room->marks[i].owner = i;
    }
    Mark *order = sort_marks(room->marks, room->spare, count);
    Centroid *out = room->sorted;
    size_t used = 0;
    for (size_t i = 0; i < count;) {
        size_t first = used, point = SIZE_MAX;
        double mean = order[i].value;
        do {
            memcpy(out + used, rows + order[i].owner * sizeof(Centroid), sizeof(Centroid));
            if (!is_point(out[used])) used++;
            else if (point == SIZE_MAX) point = used++;
            else out[point].weight += out[used].weight;
        } while (++i < count && order[i].value == mean);
        if (used - first > 1) qsort(out + first, used - first, sizeof(Centroid), compare_rows);
    }
    return used;
}

INLINE double least_of(double a, double b) { return b < a ? b : a; }
INLINE double most_of(double a, double b) { return b > a ? b : a; }

INLINE double on_scale(double rank, double total) {
    return sqrt(sqrt(most_of(rank, 0))) - sqrt(sqrt(most_of(total - rank, 0)));
}

/* Numbers the different least and greatest values in order. Returns how many there are. */
static size_t number_edges(const Centroid *rows, size_t count, Room *room) {
    size_t marks = 0, edges = 0;
    for (size_t i = 0; i < count; i++) {
        room->marks[marks++] = (Mark){rows[i].least, 2 * i};
        room->marks[marks] = (Mark){rows[i].most, 2 * i + 1};
        marks += !is_point(rows[i]);
    }
    Mark *order = sort_marks(room->marks, room->spare, marks);
    for (size_t i = 0; i < marks; i++) {
        edges += !i || order[i].value != order[i - 1].value;
        Place *place = room->places + order[i].owner / 2;
        place->last_edge = (uint32_t)edges - 1;
        if (order[i].owner % 2 == 0) place->first_edge = place->last_edge;
    }
    return edges;
}

static void find_places(const Centroid *rows, size_t count, Room *room) {
    Place *places = room->places;
    Edge *edges = room->edges;
    size_t edge_count = number_edges(rows, count, room);
    memset(edges, 0, edge_count * sizeof *edges);
    uint64_t weight = 0, reached = 0;
    for (size_t i = 0; i < count; i++) {
        size_t first = places[i].first_edge, last = places[i].last_edge;
        weight += rows[i].weight;
        if (first == last) {
            edges[first].own += (double)rows[i].weight;
        } else {
            double slope = (double)rows[i].weight / (double)(last - first);
            edges[first].rise += slope, edges[last].fall += slope;
        }
    }
    double total = (double)weight, slope = 0, rank = 0;
    for (Edge *edge = edges; edge < edges + edge_count; edge++) {
        edge->rank = rank += slope + edge->own;
        slope += edge->rise - edge->fall;
    }
    double start = on_scale(0, total);
    for (size_t i = 0; i < count; i++) {
        Place *place = places + i;
        place->low = on_scale(edges[place->first_edge].rank - edges[place->first_edge].own, total);
        place->high = on_scale(edges[place->last_edge].rank, total);
        place->start = start;
        place->end = start = on_scale((double)(reached += rows[i].weight), total);
        place->doubt =
            is_point(rows[i]) ? 0 : (place->end - place->start) * (place->high - place->low);
        place->before = (uint32_t)i - 1, place->after = (uint32_t)i + 1;
    }
}

INLINE double joint_doubt(const Place *left, const Place *right) {
    double reach = most_of(left->high, right->high) - least_of(left->low, right->low);
    return (right->end - left->start) * reach;
}

INLINE double cost_of(const Place *places, size_t pair, size_t count, double largest) {
    if (places[pair].after >= count) return INFINITY;
    const Place *left = places + pair, *right = places + left->after;
    if (right->end - left->start > largest) return INFINITY;
    return joint_doubt(left, right) - left->doubt - right->doubt;
}

INLINE void play(Tournament tournament, size_t node) {
    size_t winner = 2 * node + (tournament.costs[2 * node + 1] < tournament.costs[2 * node]);
    tournament.costs[node] = tournament.costs[winner];
    tournament.pairs[node] = tournament.pairs[winner];
}

static void join_pair(Centroid *rows, Place *places, size_t pair, size_t count) {
    Place *left = places + pair, *right = places + left->after;
    Centroid a = rows[pair], b = rows[left->after];
    double share = (double)b.weight / (double)(a.weight + b.weight), way = b.mean - a.mean;
    double mean = isinf(way) ? a.mean * (1 - share) + b.mean * share : a.mean + way * share;
    rows[pair] = (Centroid){least_of(mean, b.mean) + 0.0, least_of(a.least, b.least),
                            most_of(a.most, b.most), a.weight + b.weight};
    left->doubt = joint_doubt(left, right);
    left->low = least_of(left->low, right->low), left->high = most_of(left->high, right->high);
    left->end = right->end, left->after = right->after;
    if (right->after < count) places[right->after].before = (uint32_t)pair;
}

static size_t compress(char *out, size_t count, size_t keep, Room *room) {
    Centroid *rows = room->sorted;
    Place *places = room->places;
    count = sort_rows(out, count, room);
    if (count <= keep) {
        memcpy(out, rows, count * sizeof(Centroid));
        return count;
    }
    find_places(rows, count, room);
    double largest = 2 * (places[count - 1].end - places[0].start) / (double)(keep - 1);
    Tournament tournament = room->tournament;
    double *costs = tournament.costs + tournament.leaves;
    for (size_t i = 0; i < tournament.leaves; i++) {
        costs[i] = i < count ? cost_of(places, i, count, largest) : INFINITY;
        tournament.pairs[tournament.leaves + i] = (uint32_t)i;
    }
    for (size_t node = tournament.leaves - 1; node; node--) play(tournament, node);
    for (size_t left = count; left > keep && tournament.costs[1] < INFINITY; left--) {
        size_t pair = tournament.pairs[1], gone = places[pair].after;
        if (pair >= count || gone >= count) break; /* happens only if a row has a NaN */
        size_t before = pair ? places[pair].before : 0;
        join_pair(rows, places, pair, count);
        places[gone].after = (uint32_t)count;
        costs[gone] = INFINITY;
        costs[pair] = cost_of(places, pair, count, largest);
        costs[before] = cost_of(places, before, count, largest);
        size_t a = tournament.leaves + before, b = tournament.leaves + pair;
        for (size_t c = tournament.leaves + gone; c > 1;) {
            play(tournament, a /= 2), b /= 2, c /= 2;
            if (a != c) play(tournament, b), play(tournament, c);
        }
    }
    size_t used = 0;
    for (size_t i = 0; i < count; i = places[i].after)
        memcpy(out + used++ * sizeof(Centroid), rows + i, sizeof(Centroid));
    return used;
}

static PyObject *centroids_compress(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_ssize_t keep;
    VIEW(rows);
    if (!PyArg_ParseTuple(args, "w*n", &rows, &keep)) return NULL;
    size_t count = COUNT(rows, Centroid);
    REQUIRE(keep > 1 && count <= MOST_ROWS, "the number of centroids is out of range");
    Room room;
    if (!make_room(&room, count)) return PyErr_NoMemory();
    WITHOUT_GIL(count, count = compress(rows.buf, count, (size_t)keep, &room));
    PyMem_RawFree(room.sorted);
    return PyLong_FromSize_t(count);
}

/* Returns the rows in use, or SIZE_MAX if compressing made no room. */
static size_t add_points(char *rows, size_t used, size_t capacity, size_t keep, const char *values,
                         const char *weights, size_t count, Room *room) {
    for (size_t i = 0; i < count; i++) {
        if (used == capacity && (used = compress(rows, used, keep, room)) == capacity)
            return SIZE_MAX;
        double value;
        memcpy(&value, values + 8 * i, sizeof value);
        value += 0.0;
        Centroid point = {value, value, value, weights ? load64(weights + 8 * i) : 1};
        memcpy(rows + used++ * sizeof point, &point, sizeof point);
    }
    return used;
}

static PyObject *centroids_add(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_ssize_t given, keep;
    VIEW(rows);
    VIEW(values);
    VIEW(weights);
    if (!PyArg_ParseTuple(args, "w*nny*z*", &rows, &given, &keep, &values, &weights)) return NULL;
    size_t capacity = COUNT(rows, Centroid), count = COUNT(values, double), used = (size_t)given;
    REQUIRE(keep > 1 && used <= capacity && capacity <= MOST_ROWS,
            "the number of centroids is out of range");
    REQUIRE(!weights.buf || COUNT(weights, int64_t) == count, "one weight is needed for each");
    Room room = {0};
    if (used + count > capacity && !make_room(&room, capacity)) return PyErr_NoMemory();
    WITHOUT_GIL(count, used = add_points(rows.buf, used, capacity, (size_t)keep, values.buf,
                                         weights.buf, count, &room));
    PyMem_RawFree(room.sorted);
    REQUIRE(used != SIZE_MAX, "there is no room for another centroid");
    return PyLong_FromSize_t(used);
}

/* sums[0] takes the positive values and sums[1] the negative, in units of 2^-1074. */
static void add_exactly(uint64_t sums[2][SUM_LIMBS], const char *values, const char *weights,
                        size_t count) {
    for (size_t i = 0; i < count; i++) {
        uint64_t bits = load64(values + 8 * i), exponent = bits >> 52 & 2047;
        uint64_t mantissa = (bits & ((1ULL << 52) - 1)) | (uint64_t)(exponent != 0) << 52;
        uint64_t weight = weights ? load64(weights + 8 * i) : 1, shift = exponent - (exponent != 0);
        uint128_t shifted = (uint128_t)mantissa << shift % 64;
        uint128_t low = (uint128_t)(uint64_t)shifted * weight;
        uint128_t carry = (shifted >> 64) * weight + (low >> 64);
        uint64_t *limb = sums[bits >> 63] + shift / 64, *end = sums[bits >> 63] + SUM_LIMBS;
        carry += __builtin_add_overflow(*limb, (uint64_t)low, limb);
        for (limb++; carry && limb < end; limb++, carry >>= 64) *limb = (uint64_t)(carry += *limb);
    }
}

static PyObject *sum_exactly(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(values);
    VIEW(weights);
    if (!PyArg_ParseTuple(args, "y*z*", &values, &weights)) return NULL;
    size_t count = COUNT(values, double);
    REQUIRE(!weights.buf || COUNT(weights, int64_t) == count, "one weight is needed for each");
    uint64_t sums[2][SUM_LIMBS] = {0};
    WITHOUT_GIL(count, add_exactly(sums, values.buf, weights.buf, count));
    bool borrow = false;
    for (size_t i = 0; i < SUM_LIMBS; i++) {
        uint128_t difference = (uint128_t)sums[0][i] - sums[1][i] - borrow;
        sums[0][i] = (uint64_t)difference, borrow = difference >> 64;
    }
    return PyBytes_FromStringAndSize((const char *)sums[0], sizeof sums[0]);
}

PyMethodDef centroids_functions[] = {
    {"centroids_add", centroids_add, METH_VARARGS, NULL},
    {"centroids_compress", centroids_compress, METH_VARARGS, NULL},
    {"sum_exactly", sum_exactly, METH_VARARGS, NULL},
    {NULL},
};
