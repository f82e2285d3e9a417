/* The Python extension: the Walker of walker.py, around the C kernel.
 *
 * Nothing that a caller passes is trusted. An argument of an unexpected kind goes to the careful
 * Python step, which converts it or raises. Arrays are checked before a pointer into them is used.
 */
#define PY_SSIZE_T_CLEAN
#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#include <Python.h>
#include <numpy/arrayobject.h>
#include <structmember.h>

#include "loops.h"

#include "arrays.h"
#include "modes.h"

enum { X, X_NEXT, NIS, SOURCE, FLAGS, COVARIANCES, INDEX, SLOTS };
static const char *const slot_names[SLOTS] = {
    "x", "x_next", "nis", "source", "flags", "_covariances", "_index"};
static Py_ssize_t slot_offsets[SLOTS];
static PyTypeObject *estimate_type;
static PyObject *table_word, *no_flags, *careful_step, *u_prev_word;

#define BUFFERS 11

typedef struct {
    PyObject_HEAD
    Loop loop; /* null until __init__ has succeeded */
    jf_table table;
    const double *blank;
    double nis_limit;
    Py_buffer buffers[BUFFERS]; /* keep the table's arrays alive and in place */
    int held;
    PyObject *indices, *covariances;
    /* The fields of Memory. */
    jf_position at;
    int ungated;
    PyObject *P;
    double x_next[JF_MAX_STATES], u[JF_MAX_INPUTS];
} Walker;

static int ready(const Walker *self)
{
    if (!self->loop) PyErr_SetString(PyExc_RuntimeError, "the estimator is not initialised");
    return self->loop != NULL;
}

/* A new Estimate, or None if the step is not served, in which case nothing has changed. */
static PyObject *one_step(Walker *self, int32_t mode, const double *y, const double *u, int check)
{
    double x[JF_MAX_STATES], x_next[JF_MAX_STATES], nis;
    int32_t entry;
    const int n = self->table.n;
    const Stretch stretch = {1, check, self->nis_limit, &mode, y, self->x_next, u, NULL,
                             self->blank, x, x_next, &nis, &entry};
    if (!self->loop(&self->table, &self->at, &stretch)) Py_RETURN_NONE;
    memcpy(self->x_next, x_next, n * sizeof(double));
    memmove(self->u, u, self->table.q * sizeof(double));
    self->ungated = 0;
    Py_CLEAR(self->P);

    PyObject *estimate = estimate_type->tp_alloc(estimate_type, 0);
    if (!estimate) return NULL;
    PyObject *const values[SLOTS] = {
        new_vector(n, x), new_vector(n, x_next), PyFloat_FromDouble(nis), Py_NewRef(table_word),
        Py_NewRef(no_flags), Py_NewRef(self->covariances), PyLong_FromLong(entry)};
    int complete = 1;
    for (int i = 0; i < SLOTS; i++) {
        *(PyObject **)((char *)estimate + slot_offsets[i]) = values[i];
        complete &= values[i] != NULL;
    }
    if (!complete) Py_CLEAR(estimate);
    return estimate;
}

static int is_u_prev(PyObject *names)
{
    return PyTuple_GET_ITEM(names, 0) == u_prev_word; /* keywords in source code are interned */
}

static PyObject *walker_step(Walker *self, PyObject *const *args, Py_ssize_t count, PyObject *names)
{
    if (!ready(self)) return NULL;
    const Py_ssize_t keywords = names ? PyTuple_GET_SIZE(names) : 0;
    const int usual = count == 2 ? !keywords || (keywords == 1 && is_u_prev(names))
                                 : count == 3 && !keywords;
    double y[JF_MAX_OUTPUTS], u[JF_MAX_INPUTS];
    if (usual && !self->P && read_vector(args[1], self->table.m, y)) {
        const int has_input = count + keywords == 3 && args[2] != Py_None;
        if (!has_input || read_input(args[2], self->table.q, u)) {
            const int32_t mode = find_mode(self->indices, args[0]);
            PyObject *estimate = one_step(self, mode, y, has_input ? u : self->u, 1);
            if (estimate != Py_None) return estimate;
            Py_DECREF(estimate);
        }
    }
    PyObject *method = PyObject_GetAttr((PyObject *)self, careful_step);
    PyObject *estimate = method ? PyObject_Vectorcall(method, args, count, names) : NULL;
    Py_XDECREF(method);
    return estimate;
}

