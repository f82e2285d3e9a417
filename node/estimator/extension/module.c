/* The Python extension: the Stepper of reference/stepper.py, around the C kernel.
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
#include "interpreter.h"
#include "modes.h"
#include "moves.h"
#include "records.h"
#include "smoothing.h"

#include "programs.h"

#ifdef __x86_64__
#define HAS_VECTORS __builtin_cpu_supports("avx2")
#else
#define HAS_VECTORS 1
#endif

/* The Record of results.py, into which a single step writes. */
typedef struct {
    Stretch stretch; /* of one step, whose columns and details lie in `bytes` */
    const char *bytes; /* null until the record is first needed */
    npy_intp brief_size; /* without the details */
    npy_intp whole_size;
} Record;

typedef struct {
    PyObject_HEAD
    Filter filter;
    Loops loops; /* `step` is null until __init__ has succeeded */
    Memory memory;
    Interpreter interpreter;
    Record record;
    jf_followed followed; /* whose count is 0, unless sensors give inputs that it is to follow */
    jf_input_rule *input_rules;
    long longest_walk;          /* steps of a gap that are taken one by one */
    long longest_inferred_walk; /* the same, where its mode is not known */
    Holdings held;
    PyObject *mode_numbers;
    PyObject *format;
    PyObject *exact_source;
    double *spare; /* for a gap, or a move */
    void *allocation; /* of all room for work */
    int busy;         /* in a run, which has released the GIL */
} Stepper;

static int memory_fits(const jf_design *design, const Counts *counts)
{
    const jf_position *position = &counts->position;
    if (position->entry >= design->states * design->modes) return 0;
    if (position->mode < -1 || position->mode >= design->modes) return 0;
    if (counts->footing == JF_ON_TABLE && !design->handed) return 0;
    if (counts->footing == JF_BANKED && (!infers(design) || position->mode < 0)) return 0;
    return counts->ungated >= 0;
}

/* Ask the format for a record, unless that has been done. A run is quicker without one.
 * Returns 0 with an error set, if it fails. It runs Python code, so it goes before `recall`. */
static int find_record(Stepper *self)
{
    if (self->record.bytes || !self->loops.step) return 1;
    const jf_design *design = &self->filter.design;
    PyObject *source = PyObject_CallMethod(self->format, "record", NULL);
    PyObject *columns = get_field(source, "columns");
    PyObject *details = get_field(source, "details");
    Record record = {.stretch = {.end = 1}};
    read_columns(columns, design, &record.stretch, &self->held);
    read_details(details, design, &record.stretch, &self->held);
    record.whole_size = field_size(source, "block");
    record.brief_size = read_count(source, "brief_size", record.whole_size);
    record.bytes = hold_field(&self->held, source, "block", NPY_UINT8, record.whole_size, READ);
    Py_XDECREF(columns);
    Py_XDECREF(details);
    Py_XDECREF(source);
    if (PyErr_Occurred()) return 0;
    if (record.stretch.room != 1) return refuse("the record has the wrong size");
    if (!self->record.bytes) self->record = record; /* unless another thread was quicker */
    return 1;
}

/* The memory as the kernel takes it, or null with an error set if it cannot be used. */
static jf_memory *recall(Stepper *self)
{
    if (self->busy || !self->loops.step) {
        PyErr_SetString(PyExc_RuntimeError, self->busy ? "another thread is using this estimator"
                                                       : "the estimator is not initialised");
        return NULL;
    }
    const Counts *counts = self->memory.counts;
    if (!memory_fits(&self->filter.design, counts)) {
        PyErr_SetString(PyExc_ValueError, "the memory does not fit the table");
        return NULL;
    }
    jf_memory *memory = &self->memory.kernel;
    memory->position = counts->position;
    memory->footing = counts->footing;
    memory->ungated = counts->ungated;
    memory->bounds = *self->memory.bounds;
    return memory;
}

static void remember(Stepper *self, const jf_memory *memory)
{
    Counts *counts = self->memory.counts;
    counts->position = memory->position;
    counts->footing = memory->footing;
    counts->ungated = memory->ungated;
    *self->memory.bounds = memory->bounds;
}

