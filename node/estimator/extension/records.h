/* From the records that Python passes in to those of C, field by field and by name.
 *
 * As in arrays.h, the caller looks for an error after the last of these.
 */
#ifndef JUMPFILTER_RECORDS_H
#define JUMPFILTER_RECORDS_H

/* Counts in memory.py. */
typedef struct {
    jf_position position;
    int32_t footing;
    int32_t ungated;
} Counts;

/* A Memory of memory.py. The kernel's own has the arrays, and a copy of these numbers. */
typedef struct {
    Counts *counts;
    jf_bounds *bounds;
    jf_memory kernel;
} Memory;

#define INTEGERS(type) ((npy_intp)(sizeof(type) / sizeof(int32_t)))

static void read_gate(PyObject *source, Filter *filter, Holdings *held)
{
    PyObject *limit = get_field(source, "nis_limit");
    if (limit) filter->gate.nis_limit = PyFloat_AsDouble(limit);
    Py_XDECREF(limit);
    const npy_intp counts_of_outputs = filter->design.m + 1;
    filter->gate.shares = hold_field(held, source, "shares", NPY_DOUBLE, counts_of_outputs, READ);
    filter->gate.patience = read_count(source, "patience", INT32_MAX);
}

static void read_memory(PyObject *source, const jf_design *design, Memory *memory, Holdings *held)
{
    const npy_intp n = design->n;
    const npy_intp members = infers(design) ? design->model_modes : 0;
    const npy_intp followed = design->sensors ? design->m : 0;
    const npy_intp for_trouble = jf_is_extended(design) ? INTEGERS(jf_trouble) : 0;
    const npy_intp size = INTEGERS(Counts) + jf_scored(design) * INTEGERS(jf_history) + for_trouble;
    int32_t *integers = hold_field(held, source, "integers", NPY_INT32, size, WRITE);
    if (!integers) return;
    memory->counts = (Counts *)integers;
    memory->kernel.histories = (jf_history *)(memory->counts + 1);
    memory->kernel.trouble = (jf_trouble *)(memory->kernel.histories + jf_scored(design));

#define HOLD(name, size) hold_field(held, source, name, NPY_DOUBLE, size, WRITE)
    memory->bounds = HOLD("bounds", 2);
    memory->kernel.x_next = HOLD("x_next", n);
    memory->kernel.u = HOLD("u", design->q);
    memory->kernel.ceiling = HOLD("ceiling", n);
    memory->kernel.upper = HOLD("upper", JF_FACTOR(n));
    memory->kernel.lower = HOLD("lower", JF_FACTOR(n));
    memory->kernel.bank = HOLD("bank", members * JF_MEMBER_SIZE(n));
    memory->kernel.strains = HOLD("strains", jf_scored(design));
    memory->kernel.last_y = HOLD("last_y", followed);
    memory->kernel.last_change = HOLD("last_change", followed);
    memory->kernel.last_innovation = HOLD("last_innovation", followed);
    memory->kernel.slopes = HOLD("slopes", followed);
    memory->kernel.held = HOLD("held", design->nonlinear_motion ? design->q : 0);
#undef HOLD
}

/* A Followed of followed.py. Its rules are copied, since the kernel indexes by them. */
static void read_followed(PyObject *source, const Filter *filter, jf_input_rule *rules,
                          jf_followed *followed, Holdings *held)
{
    const npy_intp q = filter->design.q;
    const npy_intp rule_words = sizeof(jf_input_rule) / sizeof(double);
    const npy_intp trace_words = sizeof(jf_trace) / sizeof(double);
    const npy_intp count = Py_MIN(field_size(source, "rule_words") / rule_words, q);
    const void *given =
        hold_field(held, source, "rule_words", NPY_DOUBLE, count * rule_words, READ);
    followed->traces =
        hold_field(held, source, "trace_words", NPY_DOUBLE, count * trace_words, WRITE);
    followed->doubted_steps = hold_field(held, source, "doubted_steps", NPY_INT32, 1, WRITE);
    followed->doubt_steps = (int32_t)read_count(source, "doubt_steps", JF_OLDEST);
    followed->table_only = filter->table_only;
    followed->rules = rules;
    if (PyErr_Occurred()) return;
    memcpy(rules, given, count * sizeof(jf_input_rule));
    for (npy_intp i = 0; i < count; i++)
        if (rules[i].place < 0 || rules[i].place >= q) refuse("an input's place is out of range");
    if (!PyErr_Occurred()) followed->count = count;
}