static PyObject *walker_table_step(Walker *self, PyObject *args)
{
    int mode;
    PyObject *y, *u;
    double y_values[JF_MAX_OUTPUTS], u_values[JF_MAX_INPUTS];
    if (!ready(self) || !PyArg_ParseTuple(args, "iOO", &mode, &y, &u)) return NULL;
    if (!read_vector(y, self->table.m, y_values) || !read_input(u, self->table.q, u_values))
        return PyErr_Format(PyExc_ValueError, "y or u has the wrong type or length");
    return one_step(self, mode, y_values, u_values, 0);
}

static PyObject *walker_ordinary(Walker *self, PyObject *args)
{
    int mode;
    if (!ready(self) || !PyArg_ParseTuple(args, "i", &mode)) return NULL;
    return PyBool_FromLong(!self->P && jf_can_step(&self->table, &self->at, mode) &&
                           !jf_doubts(&self->table, &self->at, mode));
}

static PyObject *walker_table_run(Walker *self, PyObject *args)
{
    PyObject *js, *ys, *us, *out;
    Py_ssize_t start;
    if (!ready(self) || !PyArg_ParseTuple(args, "O!OO!On", &PyArray_Type, &js, &ys, &PyArray_Type,
                                          &us, &out, &start))
        return NULL;
    const npy_intp steps = PyArray_SIZE((PyArrayObject *)js), n = self->table.n, m = self->table.m;
    const npy_intp q = PyArray_SIZE((PyArrayObject *)us) ? self->table.q : 0;
    if (start < 0 || start > steps) return PyErr_Format(PyExc_ValueError, "start is out of range");
    if (self->P) return PyLong_FromSsize_t(start);

    Py_buffer held[4] = {{0}};
    double before[JF_MAX_STATES], u[JF_MAX_INPUTS];
    Stretch s = {steps - start, 1, self->nis_limit, .before = before, .u = u, .blank = self->blank};
    if ((s.x = attribute_data(out, "x", NPY_DOUBLE, steps * n, 1, held)) &&
        (s.x_next = attribute_data(out, "x_next", NPY_DOUBLE, steps * n, 1, held + 1)) &&
        (s.nis = attribute_data(out, "nis", NPY_DOUBLE, steps, 1, held + 2)) &&
        (s.entries = attribute_data(out, "_entries", NPY_INT32, steps, 1, held + 3)) &&
        (s.modes = array_data(js, "js", NPY_INT32, steps, 0)) &&
        (s.ys = array_data(ys, "ys", NPY_DOUBLE, steps * m, 0)) &&
        (s.us = array_data(us, "us", NPY_DOUBLE, steps * q, 0))) {
        /* Without the GIL another thread may use this estimator, so the loop works on copies. */
        jf_position at = self->at;
        memcpy(before, self->x_next, sizeof before);
        memcpy(u, self->u, sizeof u);
        s.modes += start, s.nis += start, s.entries += start;
        s.ys += start * m, s.x += start * n, s.x_next += start * n;
        s.us = q ? s.us + start * q : NULL;
        if (q && start) s.u = s.us - q;
        ptrdiff_t served;
        Py_BEGIN_ALLOW_THREADS
        served = self->loop(&self->table, &at, &s);
        Py_END_ALLOW_THREADS
        if (served) {
            self->at = at;
            self->ungated = 0;
            memcpy(self->x_next, s.x_next + (served - 1) * n, n * sizeof(double));
        }
        start += served;
    }
    for (int i = 0; i < 4; i++) PyBuffer_Release(held + i);
    return PyErr_Occurred() ? NULL : PyLong_FromSsize_t(start);
}

static PyObject *walker_mode_indices(Walker *self, PyObject *modes)
{
    return ready(self) ? find_modes(self->indices, modes) : NULL;
}

