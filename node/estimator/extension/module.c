/* The Python extension: the Stepper of stepper.py, around the C kernel.
 *
 * Nothing that a caller passes is trusted. Arrays are checked before a pointer into them is used,
 * and so is the memory, which Python may write between calls.
 */
#define PY_SSIZE_T_CLEAN
#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#include <Python.h>
#include <numpy/arrayobject.h>
#include <structmember.h>

#include "loops.h"

#include "arrays.h"
#include "design.h"
#include "estimate.h"
#include "modes.h"

#ifdef __x86_64__
#define HAS_VECTORS __builtin_cpu_supports("avx2")
#else
#define HAS_VECTORS 1
#endif

typedef struct {
    PyObject_HEAD
    Loop cruise, steps; /* `steps` is null until __init__ has succeeded */
    Filter filter;
    Holdings held;
    PyObject *indices, *details, *sensing;
    int32_t *counts; /* the arrays of Memory */
    double *reals, *work;
    void *allocation; /* of `work`, which is aligned */
    int busy; /* in a run, which has released the GIL */
} Stepper;

/* The memory as the kernel takes it. Returns 0 with an error set if it cannot be used. */
static int recall(const Stepper *self, jf_memory *memory)
{
    if (!self->steps || self->busy) {
        PyErr_SetString(PyExc_RuntimeError, self->busy ? "another thread is using this estimator"
                                                       : "the estimator is not initialised");
        return 0;
    }
    const jf_design *t = &self->filter.design;
    const int32_t *c = self->counts;
    double *lower = self->reals + JF_FACTOR(t->n), *bounds = lower + JF_FACTOR(t->n);
    double *x_next = bounds + 2, *u = x_next + t->n;
    *memory = (jf_memory){{c[0], c[1], c[2], c[3]}, c[4], c[5], c[6], bounds[0], bounds[1],
                          x_next, u, u + t->q, self->reals, lower, self->work,
                          self->counts + MEMORY_COUNTS};
    const jf_position *at = &memory->at;
    if (at->entry >= -1 && at->entry < t->states * t->modes && at->mode >= -1 &&
        at->mode < t->modes && memory->ungated >= 0 &&
        (memory->footing != JF_ON_TABLE || t->handed) &&
        (memory->footing != JF_BANKED || (self->filter.bank.filters && at->mode >= 0)))
        return 1;
    PyErr_SetString(PyExc_ValueError, "the memory does not fit the table");
    return 0;
}

static void remember(Stepper *self, const jf_memory *memory)
{
    const jf_position *at = &memory->at;
    const int32_t counts[MEMORY_COUNTS] = {at->state, at->entry, at->mode, at->stay,
                                           memory->footing, memory->ungated, memory->refused};
    __builtin_memcpy(self->counts, counts, sizeof counts);
    memory->x_next[-2] = memory->low, memory->x_next[-1] = memory->high;
}

/* Take steps until there are no more, or one cannot be taken. */
static void take(const Stepper *self, jf_memory *memory, Stretch *s)
{
    for (ptrdiff_t before = -1; before < s->k && s->k < s->count;) {
        before = s->k;
        if (self->cruise && !s->sds) self->cruise(&self->filter, memory, s);
        if (s->k < s->count) self->steps(&self->filter, memory, s);
    }
}

static void skip(const Stepper *self, jf_memory *memory, int32_t mode, int64_t steps)
{
    const jf_design *t = &self->filter.design;
    if (self->filter.table_only) jf_clear(JF_FACTOR(t->n), memory->upper);
    double *spare = self->work + JF_WORK(t->n, t->m);
    if (self->filter.bank.filters) jf_bank_skip(t, memory, &self->filter.bank, mode, steps, spare);
    else jf_skip(t, memory, mode, (uint64_t)steps, spare);
    if (self->filter.table_only) jf_forget(t, memory); /* its steps know no variances */
}

/* Like skip, but a short gap is walked, so that a table keeps its place. Where the mode is -1, the
 * first steps are walked in any case, so that the modes' chances settle. */
static void idle(const Stepper *self, jf_memory *memory, int32_t mode, int64_t steps)
{
    const jf_design *t = &self->filter.design;
    const int on_table = self->filter.table_only || (t->gains && t->trie_states < t->states);
    const int64_t longest = on_table || mode < 0 ? 1000 : 16;
    int64_t walk = steps <= longest ? steps : mode < 0 ? longest : 0;
    double y[JF_MAX_OUTPUTS], x[JF_MAX_STATES], x_next[JF_MAX_STATES], nis;
    double *e = self->work + JF_WORK(t->n, t->m);
    int32_t entry;
    uint8_t flags;
    for (jf_index i = 0; i < t->m; i++) y[i] = Py_NAN;
    for (steps -= walk; walk > 0; walk--) {
        Stretch s = {0, 1, &mode, y, NULL, x, x_next, &nis, e, &entry, &flags,
                     e + self->filter.width, 1};
        take(self, memory, &s);
    }
    if (steps) skip(self, memory, mode, steps);
}