/* Take steps until there are no more, or one cannot be taken. */
static void take(const Stepper *self, jf_memory *memory, Stretch *stretch)
{
    const Loop cruise = stretch->rows.sds ? NULL : self->loops.cruise;
    while (stretch->next < stretch->end) {
        const ptrdiff_t before = stretch->next;
        if (cruise) cruise(&self->filter, memory, stretch);
        if (stretch->next < stretch->end) self->loops.step(&self->filter, memory, stretch);
        if (stretch->next == before) return;
    }
}

/* The table alone has no covariance to widen. */
static void allow_for_held(const Stepper *self, jf_memory *memory, const double *variances)
{
    const jf_design *design = &self->filter.design;
    if (self->filter.table_only) return;
    jf_allow_for_held(design, memory, variances);
    const int has_widened = memory->position.mode >= 0 && jf_any_positive(design->q, variances);
    if (has_widened) jf_note(design, memory, JF_HELD_INPUT);
}

static int has_ended(const Stepper *self, const jf_memory *memory)
{
    return self->filter.table_only && !jf_in_machine(&self->filter.design, &memory->position);
}

/* `take`, where the rows' inputs are samples that sensors give. */
static void feed_and_take(const Stepper *self, jf_memory *memory, Stretch *stretch)
{
    const jf_design *design = &self->filter.design;
    jf_fed fed;
    stretch->fed = &fed;
    while (can_step(design, stretch) && !has_ended(self, memory)) {
        const ptrdiff_t row = stretch->next;
        const double *u_prev = next_row(stretch, stretch->rows.u_prevs, design->q);
        const double *u = next_row(stretch, stretch->rows.us, design->q);
        jf_feed(design, &self->followed, memory->u, u_prev, u, &fed);
        allow_for_held(self, memory, fed.variances);
        self->loops.step(&self->filter, memory, stretch);
        stretch->columns.flags[row] |= fed.flags;
    }
    stretch->fed = NULL;
}

/* The one or the other, for rows that a caller has given. */
static inline void take_given(const Stepper *self, jf_memory *memory, Stretch *stretch)
{
    if (self->followed.count) feed_and_take(self, memory, stretch);
    else take(self, memory, stretch);
}

/* For one step, which writes into the record. */
static inline Stretch into_record(const Stepper *self, const Rows *rows)
{
    Stretch stretch = self->record.stretch;
    stretch.rows = *rows;
    return stretch;
}

static void skip(const Stepper *self, jf_memory *memory, int32_t mode, int64_t steps)
{
    const jf_design *design = &self->filter.design;
    const int table_only = self->filter.table_only;
    if (table_only) jf_clear(JF_FACTOR(design->n), memory->upper);
    if (infers(design)) jf_bank_skip(design, memory, mode, (uint64_t)steps, self->spare);
    else jf_skip(design, memory, mode, (uint64_t)steps, self->spare);
    /* The table's steps know no variances, so they would not see one that has overflowed. */
    if (table_only) jf_start_afresh(design, memory);
    jf_note(design, memory, JF_LONG_GAP);
}

static void idle(const Stepper *self, jf_memory *memory, int32_t mode, int64_t steps)
{
    int64_t walked = steps <= self->longest_walk ? steps : 0;
    if (mode < 0) walked = Py_MIN(steps, self->longest_inferred_walk);

    double nothing[JF_MAX_OUTPUTS];
    for (jf_index i = 0; i < self->filter.design.m; i++) nothing[i] = Py_NAN;
    const Rows rows = {.modes = &mode, .ys = nothing};
    for (int64_t i = 0; i < walked; i++) {
        Stretch stretch = into_record(self, &rows);
        take(self, memory, &stretch);
    }
    if (steps > walked) skip(self, memory, mode, steps - walked);
}

typedef void (*Passing)(const Stepper *, jf_memory *, int32_t mode, int64_t steps);

/* `skip` or `idle` in parts, each with its allowance for the inputs that are silent. */
static void cross(const Stepper *self, jf_memory *memory, Passing pass, int32_t mode, int64_t steps)
{
    while (steps) {
        int64_t part = steps;
        if (self->followed.count) {
            double variances[JF_MAX_INPUTS];
            part = (int64_t)jf_feed_gap(&self->filter.design, &self->followed, steps, variances);
            allow_for_held(self, memory, variances);
        }
        pass(self, memory, mode, part);
        steps -= part;
    }
}