static PyObject *walker_get_memory(Walker *self, void *unused)
{
    if (!ready(self)) return NULL;
    const jf_position *at = &self->at;
    return Py_BuildValue("NNOiiiii", new_vector(self->table.n, self->x_next),
                         new_vector(self->table.q, self->u), self->P ? self->P : Py_None,
                         at->state, at->entry, at->mode, at->stay, self->ungated);
}

static int walker_set_memory(Walker *self, PyObject *memory, void *unused)
{
    PyObject *x_next, *u, *P;
    jf_position at;
    int ungated;
    if (!ready(self)) return -1;
    if (!memory || !PyTuple_Check(memory)) {
        PyErr_SetString(PyExc_TypeError, "the memory must be a tuple");
        return -1;
    }
    if (!PyArg_ParseTuple(memory, "OOOiiiii", &x_next, &u, &P, &at.state, &at.entry, &at.mode,
                          &at.stay, &ungated))
        return -1;
    if (at.mode < -1 || at.mode >= self->table.modes || at.stay < 0 ||
        !read_vector(x_next, self->table.n, self->x_next) ||
        !read_vector(u, self->table.q, self->u)) {
        PyErr_SetString(PyExc_ValueError, "the memory does not fit the table");
        return -1;
    }
    self->at = at;
    self->ungated = ungated;
    Py_XSETREF(self->P, P == Py_None ? NULL : Py_NewRef(P));
    return 0;
}

static const void *hold(Walker *self, PyObject *prepared, const char *name, int type, npy_intp size)
{
    if (PyErr_Occurred()) return NULL;
    const void *data = attribute_data(prepared, name, type, size, 0, self->buffers + self->held);
    self->held += data != NULL;
    return data;
}

static int walker_init(Walker *self, PyObject *args, PyObject *keywords)
{
    PyObject *prepared;
    jf_table *t = &self->table;
    if (self->held || self->indices) {
        PyErr_SetString(PyExc_RuntimeError, "an estimator cannot be initialised twice");
        return -1;
    }
    if (!PyArg_ParseTuple(args, "Od", &prepared, &self->nis_limit) ||
        !(self->indices = PyObject_GetAttrString(prepared, "indices")) ||
        !(self->covariances = PyObject_GetAttrString(prepared, "covariances")))
        return -1;
    int sized[4];
    PyObject *sizes = PyObject_GetAttrString(prepared, "sizes");
    const int parsed = sizes && PyArg_Parse(sizes, "(iiiiiip)", sized, sized + 1, sized + 2,
                                            sized + 3, &t->states, &t->trie_states, &t->settled);
    Py_XDECREF(sizes);
    if (!parsed) return -1;
    t->n = sized[0], t->m = sized[1], t->q = sized[2], t->modes = sized[3];
    const npy_intp n = t->n, m = t->m, N = t->modes, entries = N * t->states;
    if (n < 1 || n > JF_MAX_STATES || m < 1 || m > JF_MAX_OUTPUTS || t->q < 0 ||
        t->q > JF_MAX_INPUTS || N < 1 || N > 1024 || entries < 1 || entries > INT32_MAX ||
        t->trie_states < 0 || t->trie_states > t->states || !PyDict_CheckExact(self->indices)) {
        PyErr_SetString(PyExc_ValueError, "the table's sizes are out of range");
        return -1;
    }
    t->A = hold(self, prepared, "A", NPY_DOUBLE, N * n * n);
    t->B = hold(self, prepared, "B", NPY_DOUBLE, N * t->q * n);
    t->C = hold(self, prepared, "C", NPY_DOUBLE, N * m * n);
    t->gains = hold(self, prepared, "gains", NPY_DOUBLE, entries * m * (2 * n + m));
    t->next = hold(self, prepared, "next", NPY_INT32, entries);
    t->outage = hold(self, prepared, "outage", NPY_INT32, N);
    t->possible = hold(self, prepared, "possible", NPY_BOOL, entries);
    t->allowed = hold(self, prepared, "allowed", NPY_BOOL, (N + 1) * N);
    t->measured = hold(self, prepared, "measured", NPY_BOOL, N * m);
    t->angles = hold(self, prepared, "angles", NPY_BOOL, m);
    self->blank = hold(self, prepared, "blank", NPY_DOUBLE, N);
    if (PyErr_Occurred()) return -1;
    if (!memchr(t->angles, 1, m)) t->angles = NULL;
    for (npy_intp i = 0; i < entries; i++) {
        if (t->next[i] < -1 || t->next[i] >= t->states) {
            PyErr_SetString(PyExc_ValueError, "next points outside the table");
            return -1;
        }
    }
    self->at.entry = self->at.mode = -1;
    self->loop = choose_loop(t->n, t->m);
    return 0;
}

