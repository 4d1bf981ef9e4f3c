/* The extension sketchcore.kernels._native. */
#include "module.h"

extern PyMethodDef bits_functions[], bloom_functions[], centroids_functions[], distinct_functions[],
    encoding_functions[], fingerprint_functions[], invertible_functions[], keys_functions[],
    lines_functions[], lists_functions[], morris_functions[], numbers_functions[],
    registers_functions[], signs_functions[], summary_functions[], table_functions[],
    texts_functions[], tracker_functions[], coupons_functions[];

static PyMethodDef *const FUNCTION_TABLES[] = {
    bits_functions, bloom_functions, centroids_functions, distinct_functions, encoding_functions,
    fingerprint_functions, invertible_functions, keys_functions, lines_functions, lists_functions,
    morris_functions, numbers_functions, registers_functions, signs_functions, summary_functions,
    table_functions, texts_functions, tracker_functions, coupons_functions, NULL,
};

PyMODINIT_FUNC PyInit__native(void) { return create_module(FUNCTION_TABLES); }