static void read_rows(PyObject *source, const jf_design *design, Stretch *stretch, Holdings *held)
{
    Rows *rows = &stretch->rows;
    const npy_intp steps = stretch->end = field_size(source, "modes");
    rows->modes = hold_field(held, source, "modes", NPY_INT32, steps, READ);
    rows->ys = hold_field(held, source, "ys", NPY_DOUBLE, steps * design->m, READ);
    rows->us = hold_optional(held, source, "us", NPY_DOUBLE, steps * design->q);
    rows->u_prevs = hold_optional(held, source, "u_prevs", NPY_DOUBLE, steps * design->q);
    rows->sds = hold_optional(held, source, "sds", NPY_DOUBLE, steps * design->m);
    rows->waits = hold_optional(held, source, "waits", NPY_INT64, steps);
    if (rows->waits)
        rows->idle_modes = hold_field(held, source, "idle_modes", NPY_INT32, steps, READ);
    rows->held_variances =
        hold_optional(held, source, "held_variances", NPY_DOUBLE, steps * design->q);
}

/* With a row for each of the stretch's steps. */
static void read_columns(PyObject *source, const jf_design *design, Stretch *stretch,
                         Holdings *held)
{
    Columns *columns = &stretch->columns;
#define HOLD(name, type, width)                                                                   \
    columns->name = hold_field(held, source, #name, type, stretch->end * (width), WRITE)
    HOLD(x, NPY_DOUBLE, design->n);
    HOLD(x_next, NPY_DOUBLE, design->n);
    HOLD(nis, NPY_DOUBLE, 1);
    HOLD(innovation, NPY_DOUBLE, design->m);
    HOLD(sensor_nis, NPY_DOUBLE, design->sensors);
    HOLD(sensor_rejected, NPY_BOOL, design->sensors);
    HOLD(entries, NPY_INT32, 1);
    HOLD(flags, NPY_UINT32, 1);
    if (infers(design)) {
        HOLD(probabilities, NPY_DOUBLE, design->model_modes);
        HOLD(log_chance, NPY_DOUBLE, 1);
        HOLD(log_mixture, NPY_DOUBLE, 1);
    }
    columns->tangents = columns->priors = columns->pairs = NULL;
    if (infers(design) && field_size(source, "pairs")) {
        HOLD(priors, NPY_DOUBLE, design->model_modes * design->n);
        HOLD(pairs, NPY_DOUBLE, jf_pairs(design) * PAIR_SIZE(design->n));
    }
    if (field_size(source, "tangents")) HOLD(tangents, NPY_DOUBLE, design->m * (design->n + 1));
#undef HOLD
}

/* They have any number of rows. The covariances have spare ones, into which a vector may run on. */
static void read_details(PyObject *source, const jf_design *design, Stretch *stretch,
                         Holdings *held)
{
    const npy_intp room = stretch->room = field_size(source, "pivots") / design->m;
    const npy_intp least = room * JF_TRIANGLE(design->n) + JF_VECTOR - 1;
    const npy_intp size = Py_MAX(field_size(source, "covariances"), least);
    Details *details = &stretch->details;
    details->pivots = hold_field(held, source, "pivots", NPY_DOUBLE, room * design->m, WRITE);
    details->covariances = hold_field(held, source, "covariances", NPY_DOUBLE, size, WRITE);
}

#endif
