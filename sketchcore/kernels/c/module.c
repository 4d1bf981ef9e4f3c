/* The extension module: gathers each file's functions and picks the instruction set. */
#include "kernel.h"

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
};

int instruction_set = BASELINE;
static const char *const INSTRUCTION_SETS[] = {"baseline", "avx2", "avx512"};

static int best_instruction_set(void) {
#ifdef __x86_64__
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("bmi2")) return BASELINE;
    if (__builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw") &&
        __builtin_cpu_supports("avx512vl"))
        return AVX512;
    return AVX2;
#else
    return BASELINE;
#endif
}

static PyObject *instructions(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(unused)) {
    return PyUnicode_FromString(INSTRUCTION_SETS[instruction_set]);
}

static PyObject *use_instructions(PyObject *Py_UNUSED(module), PyObject *args) {
    const char *name;
    if (!PyArg_ParseTuple(args, "s", &name)) return NULL;
    for (int set = BASELINE; set <= best_instruction_set(); set++) {
        if (strcmp(name, INSTRUCTION_SETS[set]) == 0) {
            instruction_set = set;
            Py_RETURN_TRUE;
        }
    }
    Py_RETURN_FALSE;
}

static PyMethodDef module_functions[] = {
    {"instructions", instructions, METH_NOARGS, NULL},
    {"use_instructions", use_instructions, METH_VARARGS, NULL},
    {NULL},
};

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, .m_name = "_native", .m_size = -1, .m_methods = module_functions,
};

PyMODINIT_FUNC PyInit__native(void) {
    instruction_set = best_instruction_set();
    PyObject *module = PyModule_Create(&definition);
    for (size_t i = 0; module && i < Py_ARRAY_LENGTH(FUNCTION_TABLES); i++) {
        if (PyModule_AddFunctions(module, FUNCTION_TABLES[i]) < 0) Py_CLEAR(module);
    }
    return module;
}
