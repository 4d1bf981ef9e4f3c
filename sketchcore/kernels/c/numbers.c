/* Decimal text to the nearest double, and doubles to the buckets of a DDSketch. */
#include "kernel.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#define MANTISSA ((1ULL << 52) - 1)
/* No tie between two doubles has so many digits, so later ones matter only if one is not 0. */
#define MOST_DIGITS 800

static const uint64_t FIVES[28] = {
    1, 5, 25, 125, 625, 3125, 15625, 78125, 390625, 1953125, 9765625, 48828125, 244140625,
    1220703125, 6103515625, 30517578125, 152587890625, 762939453125, 3814697265625,
    19073486328125, 95367431640625, 476837158203125, 2384185791015625, 11920928955078125,
    59604644775390625, 298023223876953125, 1490116119384765625, 7450580596923828125,
};

INLINE bool is_digit(char c) { return c >= '0' && c <= '9'; }
INLINE bool is_space(char c) { return c == ' ' || c == '\t'; }

INLINE double power_of_two(int exponent) {
    uint64_t bits = (uint64_t)(1023 + exponent) << 52;
    double power;
    memcpy(&power, &bits, sizeof power);
    return power;
}

/* digits * 10^exponent, for an exponent within 27 of zero, with a single rounding. */
INLINE double scale_exactly(uint64_t digits, int exponent) {
    uint64_t five = FIVES[abs(exponent)];
    if ((digits | five) >> 53 == 0) {
        double left = (double)(int64_t)digits, right = (double)(int64_t)five;
        return (exponent < 0 ? left / right : left * right) * power_of_two(exponent);
    }
    if (exponent >= 0 || !digits)
        return (double)((uint128_t)digits * five) * power_of_two(exponent);
    int shift = 64 + __builtin_clzll(digits);
    uint128_t top = (uint128_t)digits << shift, quotient = top / five;
    return (double)(quotient | (quotient * five != top)) * power_of_two(exponent - shift);
}

/* Falls back on strtod. The locale may change the decimal point, so the text is given none. */
static double scale_slowly(const char *at, const char *end, int64_t exponent) {
    char text[MOST_DIGITS + 32];
    size_t used = 0;
    bool inexact = false;
    for (; at < end; at++) {
        if (*at == '.' || (!used && *at == '0')) continue;
        if (used < MOST_DIGITS) text[used++] = *at;
        else exponent++, inexact |= *at != '0';
    }
    snprintf(text + used, 32, "%de%lld", inexact, (long long)exponent - 1);
    return strtod(text, NULL);
}

INLINE bool parse_one(const char *at, const char *end, double *out) {
    while (at < end && is_space(*at)) at++;
    while (at < end && is_space(end[-1])) end--;
    bool negative = at < end && *at == '-';
    at += at < end && (*at == '-' || *at == '+');
    const char *first = at, *point = NULL;
    uint64_t digits = 0;
    bool is_long = false;
    for (; at < end; at++) {
        if (is_digit(*at)) {
            is_long |= digits >= 1000000000000000000ULL;
            digits = digits * 10 + (uint64_t)(*at - '0');
        } else if (*at == '.' && !point) {
            point = at;
        } else {
            break;
        }
    }
    const char *last = at;
    if (last - first == (point != NULL)) return false;
    int64_t exponent = 0;
    if (at < end && (*at == 'e' || *at == 'E')) {
        bool down = ++at < end && *at == '-';
        at += at < end && (*at == '-' || *at == '+');
        if (at == end) return false;
        for (; at < end && is_digit(*at); at++)
            if (exponent < 1LL << 40) exponent = exponent * 10 + (*at - '0');
        if (down) exponent = -exponent;
    }
    if (at != end) return false;
    if (point) exponent -= last - point - 1;
    double value = is_long || llabs(exponent) > 27 ? scale_slowly(first, last, exponent)
                                                   : scale_exactly(digits, (int)exponent);
    if (!isfinite(value)) return false;
    *out = negative ? -value : value;
    return true;
}

static size_t parse_all(const char *data, const Span *spans, size_t count, double *out) {
    size_t i = 0;
    while (i < count && parse_one(data + spans[i].start, data + spans[i].end, out + i)) i++;
    return i;
}

