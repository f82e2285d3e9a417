/* From the Prepared of prepared.py to the kernel's jf_design. */
#ifndef JUMPFILTER_DESIGN_H
#define JUMPFILTER_DESIGN_H

enum { MEMORY_COUNTS = 7 };

static int refuse(const char *reason)
{
    PyErr_SetString(PyExc_ValueError, reason);
    return 0;
}

/* Returns 0 with an error set, unless every array that the kernel will read has its full size. */
static int read_design(PyObject *prepared, Filter *filter, Holdings *held)
{
    jf_design *t = &filter->design;
    int n, m, q, N, has_D, has_offsets, has_angles, watched, sensors, phases;
    PyObject *sizes = PyObject_GetAttrString(prepared, "sizes");
    const int parsed =
        sizes && PyArg_Parse(sizes, "(iiiiiippppppii)", &n, &m, &q, &N, &t->states, &t->trie_states,
                             &t->settled, &has_D, &has_offsets, &has_angles, &filter->table_only,
                             &watched, &sensors, &phases);
    Py_XDECREF(sizes);
    if (!parsed) return 0;
    const npy_intp entries = (npy_intp)N * t->states;
    if (n < 1 || n > JF_MAX_STATES || m < 1 || m > JF_MAX_OUTPUTS || q < has_D ||
        q > JF_MAX_INPUTS || N < 1 || N > 1024 || entries < 0 || entries > INT32_MAX ||
        t->trie_states < 0 || t->trie_states > t->states || sensors < 0 || sensors > m ||
        phases < 1 || N % phases || (phases > 1 && !sensors))
        return refuse("the table's sizes are out of range");
    t->n = n, t->m = m, t->q = q, t->modes = N, t->width = JF_HEIGHT(n, m);
    t->sensors = sensors, t->phases = phases, t->given_modes = N / phases;
    const npy_intp steady = entries - (npy_intp)N * t->trie_states, height = JF_HEIGHT(n, m);

#define HOLD(owner, name, type, size) owner->name = hold_named(held, prepared, #name, type, size, 0)
    HOLD(t, B, NPY_DOUBLE, N * q * n);
    if (has_D) HOLD(t, D, NPY_DOUBLE, N * m * q);
    if (has_offsets) HOLD(t, offsets, NPY_DOUBLE, N * height);
    if (has_angles) HOLD(t, angles, NPY_BOOL, m);
    HOLD(t, initial_state, NPY_DOUBLE, n);
    HOLD(t, measured, NPY_BOOL, N * m);
    HOLD(t, counts, NPY_UINT8, N);
    HOLD(t, allowed, NPY_BOOL, (N + 1) * N);
    HOLD(t, stack, NPY_DOUBLE, N * n * height);
    HOLD(t, noise, NPY_DOUBLE, N * (n + m) * height);
    HOLD(t, usual, NPY_DOUBLE, n);
    HOLD(t, coupled, NPY_BOOL, N);
    if (entries) {
        HOLD(t, next, NPY_INT32, entries);
        HOLD(t, outage, NPY_INT32, N);
        HOLD(t, possible, NPY_BOOL, entries);
    }
    if (filter->table_only || watched) HOLD(t, gains, NPY_DOUBLE, entries * m * height);
    if (filter->table_only) {
        HOLD(filter, priors, NPY_DOUBLE, entries * (JF_TRIANGLE(n) + m));
    } else if (watched) {
        HOLD(t, handed, NPY_DOUBLE, entries * JF_FACTOR(n));
        HOLD(t, fading, NPY_DOUBLE, steady * 2);
        HOLD(t, edges, NPY_DOUBLE, steady * N * 2);
        HOLD(t, whiteners, NPY_DOUBLE, steady * (JF_FACTOR(n) + n));
    }
    if (sensors) {
        HOLD(t, owners, NPY_UINT8, m);
        HOLD(t, limits, NPY_DOUBLE, sensors * (m + 1));
        HOLD(t, patiences, NPY_INT32, sensors);
        if (phases > 1) HOLD(t, hops, NPY_INT32, (N + 1) * sensors * 2);
        if (t->gains) HOLD(t, marginals, NPY_DOUBLE, entries * m * m);
    }
    PyObject *chances = PyErr_Occurred() ? NULL : PyObject_GetAttrString(prepared, "log_chances");
    if (chances && PyObject_Length(chances) > 0) {
        const npy_intp own = t->given_modes, size = own <= JF_MAX_BANK ? (own + 1) * own : -1;
        filter->bank.log_chances = hold(held, chances, "log_chances", NPY_DOUBLE, size, 0);
    }
    Py_XDECREF(chances);
    if (PyErr_Occurred()) return 0;
    if (filter->bank.log_chances && filter->table_only) return refuse("the table alone infers nothing");
    for (int i = 0; sensors && i < m; i++)
        if (t->owners[i] >= sensors) return refuse("owners is out of range");
    for (const int32_t *hop = t->hops; hop && hop < t->hops + (N + 1) * sensors * 2;) {
        int64_t most = 0;
        for (int k = 0; k < 2 * sensors; k++, hop++) most += *hop < 0 ? phases : *hop;
        if (most >= phases) return refuse("hops is out of range");
    }
    for (int j = 0; j < N; j++)
        if (t->counts[j] > m) return refuse("counts is out of range");
    return 1;
}

#endif
