/* Checked access to the arrays and numbers that Python passes in. */
#ifndef JUMPFILTER_ARRAYS_H
#define JUMPFILTER_ARRAYS_H

/* Buffers, which keep arrays alive and in place. */
typedef struct {
    int count;
    Py_buffer buffers[40];
} Holdings;

/* The data of a C-contiguous array of this type and size, or null with an error set. */
static void *hold(Holdings *held, PyObject *object, const char *name, int type, npy_intp size,
                  int writable)
{
    PyArrayObject *array = (PyArrayObject *)object;
    if (PyErr_Occurred()) return NULL;
    if (!PyArray_Check(object) || PyArray_TYPE(array) != type || PyArray_SIZE(array) != size ||
        !(writable ? PyArray_ISCARRAY(array) : PyArray_ISCARRAY_RO(array)))
        return PyErr_Format(PyExc_ValueError, "%s has the wrong type, size or layout", name);
    if (PyObject_GetBuffer(object, held->buffers + held->count, PyBUF_SIMPLE) < 0) return NULL;
    held->count++;
    return PyArray_DATA(array);
}

static void *hold_named(Holdings *held, PyObject *owner, const char *name, int type, npy_intp size,
                        int writable)
{
    PyObject *object = PyErr_Occurred() ? NULL : PyObject_GetAttrString(owner, name);
    void *data = object ? hold(held, object, name, type, size, writable) : NULL;
    Py_XDECREF(object);
    return data;
}

static void let_go(Holdings *held)
{
    while (held->count) PyBuffer_Release(held->buffers + --held->count);
}

static PyObject *new_vector(npy_intp size, const double *values)
{
    PyObject *array = PyArray_SimpleNew(1, &size, NPY_DOUBLE);
    if (array) memcpy(PyArray_DATA((PyArrayObject *)array), values, size * sizeof(double));
    return array;
}

static int read_integer(PyObject *object, double *out)
{
    int overflow = 1;
    if (PyLong_CheckExact(object)) *out = (double)PyLong_AsLongLongAndOverflow(object, &overflow);
    return !overflow;
}

/* Copies a float64 vector, or a list or tuple of numbers and Nones. Returns 0 for anything else. */
static int read_vector(PyObject *object, int size, double *out)
{
    if (PyArray_CheckExact(object)) {
        PyArrayObject *array = (PyArrayObject *)object;
        if (PyArray_NDIM(array) != 1 || PyArray_DIM(array, 0) != size ||
            PyArray_TYPE(array) != NPY_DOUBLE || !PyArray_ISNOTSWAPPED(array))
            return 0;
        for (int i = 0; i < size; i++)
            __builtin_memcpy(out + i, PyArray_GETPTR1(array, i), sizeof(double));
        return 1;
    }
    if (object == Py_None) { /* nothing arrived */
        for (int i = 0; i < size; i++) out[i] = Py_NAN;
        return 1;
    }
    PyObject **items = &object; /* a lone number stands for a vector of one */
    if (PyList_CheckExact(object) || PyTuple_CheckExact(object)) {
        if (PySequence_Fast_GET_SIZE(object) != size) return 0;
        items = PySequence_Fast_ITEMS(object);
    } else if (size != 1) {
        return 0;
    }
    for (int i = 0; i < size; i++) {
        if (PyFloat_Check(items[i])) out[i] = PyFloat_AS_DOUBLE(items[i]);
        else if (items[i] == Py_None) out[i] = Py_NAN;
        else if (!read_integer(items[i], out + i)) return 0;
    }
    return 1;
}

static int read_input(PyObject *object, int size, double *out)
{
    if (!read_vector(object, size, out)) return 0;
    for (int i = 0; i < size; i++)
        if (!jf_within(out[i], JF_HUGE)) return 0;
    return 1;
}

#endif
