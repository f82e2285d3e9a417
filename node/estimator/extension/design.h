/* From the Design of design/record.py to the kernel's jf_design, field by field and by name. */
#ifndef JUMPFILTER_DESIGN_H
#define JUMPFILTER_DESIGN_H

enum { MAX_CHAIN_MODES = 1024 }; /* as MAX_CHAIN; it keeps the sizes below in range */

/* Which of the design's arrays there are. */
typedef struct {
    int has_D;
    int has_offsets;
    int has_angles;
    int has_angle_states;
    int watched;
    int infers;
} Parts;

static int refuse(const char *reason)
{
    PyErr_SetString(PyExc_ValueError, reason);
    return 0;
}

/* Each of these returns 0 with an error set, if the kernel could not rely on what it read. */

static int read_sizes(PyObject *sizes, Filter *filter, Parts *parts)
{
    jf_design *design = &filter->design;
    design->n = read_count(sizes, "n", JF_MAX_STATES);
    design->m = read_count(sizes, "m", JF_MAX_OUTPUTS);
    design->q = read_count(sizes, "q", JF_MAX_INPUTS);
    design->sensors = read_count(sizes, "sensors", design->m);
    design->model_modes = read_count(sizes, "model_modes", MAX_CHAIN_MODES);
    design->phases = read_count(sizes, "phases", design->sensors ? MAX_CHAIN_MODES : 1);
    design->modes = design->model_modes * design->phases;
    design->kinds = read_count(sizes, "kinds", design->modes);
    design->gain_height = JF_HEIGHT(design->n, design->m);
    if (PyErr_Occurred()) return 0;
    if (!design->n || !design->m || !design->modes || design->modes > MAX_CHAIN_MODES)
        return refuse("the model's sizes are out of range");

    design->states = read_count(sizes, "states", INT32_MAX / design->modes);
    design->trie_states = read_count(sizes, "trie_states", design->states);
    design->half_second = read_count(sizes, "half_second", INT32_MAX / 2);
    design->settled = read_count(sizes, "settled", 1);
    filter->table_only = read_count(sizes, "table_only", 1);
    parts->watched = read_count(sizes, "watched", !filter->table_only);
    parts->has_D = read_count(sizes, "has_D", design->q > 0);
    parts->has_offsets = read_count(sizes, "has_offsets", 1);
    parts->has_angles = read_count(sizes, "has_angles", 1);
    parts->has_angle_states = read_count(sizes, "has_angle_states", 1);
    const int can_extend = !design->states && !parts->watched && !filter->table_only;
    design->nonlinear_motion = read_count(sizes, "nonlinear_motion", can_extend);
    design->nonlinear_measurement = read_count(sizes, "nonlinear_measurement", can_extend);
    design->continuous = read_count(sizes, "continuous", 1);
    design->iterations = read_count(sizes, "iterations", INT32_MAX);
    const int can_infer = !filter->table_only && design->model_modes <= JF_MAX_BANK;
    parts->infers = read_count(sizes, "infers", can_infer);
    design->motions = read_count(sizes, "motions", design->model_modes);
    return !PyErr_Occurred();
}

/* Each program's derivatives follow those of the one before. programs.h checks their places. */
static int check_starts(const jf_design *design, npy_intp derivatives)
{
    int32_t last = 0;
    for (jf_index number = 0; number <= 2 * design->modes; number++) {
        const int32_t start = design->derivative_starts[number];
        if (start < last || start > derivatives) return refuse("derivative_starts is out of range");
        last = start;
    }
    return 1;
}