/* Before each step, so many are idle: in the mode `missing`, or the last one if that is -1. */
static void take_apart(const Stepper *self, jf_memory *memory, Stretch *s, const int64_t *waits,
                       int32_t missing)
{
    const jf_design *t = &self->filter.design;
    const ptrdiff_t count = s->count;
    for (s->count = s->k; s->k == s->count && s->k < count && s->room;) {
        if (waits[s->k] > 0 && memory->at.mode >= 0) {
            const int32_t last = self->filter.bank.filters ? -1 : memory->at.mode / t->phases;
            idle(self, memory, jf_is_mode(t, missing) ? missing : last, waits[s->k]);
        }
        for (s->count++; s->count < count && !waits[s->count];) s->count++;
        take(self, memory, s);
    }
}

static PyObject *stepper_step(Stepper *self, PyObject *const *args, Py_ssize_t count)
{
    jf_memory memory;
    if (count != 4 && count != 5)
        return PyErr_Format(PyExc_TypeError, "step takes mode, y, u_prev, u and perhaps sd");
    if (!recall(self, &memory)) return NULL;
    const jf_design *t = &self->filter.design;
    double y[JF_MAX_OUTPUTS], u_prev[JF_MAX_INPUTS], u[JF_MAX_INPUTS], sd[JF_MAX_OUTPUTS];
    const int has_sd = count == 5 && args[4] != Py_None;
    const int32_t mode = find_mode(self->indices, args[0]);
    const int ended = self->filter.table_only && !jf_in_machine(t, &memory.at);
    const int open = args[0] == Py_None && self->filter.bank.filters;
    if (!(open || jf_is_mode(t, mode)) || ended || !read_vector(args[1], t->m, y) ||
        (has_sd && !read_vector(args[4], t->m, sd)) ||
        (args[2] != Py_None && !read_input(args[2], t->q, u_prev)) ||
        (args[3] != Py_None && !read_input(args[3], t->q, u)))
        Py_RETURN_NONE;
    if (args[2] != Py_None) __builtin_memcpy(memory.u, u_prev, t->q * sizeof(double));

    double x[JF_MAX_STATES], x_next[JF_MAX_STATES], nis, *e = self->work + JF_WORK(t->n, t->m);
    int32_t entry;
    uint8_t flags;
    Stretch s = {0, 1, &mode, y, args[3] == Py_None ? NULL : u, x, x_next, &nis, e, &entry, &flags,
                 e + self->filter.width, 1, has_sd ? sd : NULL};
    take(self, &memory, &s);
    remember(self, &memory);
    const npy_intp own = self->filter.width + (s.room ? 0 : JF_TRIANGLE(t->n) + t->m);
    return new_estimate(t->n, x, x_next, nis, flags, own, e, self->details, entry, self->sensing);
}

static PyObject *stepper_run(Stepper *self, PyObject *args)
{
    PyObject *js, *ys, *us, *x, *x_next, *nis, *e, *entries, *flags, *details, *sds = Py_None;
    PyObject *waits = Py_None;
    Py_ssize_t start;
    int missing = -1;
    jf_memory memory;
    if (!PyArg_ParseTuple(args, "O!OO(OOOOOO)O!n|OOi", &PyArray_Type, &js, &ys, &us, &x, &x_next,
                          &nis, &e, &entries, &flags, &PyArray_Type, &details, &start, &sds, &waits,
                          &missing) ||
        !recall(self, &memory))
        return NULL;
    const jf_design *t = &self->filter.design;
    const npy_intp steps = PyArray_SIZE((PyArrayObject *)js), n = t->n, m = t->m;
    const npy_intp size = PyArray_SIZE((PyArrayObject *)details);
    const npy_intp room = size > 3 ? (size - 3) / (JF_TRIANGLE(n) + m) : 0;
    if (start < 0 || start > steps) return PyErr_Format(PyExc_ValueError, "start is out of range");

    Holdings held = {0};
    Stretch s = {
        start, steps,
        hold(&held, js, "js", NPY_INT32, steps, 0),
        hold(&held, ys, "ys", NPY_DOUBLE, steps * m, 0),
        us == Py_None ? NULL : hold(&held, us, "us", NPY_DOUBLE, steps * t->q, 0),
        hold(&held, x, "x", NPY_DOUBLE, steps * n, 1),
        hold(&held, x_next, "x_next", NPY_DOUBLE, steps * n, 1),
        hold(&held, nis, "nis", NPY_DOUBLE, steps, 1),
        hold(&held, e, "e", NPY_DOUBLE, steps * self->filter.width, 1),
        hold(&held, entries, "entries", NPY_INT32, steps, 1),
        hold(&held, flags, "flags", NPY_UINT8, steps, 1),
        hold(&held, details, "details", NPY_DOUBLE, size, 1), room,
        sds == Py_None ? NULL : hold(&held, sds, "sds", NPY_DOUBLE, steps * m, 0)};
    const int64_t *gaps = waits == Py_None ? NULL : hold(&held, waits, "waits", NPY_INT64, steps, 0);
    if (!PyErr_Occurred()) {
        self->busy = 1;
        Py_BEGIN_ALLOW_THREADS
        if (gaps) take_apart(self, &memory, &s, gaps, missing);
        else take(self, &memory, &s);
        Py_END_ALLOW_THREADS
        self->busy = 0;
        remember(self, &memory);
    }
    let_go(&held);
    return PyErr_Occurred() ? NULL : Py_BuildValue("nn", s.k, room - s.room);
}