static PyObject *parse_numbers(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(data);
    VIEW(spans);
    VIEW(out);
    if (!PyArg_ParseTuple(args, "y*y*w*", &data, &spans, &out)) return NULL;
    size_t count = COUNT(spans, Span), parsed;
    REQUIRE(COUNT(out, double) == count, "one result is needed for each number");
    REQUIRE(spans_fit(spans.buf, count, (size_t)data.len), "a span is outside the data");
    WITHOUT_GIL(count, parsed = parse_all(data.buf, spans.buf, count, out.buf));
    return PyLong_FromSize_t(parsed);
}

typedef struct {
    const uint64_t *ends;
    const uint32_t *guide;
    int64_t steps, lowest, side;
    int shift;
} Scale;

INLINE int64_t bucket_of_value(Scale scale, uint64_t bits) {
    uint64_t mantissa = bits & MANTISSA;
    int64_t step = (int64_t)smaller(scale.guide[mantissa >> scale.shift], scale.steps - 1);
    step += mantissa >= scale.ends[step];
    int64_t bucket = ((int64_t)(bits >> 52 & 2047) - scale.lowest) * scale.steps + step + 2;
    bucket = bucket < 1 ? 1 : bucket > scale.side ? scale.side : bucket;
    bucket = bits << 1 ? bucket : 0;
    return bits >> 63 ? -bucket : bucket;
}

static bool view_scale(Scale *scale, Py_buffer ends, Py_buffer guide, int lowest, size_t side) {
    size_t steps = COUNT(ends, uint64_t), slots = COUNT(guide, uint32_t);
    if (!steps || steps > INT32_MAX || lowest <= 0 || lowest >= 2047) return false;
    if (!slots || slots & (slots - 1) || !side || side > INT32_MAX) return false;
    *scale = (Scale){ends.buf, guide.buf, (int64_t)steps, lowest, (int64_t)side,
                     52 - __builtin_ctzll(slots)};
    return true;
}

static void add_values(uint64_t *zero, Scale scale, const char *values, const char *weights,
                       size_t count) {
    for (size_t i = 0; i < count; i++)
        zero[bucket_of_value(scale, load64(values + 8 * i))] += weights ? load64(weights + 8 * i) : 1;
}

static void find_values(uint32_t *out, Scale scale, const char *values, size_t count) {
    for (size_t i = 0; i < count; i++)
        out[i] = (uint32_t)(scale.side + bucket_of_value(scale, load64(values + 8 * i)));
}

static PyObject *buckets_find(PyObject *Py_UNUSED(module), PyObject *args) {
    int lowest;
    unsigned int side;
    VIEW(ends);
    VIEW(guide);
    VIEW(values);
    VIEW(out);
    if (!PyArg_ParseTuple(args, "Iy*y*iy*w*", &side, &ends, &guide, &lowest, &values, &out))
        return NULL;
    Scale scale;
    size_t count = COUNT(values, double);
    REQUIRE(view_scale(&scale, ends, guide, lowest, side), "the scale is invalid");
    REQUIRE(COUNT(out, uint32_t) == count, "one result is needed for each number");
    WITHOUT_GIL(count, find_values(out.buf, scale, values.buf, count));
    Py_RETURN_NONE;
}

static PyObject *buckets_add(PyObject *Py_UNUSED(module), PyObject *args) {
    int lowest;
    VIEW(cells);
    VIEW(ends);
    VIEW(guide);
    VIEW(values);
    VIEW(weights);
    if (!PyArg_ParseTuple(args, "w*y*y*iy*z*", &cells, &ends, &guide, &lowest, &values, &weights))
        return NULL;
    size_t count = COUNT(values, double), side = COUNT(cells, uint64_t) / 2;
    Scale scale;
    REQUIRE(side && COUNT(cells, uint64_t) % 2, "the buckets lie evenly around that of zero");
    REQUIRE(view_scale(&scale, ends, guide, lowest, side), "the scale is invalid");
    REQUIRE(!weights.buf || COUNT(weights, int64_t) == count, "one weight is needed for each");
    WITHOUT_GIL(count,
                add_values((uint64_t *)cells.buf + side, scale, values.buf, weights.buf, count));
    Py_RETURN_NONE;
}

PyMethodDef numbers_functions[] = {
    {"parse_numbers", parse_numbers, METH_VARARGS, NULL},
    {"buckets_add", buckets_add, METH_VARARGS, NULL},
    {"buckets_find", buckets_find, METH_VARARGS, NULL},
    {NULL},
};
