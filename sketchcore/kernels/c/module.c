/* The extension sketchcore.kernels._native. */
#include "module.h"

extern PyMethodDef bits_functions[], bloom_functions[], column_functions[], commands_functions[],
    distinct_functions[], residues_functions[], centroids_functions[],
    fingerprint_functions[], gaps_functions[], invertible_functions[], keys_functions[],
    lines_functions[], morris_functions[], numbers_functions[], registers_functions[],
    signs_functions[], summary_functions[], table_functions[], tracker_functions[],
    varint_functions[], lists_functions[], texts_functions[], json_functions[], fields_functions[];

static PyMethodDef *const FUNCTION_TABLES[] = {
    bits_functions, bloom_functions, column_functions, commands_functions, residues_functions,
    distinct_functions, fingerprint_functions, gaps_functions, centroids_functions,
    invertible_functions, keys_functions, lines_functions, morris_functions, numbers_functions,
    registers_functions, signs_functions, summary_functions, table_functions, tracker_functions,
    varint_functions, lists_functions, texts_functions, json_functions, fields_functions,
    NULL,
};

PyMODINIT_FUNC PyInit__native(void) { return create_module(FUNCTION_TABLES); }
