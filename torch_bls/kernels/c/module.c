/* The kernels as a Python module. It takes NumPy arrays, and so needs nothing of torch's. */

#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include <stdint.h>
#include <string.h>

#include "kernels.h"

static bool describe(const Py_buffer *view, Array *array) {
    bool is_plain = strlen(view->format) == 1 && (uintptr_t)view->buf % view->itemsize == 0;
    if (!is_plain || view->ndim < 1 || view->ndim > MOST_AXES) return false;
    *array = (Array){.data = view->buf, .type = view->format[0], .axes = view->ndim};
    Size row_size = 1;
    for (int axis = view->ndim - 1; axis > 0; axis--) {
        bool is_contiguous = view->strides[axis] == row_size * view->itemsize;
        if (!is_contiguous && view->shape[axis] > 1 && view->len > 0) return false;
        array->shape[axis] = view->shape[axis];
        row_size *= view->shape[axis];
    }
    array->shape[0] = view->shape[0];
    array->step = row_size;
    if (view->shape[0] == 1 || view->len == 0) return true;
    array->step = view->strides[0] / view->itemsize;
    return view->strides[0] % view->itemsize == 0 && array->step >= row_size;
}

static void run_on_views(const Kernel *kernel, const Py_buffer *views, const double *numbers) {
    Array arrays[MOST_ARRAYS];
    for (int i = 0; i < kernel->arrays; i++) {
        if (!describe(&views[i], &arrays[i])) {
            PyErr_Format(PyExc_ValueError, "Array %d of %s has the wrong layout.", i, kernel->name);
            return;
        }
    }
    Status status;
    Py_BEGIN_ALLOW_THREADS
    status = kernel->run(arrays, numbers);
    Py_END_ALLOW_THREADS
    if (status == NO_MEMORY) PyErr_NoMemory();
    if (status == BAD_ARGUMENTS) {
        PyErr_Format(PyExc_ValueError, "The arguments of %s do not fit each other.", kernel->name);
    }
}

static PyObject *run(PyObject *module, PyObject *arguments) {
    (void)module;
    const char *instruction_set, *name;
    PyObject *given_arrays, *given_numbers;
    if (!PyArg_ParseTuple(arguments, "ssO!O!", &instruction_set, &name, &PyTuple_Type,
                          &given_arrays, &PyTuple_Type, &given_numbers)) {
        return NULL;
    }
    const Kernel *kernel = find_kernel(instruction_set, name);
    if (!kernel || PyTuple_Size(given_arrays) != kernel->arrays ||
        PyTuple_Size(given_numbers) != kernel->numbers) {
        return PyErr_Format(PyExc_ValueError, "%s has no such kernel: %s.", instruction_set, name);
    }

    double numbers[MOST_NUMBERS];
    for (int i = 0; i < kernel->numbers; i++) {
        numbers[i] = PyFloat_AsDouble(PyTuple_GetItem(given_numbers, i));
        if (PyErr_Occurred()) return NULL;
    }
    Py_buffer views[MOST_ARRAYS];
    int held = 0;
    for (; held < kernel->arrays; held++) {
        PyObject *array = PyTuple_GetItem(given_arrays, held);
        if (PyObject_GetBuffer(array, &views[held], PyBUF_RECORDS) != 0) break;
    }
    if (held == kernel->arrays) run_on_views(kernel, views, numbers);
    while (held > 0) PyBuffer_Release(&views[--held]);
    return PyErr_Occurred() ? NULL : Py_BuildValue("");
}

static PyObject *names_of_sets(PyObject *module, PyObject *unused) {
    (void)module;
    (void)unused;
    Size count = 0;
    while (instruction_sets()[count].name) count++;
    PyObject *names = PyTuple_New(count);
    for (Size i = 0; names && i < count; i++) {
        PyObject *name = PyUnicode_FromString(instruction_sets()[i].name);
        if (!name || PyTuple_SetItem(names, i, name) != 0) Py_CLEAR(names);
    }
    return names;
}

static PyMethodDef functions[] = {
    {"run", run, METH_VARARGS, "run(instruction_set, kernel, arrays, numbers)"},
    {"instruction_sets", names_of_sets, METH_NOARGS, "This processor's, the fastest first."},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "_compiled",
    .m_methods = functions,
};

PyMODINIT_FUNC PyInit__compiled(void) { return PyModuleDef_Init(&definition); }