static PyObject *stepper_skip(Stepper *self, PyObject *args)
{
    int mode, may_walk = 0;
    long long steps;
    jf_memory memory;
    if (!PyArg_ParseTuple(args, "iL|p", &mode, &steps, &may_walk) || !recall(self, &memory))
        return NULL;
    const jf_design *t = &self->filter.design;
    if (!(jf_is_mode(t, mode) || (mode == -1 && self->filter.bank.filters)) || steps < 1)
        return PyErr_Format(PyExc_ValueError, "the mode or the count is out of range");
    (may_walk ? idle : skip)(self, &memory, mode, steps);
    remember(self, &memory);
    Py_RETURN_NONE;
}

static PyObject *stepper_mode_indices(Stepper *self, PyObject *modes)
{
    jf_memory memory;
    return recall(self, &memory) ? find_modes(self->indices, modes) : NULL;
}

static int stepper_init(Stepper *self, PyObject *args, PyObject *keywords)
{
    PyObject *prepared, *shares, *memory;
    Filter *filter = &self->filter;
    if (self->indices) {
        PyErr_SetString(PyExc_RuntimeError, "an estimator cannot be initialised twice");
        return -1;
    }
    if (!PyArg_ParseTuple(args, "O(dOi)O", &prepared, &filter->gate.nis_limit, &shares,
                          &filter->gate.patience, &memory) ||
        !(self->indices = PyObject_GetAttrString(prepared, "indices")) ||
        !(self->details = PyObject_GetAttrString(prepared, "details")) ||
        !(self->sensing = PyObject_GetAttrString(prepared, "sensing")) ||
        !read_design(prepared, filter, &self->held))
        return -1;
    const npy_intp n = filter->design.n, m = filter->design.m, q = filter->design.q;
    filter->gate.shares = hold(&self->held, shares, "shares", NPY_DOUBLE, m + 1, 0);
    const npy_intp counts = MEMORY_COUNTS + JF_SENSED * filter->design.sensors;
    self->counts = hold_named(&self->held, memory, "counts", NPY_INT32, counts, 1);
    const npy_intp N = filter->bank.log_chances ? filter->design.given_modes : 0;
    const npy_intp own = 2 + 2 * n + q + 2 * JF_FACTOR(n), sensors = filter->design.sensors;
    self->reals = hold_named(&self->held, memory, "reals", NPY_DOUBLE, own + N * JF_FILTER(n), 1);
    filter->width = m + sensors + (N ? N + 2 : 0);
    if (!PyErr_Occurred() && !PyDict_CheckExact(self->indices))
        PyErr_SetString(PyExc_ValueError, "indices has the wrong type");
    if (PyErr_Occurred()) return -1;
    /* After the kernel's own part comes room for a step's results, or for a skip's factors. */
    const npy_intp size = JF_WORK(n, m) + 3 * JF_FACTOR(n) + 2 * m + filter->width;
    self->allocation = PyMem_Calloc(size + N * JF_TRIAL(n, m, sensors) + 8, sizeof(double));
    if (!self->allocation) {
        PyErr_NoMemory();
        return -1;
    }
    self->work = (double *)(((uintptr_t)self->allocation + 63) & ~(uintptr_t)63);
    if (N) filter->bank.filters = self->reals + own, filter->bank.trials = self->work + size;
    self->steps = filter->table_only ? table_only_step : N ? inferring_step : any_step;
    if (HAS_VECTORS) choose_fast_loops(filter, &self->cruise, &self->steps);
    return 0;
}

static void stepper_dealloc(Stepper *self)
{
    let_go(&self->held);
    Py_XDECREF(self->indices);
    Py_XDECREF(self->details);
    Py_XDECREF(self->sensing);
    PyMem_Free(self->allocation);
    Py_TYPE(self)->tp_free((PyObject *)self);
}

static PyMethodDef stepper_methods[] = {
    {"step", (PyCFunction)(void (*)(void))stepper_step, METH_FASTCALL, NULL},
    {"run", (PyCFunction)stepper_run, METH_VARARGS, NULL},
    {"skip", (PyCFunction)stepper_skip, METH_VARARGS, NULL},
    {"mode_indices", (PyCFunction)stepper_mode_indices, METH_O, NULL},
    {NULL}};

static PyTypeObject stepper_type = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "jumpfilter.node.estimator._kernel.Stepper",
    .tp_basicsize = sizeof(Stepper),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = PyType_GenericNew,
    .tp_init = (initproc)stepper_init,
    .tp_dealloc = (destructor)stepper_dealloc,
    .tp_methods = stepper_methods,
};

PyMODINIT_FUNC PyInit__kernel(void)
{
    static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_kernel", NULL, -1};
    import_array();
    PyObject *module = find_estimate() ? PyModule_Create(&definition) : NULL;
    if (module && PyModule_AddType(module, &stepper_type) < 0) Py_CLEAR(module);
    return module;
}
