/* Making an Estimate. It is a Python class, and filling its slots saves a call of its __init__. */
#ifndef JUMPFILTER_ESTIMATE_H
#define JUMPFILTER_ESTIMATE_H

enum { SLOT_X, SLOT_X_NEXT, SLOT_NIS, SLOT_SOURCE, SLOT_FLAGS, SLOT_ENTRY, SLOT_RECORD, SLOT_FORMAT,
       SLOTS };
static const char *const slot_names[SLOTS] = {
    [SLOT_X] = "x",           [SLOT_X_NEXT] = "x_next",  [SLOT_NIS] = "nis",
    [SLOT_SOURCE] = "source", [SLOT_FLAGS] = "flags",    [SLOT_ENTRY] = "_entry",
    [SLOT_RECORD] = "_record", [SLOT_FORMAT] = "format"};

/* What is looked up once, when the module is imported. */
static struct {
    PyTypeObject *type;
    Py_ssize_t offsets[SLOTS];
    PyObject *flag_words; /* the function of flags.py */
    PyObject *no_flags;
    PyObject *on_table;
} estimates;

static PyObject *words_for(uint32_t flags)
{
    if (!flags) return Py_NewRef(estimates.no_flags);
    return PyObject_CallFunction(estimates.flag_words, "k", (unsigned long)flags);
}

/* From columns of one row, and the bytes of the record in which they lie.
 * `exact_source` is the format's. */
static PyObject *new_estimate(npy_intp n, const Columns *columns, const char *record,
                              npy_intp record_size, PyObject *format, PyObject *exact_source)
{
    const int32_t entry = columns->entries[0];
    const uint32_t flags = columns->flags[0];
    PyObject *values[SLOTS];
    values[SLOT_X] = new_vector(n, columns->x);
    values[SLOT_X_NEXT] = new_vector(n, columns->x_next);
    values[SLOT_NIS] = PyFloat_FromDouble(columns->nis[0]);
    values[SLOT_SOURCE] = Py_NewRef(entry < 0 ? exact_source : estimates.on_table);
    values[SLOT_ENTRY] = PyLong_FromLong(entry);
    values[SLOT_RECORD] = PyBytes_FromStringAndSize(record, record_size);
    values[SLOT_FORMAT] = Py_NewRef(format);
    values[SLOT_FLAGS] = PyErr_Occurred() ? NULL : words_for(flags); /* last, as it runs Python */

    PyObject *estimate = values[SLOT_FLAGS] ? estimates.type->tp_alloc(estimates.type, 0) : NULL;
    for (int slot = 0; slot < SLOTS; slot++) {
        if (estimate) *(PyObject **)((char *)estimate + estimates.offsets[slot]) = values[slot];
        else Py_XDECREF(values[slot]);
    }
    return estimate;
}

static PyObject *import_name(const char *module_name, const char *name)
{
    PyObject *module = PyErr_Occurred() ? NULL : PyImport_ImportModule(module_name);
    PyObject *found = module ? PyObject_GetAttrString(module, name) : NULL;
    Py_XDECREF(module);
    return found;
}

/* Returns 0 with an ImportError set, unless the Python side is the one that this was built for. */
static int find_estimate(void)
{
    PyObject *type = import_name("jumpfilter.node.estimator.estimate", "Estimate");
    estimates.type = (PyTypeObject *)type;
    estimates.flag_words = import_name("jumpfilter.node.estimator.flags", "flag_words");
    int found = estimates.flag_words && PyType_Check(type);
    for (int slot = 0; found && slot < SLOTS; slot++) {
        PyObject *member = PyObject_GetAttrString(type, slot_names[slot]);
        found = member && Py_IS_TYPE(member, &PyMemberDescr_Type);
        if (found) estimates.offsets[slot] = ((PyMemberDescrObject *)member)->d_member->offset;
        Py_XDECREF(member);
    }
    if (!found) {
        PyErr_SetString(PyExc_ImportError, "the C kernel is out of date; install again");
        return 0;
    }
    estimates.no_flags = PyTuple_New(0);
    estimates.on_table = PyUnicode_InternFromString("table");
    return !PyErr_Occurred();
}

#endif