static void walker_dealloc(Walker *self)
{
    for (int i = 0; i < self->held; i++) PyBuffer_Release(self->buffers + i);
    Py_XDECREF(self->indices);
    Py_XDECREF(self->covariances);
    Py_XDECREF(self->P);
    Py_TYPE(self)->tp_free((PyObject *)self);
}

static PyMethodDef walker_methods[] = {
    {"step", (PyCFunction)(void (*)(void))walker_step, METH_FASTCALL | METH_KEYWORDS,
     "step($self, /, mode, y, u_prev=None)\n--\n\n"
     "Take one measurement and return the estimate.\n\n"
     "mode: the name of this step's mode.\n"
     "y: one number for each output, with None or NaN for those that are missing.\n"
     "u_prev: the input applied since the last step. By default the last one is held."},
    {"_ordinary", (PyCFunction)walker_ordinary, METH_VARARGS, NULL},
    {"_table_step", (PyCFunction)walker_table_step, METH_VARARGS, NULL},
    {"_table_run", (PyCFunction)walker_table_run, METH_VARARGS, NULL},
    {"_mode_indices", (PyCFunction)walker_mode_indices, METH_O, NULL},
    {NULL}};

static PyGetSetDef walker_properties[] = {
    {"_memory", (getter)walker_get_memory, (setter)walker_set_memory, NULL, NULL}, {NULL}};

static PyTypeObject walker_type = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "jumpfilter.node.estimator._kernel.Walker",
    .tp_basicsize = sizeof(Walker),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE,
    .tp_new = PyType_GenericNew,
    .tp_init = (initproc)walker_init,
    .tp_dealloc = (destructor)walker_dealloc,
    .tp_methods = walker_methods,
    .tp_getset = walker_properties,
};

/* Estimate is a Python class. Filling its slots directly saves a call of its __init__. */
static int find_slots(void)
{
    PyObject *module = PyImport_ImportModule("jumpfilter.node.estimator.estimate");
    estimate_type = module ? (PyTypeObject *)PyObject_GetAttrString(module, "Estimate") : NULL;
    Py_XDECREF(module);
    for (int i = 0; estimate_type && i < SLOTS; i++) {
        PyObject *slot = PyObject_GetAttrString((PyObject *)estimate_type, slot_names[i]);
        const int found = slot && Py_IS_TYPE(slot, &PyMemberDescr_Type);
        if (found) slot_offsets[i] = ((PyMemberDescrObject *)slot)->d_member->offset;
        Py_XDECREF(slot);
        if (!found) {
            PyErr_SetString(PyExc_ImportError, "the C kernel is out of date; install again");
            return 0;
        }
    }
    return estimate_type != NULL;
}

PyMODINIT_FUNC PyInit__kernel(void)
{
    static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_kernel", NULL, -1};
    import_array();
    if (!find_slots() || !(table_word = PyUnicode_InternFromString("table")) ||
        !(careful_step = PyUnicode_InternFromString("_careful_step")) ||
        !(u_prev_word = PyUnicode_InternFromString("u_prev")) || !(no_flags = PyTuple_New(0)))
        return NULL;
    PyObject *module = PyModule_Create(&definition);
    if (module && PyModule_AddType(module, &walker_type) < 0) Py_CLEAR(module);
    return module;
}