static int read_arrays(PyObject *source, const Parts *parts, Filter *filter, Holdings *held)
{
    jf_design *design = &filter->design;
    const npy_intp n = design->n;
    const npy_intp m = design->m;
    const npy_intp q = design->q;
    const npy_intp N = design->modes;
    const npy_intp sensors = design->sensors;
    const npy_intp height = JF_HEIGHT(n, m);
    const npy_intp entries = N * design->states;
    const npy_intp steady = entries - N * design->trie_states;
    const int has_gains = filter->table_only || parts->watched;

#define HOLD(owner, name, type, size)                                                             \
    owner->name = hold_field(held, source, #name, type, size, READ)
    HOLD(design, stack, NPY_DOUBLE, N * n * height);
    HOLD(design, B, NPY_DOUBLE, N * q * n);
    if (parts->has_D) HOLD(design, D, NPY_DOUBLE, N * q * m);
    if (parts->has_offsets) HOLD(design, offsets, NPY_DOUBLE, N * height);
    if (parts->has_angles) HOLD(design, angles, NPY_BOOL, m);
    if (parts->has_angle_states) HOLD(design, angle_states, NPY_BOOL, n);
    HOLD(design, initial_state, NPY_DOUBLE, n);
    HOLD(design, measured, NPY_BOOL, N * m);
    HOLD(design, output_counts, NPY_UINT8, N);
    HOLD(design, allowed, NPY_BOOL, (N + 1) * N);
    HOLD(design, noise, NPY_DOUBLE, N * (n + m) * height);
    HOLD(design, usual, NPY_DOUBLE, n);
    HOLD(design, coupled, NPY_BOOL, N);
    if (entries) {
        HOLD(design, next, NPY_INT32, entries);
        HOLD(design, outage, NPY_INT32, N);
        HOLD(design, possible, NPY_BOOL, entries);
    }
    if (has_gains) HOLD(design, gains, NPY_DOUBLE, entries * m * height);
    if (filter->table_only) {
        HOLD(filter, pivots, NPY_DOUBLE, entries * m);
        HOLD(filter, prior_covariances, NPY_DOUBLE, entries * JF_TRIANGLE(n));
    }
    if (parts->watched) {
        HOLD(design, handed, NPY_DOUBLE, entries * JF_FACTOR(n));
        HOLD(design, fading, NPY_DOUBLE, steady * 2);
        HOLD(design, edges, NPY_DOUBLE, steady * design->kinds * 2);
        HOLD(design, whiteners, NPY_DOUBLE, steady * JF_FACTOR(n));
        HOLD(design, floors, NPY_DOUBLE, steady * n);
    }
    if (sensors) {
        HOLD(design, owners, NPY_UINT8, m);
        HOLD(design, sensor_limits, NPY_DOUBLE, sensors * (m + 1));
        HOLD(design, patiences, NPY_INT32, sensors);
        HOLD(design, noise_sd, NPY_DOUBLE, m);
        HOLD(design, noticed, NPY_DOUBLE, sensors * m);
        HOLD(design, bends, NPY_DOUBLE, 2 * m);
        HOLD(design, widening, NPY_DOUBLE, m * n);
        if (design->phases > 1) HOLD(design, hops, NPY_INT32, (N + 1) * sensors * 2);
        if (design->phases > 1) HOLD(design, kind_of, NPY_INT32, N);
        if (entries) HOLD(filter, due, NPY_BOOL, N * sensors);
        if (has_gains) HOLD(design, marginals, NPY_DOUBLE, entries * m * m);
    }
    if (parts->infers) {
        HOLD(design, log_chances, NPY_DOUBLE, (design->model_modes + 1) * design->model_modes);
        HOLD(design, motion_of, NPY_INT32, design->model_modes);
        for (npy_intp j = 0; !PyErr_Occurred() && j < design->model_modes; j++)
            if (design->motion_of[j] < 0 || design->motion_of[j] >= design->motions)
                refuse("motion_of is out of range");
    }
    if (jf_is_extended(design)) {
        const npy_intp derivatives = field_size(source, "derivative_places") / 2;
        HOLD(design, derivative_starts, NPY_INT32, 2 * N + 1);
        HOLD(design, derivative_places, NPY_INT32, derivatives * 2);
        HOLD(design, widest, NPY_DOUBLE, n);
        if (!PyErr_Occurred()) check_starts(design, derivatives);
    }
    if (design->nonlinear_motion) {
        HOLD(design, disturbances, NPY_DOUBLE, N * JF_FACTOR(n));
        HOLD(design, disturbance_variances, NPY_DOUBLE, N * (n + q));
        HOLD(design, dt, NPY_DOUBLE, 1);
        HOLD(design, blind_steps, NPY_DOUBLE, n);
    }
#undef HOLD
    return !PyErr_Occurred();
}

/* The arrays whose values are used as indices. `next` is checked at each step instead. */
static int check_indices(const jf_design *design)
{
    for (jf_index i = 0; design->sensors && i < design->m; i++)
        if (design->owners[i] >= design->sensors) return refuse("owners is out of range");
    for (jf_index mode = 0; mode < design->modes; mode++)
        if (design->output_counts[mode] > design->m) return refuse("output_counts is out of range");
    for (jf_index mode = 0; mode < design->modes; mode++)
        if ((size_t)jf_kind(design, mode) >= (size_t)design->kinds)
            return refuse("kind_of is out of range");

    const jf_index hops_of_a_mode = design->sensors * 2;
    for (jf_index row = 0; design->hops && row <= design->modes; row++) {
        int64_t highest_phase = 0;
        for (jf_index i = 0; i < hops_of_a_mode; i++) {
            const int32_t hop = design->hops[row * hops_of_a_mode + i];
            if (hop < 0) return refuse("hops is out of range");
            highest_phase += hop;
        }
        if (highest_phase >= design->phases) return refuse("hops is out of range");
    }
    return 1;
}

static int read_design(PyObject *source, Filter *filter, Holdings *held)
{
    Parts parts;
    PyObject *sizes = get_field(source, "sizes");
    const int has_sizes = sizes && read_sizes(sizes, filter, &parts);
    Py_XDECREF(sizes);
    return has_sizes && read_arrays(source, &parts, filter, held) && check_indices(&filter->design);
}

#endif
