/* Writes varints and the format's counter arrays, for both extensions. */
#include "kernel.h"

INLINE uint8_t *write_varint(uint8_t *out, uint64_t value) {
    for (; value >= 128; value >>= 7) *out++ = (uint8_t)(value | 128);
    *out++ = (uint8_t)value;
    return out;
}

/* Returns the number of bytes written. */
static size_t write_counters(const int64_t *values, size_t count, uint8_t *start) {
    uint8_t *out = start;
    for (size_t i = 0; i < count;) {
        int64_t value = values[i++];
        out = write_varint(out, (uint64_t)value << 1 ^ (uint64_t)(value >> 63));
        if (value == 0) {
            size_t first = i;
            while (i < count && values[i] == 0) i++;
            out = write_varint(out, i - first);
        }
    }
    return (size_t)(out - start);
}