/* Whether anything is to be done before this row's step: idle steps, or widening. */
static int has_prelude(const jf_design *design, const Rows *rows, ptrdiff_t row)
{
    if (rows->waits && rows->waits[row]) return 1;
    const double *variances = rows->held_variances;
    return variances && jf_any_positive(design->q, variances + row * design->q);
}

/* The first row after this one that has a prelude, or else `end`. */
static ptrdiff_t next_prelude(const jf_design *design, const Rows *rows, ptrdiff_t row,
                              ptrdiff_t end)
{
    do row++;
    while (row < end && !has_prelude(design, rows, row));
    return row;
}

/* `take`, with what stands before each row. It goes from one prelude to the next. */
static void take_with_preludes(const Stepper *self, jf_memory *memory, Stretch *stretch)
{
    const jf_design *design = &self->filter.design;
    const Rows *rows = &stretch->rows;
    const ptrdiff_t end = stretch->end;
    while (stretch->next < end && stretch->room) {
        const ptrdiff_t first = stretch->next;
        if (rows->waits && rows->waits[first] > 0 && memory->position.mode >= 0) {
            if (!takes_mode(design, rows->idle_modes[first])) break;
            cross(self, memory, idle, rows->idle_modes[first], rows->waits[first]);
        }
        if (rows->held_variances)
            allow_for_held(self, memory, rows->held_variances + first * design->q);
        stretch->end = next_prelude(design, rows, first, end);
        take_given(self, memory, stretch);
        if (stretch->next < stretch->end) break;
    }
    stretch->end = end;
}

/* Those that are followed may be missing. */
static int read_inputs(const Stepper *self, PyObject *given, double *u)
{
    const int q = (int)self->filter.design.q;
    return self->followed.count ? read_vector(given, q, u) : read_input(given, q, u);
}

/* step(mode, y, u_prev, u, sd) */
static PyObject *stepper_step(Stepper *self, PyObject *const *args, Py_ssize_t count)
{
    enum { MODE, Y, U_PREV, U, SD, ARGUMENTS };
    if (count != ARGUMENTS)
        return PyErr_Format(PyExc_TypeError, "step takes mode, y, u_prev, u and sd");
    jf_memory *memory = find_record(self) ? recall(self) : NULL;
    if (!memory) return NULL;
    const jf_design *design = &self->filter.design;
    if (has_ended(self, memory)) Py_RETURN_NONE;

    const int32_t mode = find_mode(self->mode_numbers, args[MODE]);
    const int to_infer = args[MODE] == Py_None && infers(design);
    if (!to_infer && !jf_is_mode(design, mode)) Py_RETURN_NONE;

    double y[JF_MAX_OUTPUTS], sd[JF_MAX_OUTPUTS], u_prev[JF_MAX_INPUTS], u[JF_MAX_INPUTS];
    const Rows rows = {.modes = &mode,
                       .ys = y,
                       .us = args[U] == Py_None ? NULL : u,
                       .u_prevs = args[U_PREV] == Py_None ? NULL : u_prev,
                       .sds = args[SD] == Py_None ? NULL : sd};
    if (!read_vector(args[Y], design->m, y)) Py_RETURN_NONE;
    if (rows.us && !read_inputs(self, args[U], u)) Py_RETURN_NONE;
    if (rows.u_prevs && !read_inputs(self, args[U_PREV], u_prev)) Py_RETURN_NONE;
    if (rows.sds && !read_vector(args[SD], design->m, sd)) Py_RETURN_NONE;

    Stretch stretch = into_record(self, &rows);
    take_given(self, memory, &stretch);
    const int detailed = !stretch.room;
    remember(self, memory);
    const Record *record = &self->record;
    const npy_intp size = detailed ? record->whole_size : record->brief_size;
    return new_estimate(design->n, &record->stretch.columns, record->bytes, size, self->format,
                        self->exact_source);
}

