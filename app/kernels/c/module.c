/* The extension app.kernels._native. Its headers are those of sketchcore/kernels/c. */
#include "module.h"

extern PyMethodDef commands_functions[], csv_functions[], fields_functions[], json_functions[],
    lengths_functions[];

static PyMethodDef *const FUNCTION_TABLES[] = {
    commands_functions, csv_functions, fields_functions, json_functions, lengths_functions, NULL,
};

PyMODINIT_FUNC PyInit__native(void) { return create_module(FUNCTION_TABLES); }
