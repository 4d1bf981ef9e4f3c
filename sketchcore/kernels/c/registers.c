/* HyperLogLog: coupons, the registers that they raise, and the registers' rANS code. */
#include "kernel.h"

#define PREFIX_BITS 26
#define RANK_BITS 6
#define TAIL_BITS (64 - PREFIX_BITS)
#define VALUES (TAIL_BITS + 2)
#define LEAST_STATE (1ULL << 32)
#define STATE_BYTES 5
#define NOT_REGISTERS "the registers must number a power of two, up to 2^26"

/* The logarithm of a number of registers, or -1. */
static int precision_of(size_t size) {
    return size && size <= 1u << PREFIX_BITS && !(size & (size - 1)) ? __builtin_ctzll(size) : -1;
}

INLINE void fill_body(uint64_t *coupons, const uint64_t *fingerprints, size_t count,
                      uint64_t salt) {
    for (size_t i = 0; i < count; i++) {
        uint64_t hash = mix64(fingerprints[i] ^ salt);
        uint64_t rank = 1 + (uint64_t)__builtin_ctzll(hash | 1ULL << TAIL_BITS);
        coupons[i] = hash >> TAIL_BITS << RANK_BITS | rank;
    }
}
VECTORISED(fill, (uint64_t *coupons, const uint64_t *fingerprints, size_t count, uint64_t salt),
           (coupons, fingerprints, count, salt))

static PyObject *make_coupons(PyObject *Py_UNUSED(module), PyObject *args) {
    unsigned long long salt;
    VIEW(coupons);
    VIEW(fingerprints);
    if (!PyArg_ParseTuple(args, "w*y*K", &coupons, &fingerprints, &salt)) return NULL;
    size_t count = COUNT(fingerprints, uint64_t);
    REQUIRE(COUNT(coupons, uint64_t) == count, "one coupon is made of each fingerprint");
    WITHOUT_GIL(count / 4, fill(coupons.buf, fingerprints.buf, count, salt));
    Py_RETURN_NONE;
}

static void raise_all(uint8_t *registers, int precision, const uint64_t *coupons, size_t count) {
    for (size_t i = 0; i < count; i++) {
        uint64_t coupon = (uint32_t)coupons[i];
        uint8_t *at = registers + (coupon >> (32 - precision)), rank = coupon % (1 << RANK_BITS);
        *at = rank > *at ? rank : *at;
    }
}

static PyObject *raise_registers(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(registers);
    VIEW(coupons);
    if (!PyArg_ParseTuple(args, "w*y*", &registers, &coupons)) return NULL;
    int precision = precision_of((size_t)registers.len);
    REQUIRE(precision >= 0, NOT_REGISTERS);
    size_t count = COUNT(coupons, uint64_t);
    WITHOUT_GIL(count / 4, raise_all(registers.buf, precision, coupons.buf, count));
    Py_RETURN_NONE;
}

static PyObject *raise_counted(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(registers);
    VIEW(histogram);
    VIEW(coupons);
    if (!PyArg_ParseTuple(args, "w*w*y*", &registers, &histogram, &coupons)) return NULL;
    int precision = precision_of((size_t)registers.len);
    REQUIRE(precision >= 0, NOT_REGISTERS);
    REQUIRE(COUNT(histogram, uint64_t) == VALUES, "one count is needed for each value");
    uint64_t *counts = histogram.buf;
    bool raised = false;
    for (size_t i = 0; i < COUNT(coupons, uint64_t); i++) {
        uint64_t coupon = (uint32_t)load64((const uint64_t *)coupons.buf + i);
        uint8_t *at = (uint8_t *)registers.buf + (coupon >> (32 - precision));
        uint8_t rank = coupon % (1 << RANK_BITS), before = *at;
        REQUIRE(rank < VALUES, "a rank is too high");
        if (rank <= before) continue;
        counts[before]--;
        counts[*at = rank]++;
        raised = true;
    }
    return PyBool_FromLong(raised);
}

static PyObject *count_registers(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(registers);
    VIEW(histogram);
    if (!PyArg_ParseTuple(args, "y*w*", &registers, &histogram)) return NULL;
    REQUIRE(precision_of((size_t)registers.len) >= 0, NOT_REGISTERS);
    REQUIRE(COUNT(histogram, uint64_t) == VALUES, "one count is needed for each value");
    /* Neighbours are often equal. In tallies of their own, they do not wait for each other. */
    uint32_t tallies[4][256] = {{0}};
    const uint8_t *values = registers.buf;
    size_t size = (size_t)registers.len, i = 0;
    for (; i + 4 <= size; i += 4) {
        for (size_t lane = 0; lane < 4; lane++) tallies[lane][values[i + lane]]++;
    }
    for (; i < size; i++) tallies[0][values[i]]++;
    uint64_t *counts = histogram.buf;
    for (size_t value = 0; value < VALUES; value++)
        counts[value] = tallies[0][value] + tallies[1][value] + tallies[2][value] + tallies[3][value];
    Py_RETURN_NONE;
}

/* Raises the registers, and then undoes that in reverse. Meanwhile the mark of a coupon that raised
 * its register holds the old value plus one. */
static void try_raising(uint8_t *registers, int precision, const uint64_t *coupons, size_t count,
                        uint8_t *marks) {
    for (size_t i = 0; i < count; i++) {
        uint64_t coupon = (uint32_t)load64(coupons + i);
        uint8_t *at = registers + (coupon >> (32 - precision));
        uint8_t rank = coupon % (1 << RANK_BITS), before = *at;
        marks[i] = (uint8_t)((before + 1) & -(rank > before));
        *at = rank > before ? rank : before;
    }
    for (size_t i = count; i--;) {
        if (!marks[i]) continue;
        registers[(uint64_t)(uint32_t)load64(coupons + i) >> (32 - precision)] = marks[i] - 1;
        marks[i] = 1;
    }
}

