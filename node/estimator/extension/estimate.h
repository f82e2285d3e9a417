/* Making an Estimate. It is a Python class, and filling its slots saves a call of its __init__. */
#ifndef JUMPFILTER_ESTIMATE_H
#define JUMPFILTER_ESTIMATE_H

enum { SLOTS = 9 };
static Py_ssize_t slot_offsets[SLOTS];
static PyTypeObject *estimate_type;
static PyObject *flag_words, *sources[2];

static PyObject *new_estimate(npy_intp n, const double *x, const double *x_next, double nis,
                              uint8_t flags, npy_intp own_size, const double *own,
                              PyObject *details, int32_t entry, PyObject *sensing)
{
    PyObject *const values[SLOTS] = {
        new_vector(n, x), new_vector(n, x_next), PyFloat_FromDouble(nis),
        Py_NewRef(sources[entry < 0]), Py_NewRef(PyTuple_GET_ITEM(flag_words, flags)),
        PyBytes_FromStringAndSize((const char *)own, own_size * sizeof(double)), Py_NewRef(details),
        PyLong_FromLong(entry), Py_NewRef(sensing)};
    PyObject *estimate = estimate_type->tp_alloc(estimate_type, 0);
    int complete = estimate != NULL;
    for (int i = 0; i < SLOTS; i++) {
        complete &= values[i] != NULL;
        if (estimate) *(PyObject **)((char *)estimate + slot_offsets[i]) = values[i];
        else Py_XDECREF(values[i]);
    }
    if (!complete) Py_CLEAR(estimate);
    return estimate;
}

static int find_estimate(void)
{
    static const char *const names[SLOTS] = {
        "x", "x_next", "nis", "source", "flags", "_own", "_details", "_entry", "sensing"};
    PyObject *module = PyImport_ImportModule("jumpfilter.node.estimator.estimate");
    if (!module) return 0;
    estimate_type = (PyTypeObject *)PyObject_GetAttrString(module, "Estimate");
    flag_words = estimate_type ? PyObject_GetAttrString(module, "FLAG_WORDS") : NULL;
    Py_DECREF(module);
    int found = flag_words && PyTuple_CheckExact(flag_words) && PyTuple_GET_SIZE(flag_words) == 256;
    for (int i = 0; found && i < SLOTS; i++) {
        PyObject *slot = PyObject_GetAttrString((PyObject *)estimate_type, names[i]);
        found = slot && Py_IS_TYPE(slot, &PyMemberDescr_Type);
        if (found) slot_offsets[i] = ((PyMemberDescrObject *)slot)->d_member->offset;
        Py_XDECREF(slot);
    }
    if (!found) PyErr_SetString(PyExc_ImportError, "the C kernel is out of date; install again");
    return found && (sources[0] = PyUnicode_InternFromString("table")) &&
           (sources[1] = PyUnicode_InternFromString("online"));
}

#endif
