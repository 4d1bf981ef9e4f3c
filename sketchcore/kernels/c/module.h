/* Makes an extension module from its files' functions, and picks the instruction set. It holds
 * definitions, so only an extension's module.c may include it. */
#include "kernel.h"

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

/* `tables` ends with NULL. */
static PyObject *create_module(PyMethodDef *const *tables) {
    instruction_set = best_instruction_set();
    PyObject *module = PyModule_Create(&definition);
    for (; module && *tables; tables++) {
        if (PyModule_AddFunctions(module, *tables) < 0) Py_CLEAR(module);
    }
    return module;
}