static PyObject *mark_raising(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(registers);
    VIEW(coupons);
    VIEW(marks);
    if (!PyArg_ParseTuple(args, "w*y*w*", &registers, &coupons, &marks)) return NULL;
    int precision = precision_of((size_t)registers.len);
    REQUIRE(precision >= 0, NOT_REGISTERS);
    size_t count = COUNT(coupons, uint64_t);
    REQUIRE((size_t)marks.len == count, "one mark is needed for each coupon");
    try_raising(registers.buf, precision, coupons.buf, count, marks.buf);
    Py_RETURN_NONE;
}

/* The rANS model. Value v owns the slots from starts[v] up to starts[v + 1], which is one slot for
 * each register that has that value. */
typedef struct {
    uint64_t starts[VALUES + 1];
    size_t size;
    int precision;
} Model;

static bool view_model(Model *model, Py_buffer histogram, size_t size) {
    *model = (Model){.size = size, .precision = precision_of(size)};
    if (model->precision < 0 || COUNT(histogram, uint64_t) != VALUES) return false;
    for (size_t value = 0; value < VALUES; value++) {
        uint64_t count = load64((const uint64_t *)histogram.buf + value);
        if (count > size) return false;
        model->starts[value + 1] = model->starts[value] + count;
    }
    return model->starts[VALUES] == size;
}

/* Writes backwards from `next`. Returns the first byte, or NULL if the model does not fit. */
static uint8_t *encode(const Model *model, const uint8_t *registers, uint8_t *first, uint8_t *next) {
    uint64_t state = LEAST_STATE;
    for (size_t i = model->size; i--;) {
        uint8_t value = registers[i];
        if (value >= VALUES) return NULL;
        uint64_t start = model->starts[value], count = model->starts[value + 1] - start;
        if (!count || next - first < 2 * STATE_BYTES) return NULL;
        for (; state >= count << (40 - model->precision); state >>= 8) *--next = (uint8_t)state;
        state = (state / count << model->precision) + state % count + start;
    }
    for (int i = 0; i < STATE_BYTES; i++, state >>= 8) *--next = (uint8_t)state;
    return next;
}

static PyObject *encode_registers(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(registers);
    VIEW(histogram);
    if (!PyArg_ParseTuple(args, "y*y*", &registers, &histogram)) return NULL;
    Model model;
    REQUIRE(view_model(&model, histogram, (size_t)registers.len), "the histogram does not fit");
    size_t room = model.size + 4 * STATE_BYTES; /* 40 values take under 6 bits each */
    uint8_t *buffer = PyMem_Malloc(room), *start;
    if (!buffer) return PyErr_NoMemory();
    WITHOUT_GIL(model.size, start = encode(&model, registers.buf, buffer, buffer + room));
    PyObject *bytes = start ? PyBytes_FromStringAndSize((char *)start, buffer + room - start)
                            : PyErr_Format(PyExc_ValueError, "the histogram does not fit");
    PyMem_Free(buffer);
    return bytes;
}

static bool decode(const Model *model, const uint8_t *data, size_t size, uint8_t *registers) {
    if (size < STATE_BYTES || !data[0]) return false;
    /* The search for a slot's value starts from the value of a slot just below it. */
    uint8_t nearby[256] = {0};
    int shift = model->precision > 8 ? model->precision - 8 : 0;
    for (size_t i = 0, value = 0; i < model->size >> shift; i++) {
        while (model->starts[value + 1] <= i << shift) value++;
        nearby[i] = (uint8_t)value;
    }
    uint64_t state = 0;
    size_t at = 0;
    while (at < STATE_BYTES) state = state << 8 | data[at++];
    for (size_t i = 0; i < model->size; i++) {
        uint64_t slot = state & (model->size - 1);
        uint8_t value = nearby[slot >> shift];
        while (model->starts[value + 1] <= slot) value++;
        registers[i] = value;
        uint64_t start = model->starts[value], count = model->starts[value + 1] - start;
        state = count * (state >> model->precision) + slot - start;
        while (state < LEAST_STATE) {
            if (at == size) return false;
            state = state << 8 | data[at++];
        }
    }
    return state == LEAST_STATE && at == size;
}

static PyObject *decode_registers(PyObject *Py_UNUSED(module), PyObject *args) {
    VIEW(data);
    VIEW(histogram);
    VIEW(registers);
    if (!PyArg_ParseTuple(args, "y*y*w*", &data, &histogram, &registers)) return NULL;
    Model model;
    REQUIRE(view_model(&model, histogram, (size_t)registers.len), "the histogram does not fit");
    bool valid;
    WITHOUT_GIL(model.size, valid = decode(&model, data.buf, (size_t)data.len, registers.buf));
    return PyBool_FromLong(valid);
}

PyMethodDef registers_functions[] = {
    {"make_coupons", make_coupons, METH_VARARGS, NULL},
    {"raise_registers", raise_registers, METH_VARARGS, NULL},
    {"raise_counted", raise_counted, METH_VARARGS, NULL},
    {"count_registers", count_registers, METH_VARARGS, NULL},
    {"mark_raising", mark_raising, METH_VARARGS, NULL},
    {"encode_registers", encode_registers, METH_VARARGS, NULL},
    {"decode_registers", decode_registers, METH_VARARGS, NULL},
    {NULL},
};
