/* Checked access to the arrays and numbers that Python passes in.
 *
 * A function that holds an array does nothing once an error is set. So a caller can hold many in a
 * row, and look for an error once, after the last.
 */
#ifndef JUMPFILTER_ARRAYS_H
#define JUMPFILTER_ARRAYS_H

enum { MAX_HELD = 80 };
enum { READ, WRITE };

/* Buffers, which keep arrays alive and in place. */
typedef struct {
    int count;
    Py_buffer buffers[MAX_HELD];
} Holdings;

/* The data of a C-contiguous array of this type and size, or null with an error set. */
static void *hold(Holdings *held, PyObject *object, const char *name, int type, npy_intp size,
                  int access)
{
    PyArrayObject *array = (PyArrayObject *)object;
    if (PyErr_Occurred()) return NULL;
    const int fits = PyArray_Check(object) && PyArray_TYPE(array) == type &&
                     PyArray_SIZE(array) == size &&
                     (access == WRITE ? PyArray_ISCARRAY(array) : PyArray_ISCARRAY_RO(array));
    if (!fits) return PyErr_Format(PyExc_ValueError, "%s has the wrong type, size or layout", name);
    if (held->count == MAX_HELD) return PyErr_Format(PyExc_SystemError, "too many arrays");
    if (PyObject_GetBuffer(object, held->buffers + held->count, PyBUF_SIMPLE) < 0) return NULL;
    held->count++;
    return PyArray_DATA(array);
}

static PyObject *get_field(PyObject *owner, const char *name)
{
    /* Python remembers where it found an interned name. */
    PyObject *key = PyErr_Occurred() ? NULL : PyUnicode_InternFromString(name);
    PyObject *field = key ? PyObject_GetAttr(owner, key) : NULL;
    Py_XDECREF(key);
    return field;
}

/* `hold`, for a field of a Python record. */
static void *hold_field(Holdings *held, PyObject *owner, const char *name, int type, npy_intp size,
                        int access)
{
    PyObject *field = get_field(owner, name);
    void *data = field ? hold(held, field, name, type, size, access) : NULL;
    Py_XDECREF(field);
    return data;
}

/* The same, for a field that is only read, and may be None. */
static void *hold_optional(Holdings *held, PyObject *owner, const char *name, int type,
                           npy_intp size)
{
    PyObject *field = get_field(owner, name);
    void *data = field && field != Py_None ? hold(held, field, name, type, size, READ) : NULL;
    Py_XDECREF(field);
    return data;
}

/* The number of elements in a field, or 0 if it is no array. */
static npy_intp field_size(PyObject *owner, const char *name)
{
    PyObject *field = get_field(owner, name);
    const npy_intp size = field && PyArray_Check(field) ? PyArray_SIZE((PyArrayObject *)field) : 0;
    Py_XDECREF(field);
    return size;
}

/* A field that is a whole number from 0 to `most`, or a truth value. Else 0, with an error set. */
static long read_count(PyObject *owner, const char *name, long most)
{
    PyObject *field = get_field(owner, name);
    const long count = field ? PyLong_AsLong(field) : 0;
    Py_XDECREF(field);
    if (count >= 0 && count <= most) return count;
    if (!PyErr_Occurred()) PyErr_Format(PyExc_ValueError, "%s is out of range", name);
    return 0;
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

/* The functions below copy one step's values. They return 0, and set no error, for anything that
 * Python has to convert first. */

static int read_number(PyObject *object, double *out)
{
    int overflow = 0;
    if (PyFloat_Check(object)) *out = PyFloat_AS_DOUBLE(object);
    else if (object == Py_None) *out = Py_NAN;
    else if (PyLong_CheckExact(object)) *out = PyLong_AsLongLongAndOverflow(object, &overflow);
    else return 0;
    return !overflow;
}

static int read_array(PyArrayObject *array, int size, double *out)
{
    if (PyArray_NDIM(array) != 1 || PyArray_DIM(array, 0) != size) return 0;
    if (PyArray_TYPE(array) != NPY_DOUBLE || !PyArray_ISNOTSWAPPED(array)) return 0;
    for (int i = 0; i < size; i++) /* its items need not be aligned */
        __builtin_memcpy(out + i, PyArray_GETPTR1(array, i), sizeof(double));
    return 1;
}

/* A float64 vector, a list or tuple of numbers and Nones, a lone number, or None for nothing. */
static int read_vector(PyObject *object, int size, double *out)
{
    if (PyArray_CheckExact(object)) return read_array((PyArrayObject *)object, size, out);
    if (object == Py_None) {
        for (int i = 0; i < size; i++) out[i] = Py_NAN;
        return 1;
    }
    if (!PyList_CheckExact(object) && !PyTuple_CheckExact(object))
        return size == 1 && read_number(object, out);
    if (PySequence_Fast_GET_SIZE(object) != size) return 0;
    for (int i = 0; i < size; i++)
        if (!read_number(PySequence_Fast_GET_ITEM(object, i), out + i)) return 0;
    return 1;
}

/* A vector in which nothing is missing. */
static int read_input(PyObject *object, int size, double *out)
{
    if (!read_vector(object, size, out)) return 0;
    for (int i = 0; i < size; i++)
        if (!jf_is_present(out[i])) return 0;
    return 1;
}

#endif