/* run(rows, columns, details, start) */
static PyObject *stepper_run(Stepper *self, PyObject *args)
{
    PyObject *rows, *columns, *details;
    Stretch stretch = {0};
    npy_intp end = NPY_MAX_INTP;
    if (!PyArg_ParseTuple(args, "OOOn|n", &rows, &columns, &details, &stretch.next, &end))
        return NULL;
    if (!recall(self)) return NULL;

    const jf_design *design = &self->filter.design;
    Holdings held;
    held.count = 0;
    read_rows(rows, design, &stretch, &held);
    read_columns(columns, design, &stretch, &held);
    read_details(details, design, &stretch, &held);
    stretch.end = Py_MIN(stretch.end, end);
    if (!PyErr_Occurred() && (stretch.next < 0 || stretch.next > stretch.end))
        refuse("start is out of range");
    if (!PyErr_Occurred() && stretch.rows.waits) find_record(self); /* for the idle steps */

    /* Reading a field may have run Python code, so the memory is checked again. */
    jf_memory *memory = PyErr_Occurred() ? NULL : recall(self);
    const ptrdiff_t room = stretch.room;
    if (memory) {
        self->busy = 1;
        Py_BEGIN_ALLOW_THREADS
        if (stretch.rows.waits || stretch.rows.held_variances)
            take_with_preludes(self, memory, &stretch);
        else take_given(self, memory, &stretch);
        Py_END_ALLOW_THREADS
        self->busy = 0;
        remember(self, memory);
    }
    let_go(&held);
    return memory ? Py_BuildValue("nn", stretch.next, room - stretch.room) : NULL;
}

/* skip(mode, steps) and idle(mode, steps), each of which crosses a gap in its own way */
static PyObject *cross_gap(Stepper *self, PyObject *args, Passing pass)
{
    int mode;
    long long steps;
    if (!PyArg_ParseTuple(args, "iL", &mode, &steps)) return NULL;
    jf_memory *memory = find_record(self) ? recall(self) : NULL;
    if (!memory) return NULL;
    if (!takes_mode(&self->filter.design, mode) || steps < 1)
        return PyErr_Format(PyExc_ValueError, "the mode or the count is out of range");
    cross(self, memory, pass, mode, steps);
    remember(self, memory);
    Py_RETURN_NONE;
}

static PyObject *stepper_skip(Stepper *self, PyObject *args) { return cross_gap(self, args, skip); }
static PyObject *stepper_idle(Stepper *self, PyObject *args) { return cross_gap(self, args, idle); }

/* allow_for_held(variances) */
static PyObject *stepper_allow_for_held(Stepper *self, PyObject *given)
{
    jf_memory *memory = recall(self);
    if (!memory) return NULL;
    double variances[JF_MAX_INPUTS];
    if (!read_vector(given, self->filter.design.q, variances))
        return PyErr_Format(PyExc_ValueError, "the variances must be a float for each input");
    allow_for_held(self, memory, variances);
    remember(self, memory);
    Py_RETURN_NONE;
}

/* follow(followed) */
static PyObject *stepper_follow(Stepper *self, PyObject *followed)
{
    if (!recall(self)) return NULL;
    if (self->input_rules) return PyErr_Format(PyExc_RuntimeError, "it follows inputs already");
    self->input_rules = PyMem_New(jf_input_rule, self->filter.design.q);
    if (!self->input_rules) return PyErr_NoMemory();
    read_followed(followed, &self->filter, self->input_rules, &self->followed, &self->held);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

/* move(starts, moved) */
static PyObject *stepper_move(Stepper *self, PyObject *args)
{
    PyObject *starts, *moved;
    if (!PyArg_ParseTuple(args, "OO", &starts, &moved) || !recall(self)) return NULL;
    const jf_design *design = &self->filter.design;
    Moves moves;
    Holdings held;
    held.count = 0;
    const int is_read = read_moves(starts, moved, design, &moves, &held);
    const jf_memory *memory = is_read ? recall(self) : NULL;
    for (npy_intp k = 0; memory && k < moves.count; k++)
        take_move(design, memory, &moves, k, self->spare);
    let_go(&held);
    return memory ? Py_NewRef(Py_None) : NULL;
}

static PyObject *stepper_mode_indices(Stepper *self, PyObject *modes)
{
    return recall(self) ? find_modes(self->mode_numbers, modes) : NULL;
}

static int allocate_work(Stepper *self)
{
    const jf_design *design = &self->filter.design;
    const npy_intp n = design->n;
    const npy_intp m = design->m;
    const npy_intp trials = infers(design) ? jf_pairs(design) : 0;
    const npy_intp for_trials = trials * JF_TRIAL_SIZE(n, m, design->sensors);
    const npy_intp for_spare = Py_MAX(JF_GAP_WORK(n), MOVE_WORK(n, design->q));
    const npy_intp for_stacks = design->nonlinear_measurement ? JF_MEASUREMENT_WORK(n, m) : 0;
    const npy_intp for_motion = design->nonlinear_motion ? JF_MOTION_WORK(n, design->q) : 0;
    const npy_intp for_derivatives = most_entries(&self->interpreter);
    const npy_intp for_equations = for_stacks + for_motion + for_derivatives;
    const npy_intp size = JF_WORK(n, m) + for_spare + for_equations + for_trials;
    self->allocation = PyMem_Calloc(size * sizeof(double) + CACHE_LINE, 1);
    if (!self->allocation) {
        PyErr_NoMemory();
        return 0;
    }
    const uintptr_t start = (uintptr_t)self->allocation;
    double *block = (double *)(start + -start % CACHE_LINE);
    self->memory.kernel.work = jf_carve(&block, JF_WORK(n, m));
    self->spare = jf_carve(&block, for_spare);
    self->memory.kernel.stacks = jf_carve(&block, for_stacks);
    self->memory.kernel.motion_work = jf_carve(&block, for_motion);
    self->memory.kernel.trials = jf_carve(&block, for_trials);
    self->memory.kernel.derivatives = jf_carve(&block, for_derivatives);
    return 1;
}

/* Stepper(design, gate, memory) */
static int stepper_init(Stepper *self, PyObject *args, PyObject *keywords)
{
    PyObject *design, *gate, *memory;
    Filter *filter = &self->filter;
    if (self->mode_numbers) {
        PyErr_SetString(PyExc_RuntimeError, "an estimator cannot be initialised twice");
        return -1;
    }
    if (!PyArg_ParseTuple(args, "OOO", &design, &gate, &memory)) return -1;
    self->mode_numbers = get_field(design, "mode_numbers");
    if (!self->mode_numbers || !read_design(design, filter, &self->held)) return -1;
    if (!read_programs(design, &filter->design, &self->interpreter)) return -1;
    if (!PyDict_CheckExact(self->mode_numbers)) refuse("mode_numbers has the wrong type");

    self->format = get_field(design, "format");
    self->exact_source = get_field(self->format, "exact_source");
    self->longest_walk = read_count(design, "longest_walk", INT32_MAX);
    self->longest_inferred_walk = read_count(design, "longest_inferred_walk", INT32_MAX);
    read_gate(gate, filter, &self->held);
    read_memory(memory, &filter->design, &self->memory, &self->held);
    if (PyErr_Occurred() || !allocate_work(self)) return -1;
    self->loops = HAS_VECTORS ? choose_fast_loops(filter) : (Loops){.step = choose_step(filter)};
    return 0;
}

static void stepper_dealloc(Stepper *self)
{
    let_go(&self->held);
    Py_XDECREF(self->mode_numbers);
    Py_XDECREF(self->format);
    Py_XDECREF(self->exact_source);
    free_programs(&self->interpreter);
    PyMem_Free(self->allocation);
    PyMem_Free(self->input_rules);
    Py_TYPE(self)->tp_free((PyObject *)self);
}

static PyMethodDef stepper_methods[] = {
    {"step", (PyCFunction)(void (*)(void))stepper_step, METH_FASTCALL, NULL},
    {"run", (PyCFunction)stepper_run, METH_VARARGS, NULL},
    {"skip", (PyCFunction)stepper_skip, METH_VARARGS, NULL},
    {"idle", (PyCFunction)stepper_idle, METH_VARARGS, NULL},
    {"allow_for_held", (PyCFunction)stepper_allow_for_held, METH_O, NULL},
    {"follow", (PyCFunction)stepper_follow, METH_O, NULL},
    {"move", (PyCFunction)stepper_move, METH_VARARGS, NULL},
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
    static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_kernel", NULL, -1, stack_functions};
    import_array();
    PyObject *module = find_estimate() ? PyModule_Create(&definition) : NULL;
    if (module && PyModule_AddType(module, &stepper_type) < 0) Py_CLEAR(module);
    if (module && PyModule_AddIntMacro(module, SMALL) < 0) Py_CLEAR(module);
    return module;
}
