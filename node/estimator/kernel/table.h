/* The model and its table, and a step with the table's gains. Nothing here divides. */

enum {
    JF_MISSING = 1,     /* an output that the mode measures is not a number */
    JF_REJECTED = 2,    /* the innovation is beyond the gate */
    JF_IMPOSSIBLE = 4,  /* the model gives this mode probability 0 after the last one */
    JF_OUTAGE = 8,      /* the stay in this mode is too long for the table's covariance */
    JF_UNSETTLED = 16,  /* table only: for another reason, its covariance may not hold */
    JF_DIFFUSE = 32,    /* a state had grown past any use, and was declared unknown */
    JF_REACQUIRED = 128 /* the gate had rejected too much, so the covariance was widened */
};

/* For n states, m outputs and q inputs. prepared.py makes the arrays, and describes them. */
typedef struct {
    jf_index n, m, q, modes, width; /* of a column of gains */
    int32_t states, trie_states; /* of the machine; 0 without a table */
    int settled;
    jf_index sensors;             /* 0 if all outputs come together */
    jf_index given_modes, phases; /* the model's own; `modes` is their product */
    const jf_real *stack, *B, *D, *offsets, *initial_state;
    const uint8_t *measured, *counts, *angles, *allowed;
    const int32_t *next, *outage; /* from here on, null without a table */
    const uint8_t *possible;
    const jf_real *gains;
    const jf_real *noise, *usual; /* from here on, null for the table alone */
    const uint8_t *coupled;
    const jf_real *handed, *fading, *edges, *whiteners;
    const uint8_t *owners; /* from here on, null without sensors */
    const jf_real *limits;
    const int32_t *patiences, *hops;
    const jf_real *marginals;
} jf_design;

typedef struct {
    jf_real nis_limit;
    const jf_real *shares; /* (m + 1) of that limit, by the number of outputs that are present */
    int32_t patience;
} jf_gate;

/* Entry s * modes + j is machine state s in mode j. */
typedef struct {
    int32_t state; /* of the machine, or -1 if there is none */
    int32_t entry; /* that served the last step, or -1 */
    int32_t mode;  /* of the last step, or -1 */
    int32_t stay;  /* how many steps that mode has lasted */
} jf_position;

/* Where a step writes. x_next may be the array that it starts from. */
typedef struct {
    jf_real *x, *x_next, *nis;
    jf_real *e;         /* (m + sensors) the innovation, with 0 for absent outputs; then each
                           sensor's own NIS, negative if it was rejected */
    jf_real *variances; /* (n) of x. This and the next are for exact steps, and may be null. */
    jf_real *details;   /* as estimate.py describes them, with room for 3 more numbers */
} jf_result;

JF_INLINE int jf_is_mode(const jf_design *t, jf_index mode)
{
    return (size_t)mode < (size_t)t->given_modes;
}

/* The mode of the table's chain for a step in the model's `mode`. y is null if nothing came. */
JF_INLINE jf_index jf_place(const jf_design *t, const jf_position *at, jf_index mode,
                            const jf_real *y)
{
    if (!t->hops) return mode;
    const int32_t *hops = t->hops + (at->mode + 1) * t->sensors * 2;
    mode *= t->phases;
    for (jf_index k = 0; k < t->sensors; k++) {
        int arrived = 0;
        for (jf_index i = 0; y && i < t->m; i++)
            arrived |= t->owners[i] == k && jf_within(y[i], JF_HUGE);
        mode += hops[2 * k + arrived];
    }
    return mode;
}

JF_INLINE jf_real jf_sensor_limit(const jf_design *t, const jf_gate *gate, jf_index k, int count)
{
    const jf_real own = t->limits[k * (t->m + 1) + count];
    return own < 0 ? gate->nis_limit * gate->shares[count] : own;
}

/* Whether every sensor passes its gate, by an entry's covariance. Puts their NIS after `e`. */
JF_RARE int jf_sensors_pass(const jf_design *t, const jf_gate *gate, jf_index entry,
                            const uint8_t *used, jf_real *e)
{
    const jf_index m = t->m;
    int all = 1;
    for (jf_index k = 0; k < t->sensors; k++) {
        jf_real nis = 0;
        int count = 0;
        for (jf_index i = 0; i < m; i++) {
            if (!used[i] || t->owners[i] != k) continue;
            const jf_real *row = t->marginals + (entry * m + i) * m;
            jf_real white = 0;
            for (jf_index b = 0; b <= i; b++) white += row[b] * e[b];
            nis += white * white, count++;
        }
        const int passes = nis <= jf_sensor_limit(t, gate, k, count);
        e[m + k] = passes ? nis : -jf_min(nis, JF_OVERFLOW), all &= passes;
    }
    return all;
}

JF_INLINE int jf_in_machine(const jf_design *t, const jf_position *at)
{
    return (uint32_t)at->state < (uint32_t)t->states;
}

JF_INLINE int32_t jf_entry(const jf_design *t, const jf_position *at, jf_index mode)
{
    return (int32_t)(at->state * t->modes + mode);
}

JF_INLINE int32_t jf_stay(const jf_position *at, jf_index mode)
{
    /* Modes change at random, so a mask is quicker than a branch. It also prevents overflow. */
    return (at->stay & (-(int32_t)((int32_t)mode == at->mode) & 0x3fffffff)) + 1;
}

JF_INLINE void jf_advance(const jf_design *t, jf_position *at, jf_index mode, int on_table)
{
    at->stay = jf_stay(at, mode);
    at->entry = on_table ? jf_entry(t, at, mode) : -1;
    if (on_table || jf_in_machine(t, at)) at->state = t->next[jf_entry(t, at, mode)];
    at->mode = (int32_t)mode;
}

/* The flags for what the model does not expect of a step in this mode. */
JF_INLINE unsigned jf_surprises(const jf_design *t, const jf_position *at, jf_index mode,
                                int on_table)
{
    unsigned flags = 0;
    if (!t->allowed[(at->mode + 1) * t->modes + mode] &&
        (at->mode >= 0 || (on_table && at->state < t->trie_states)))
        flags |= JF_IMPOSSIBLE;
    /* As an unsigned number, 0 - 1 is beyond every stay. */
    if ((on_table || jf_in_machine(t, at)) && at->state >= t->trie_states &&
        (uint32_t)jf_stay(at, mode) > (uint32_t)t->outage[mode] - 1u)
        flags |= JF_OUTAGE;
    return flags;
}

/* Turn the last step's x_next into this step's prior, with the input that was applied since. */
JF_INLINE void jf_push(const jf_design *t, jf_index n, jf_index last, const jf_real *u, jf_real *x)
{
    for (jf_index i = 0; i < t->q && last >= 0; i++)
        jf_add(n, x, u[i], t->B + (last * t->q + i) * n);
}

/* The mean of the stack, from the prior x, and the innovation. Returns the count of `used`.
 *
 * Here and below, `n` and `m` repeat the design's, so that a caller can fix them at compile time.
 */
JF_INLINE int jf_compare(const jf_design *t, jf_index n, jf_index m, jf_index mode,
                         const jf_real *x, const jf_real *u, const jf_real *y, jf_real *mean,
                         uint8_t *used, jf_real *e)
{
    const jf_real *stack = t->stack + mode * n * JF_HEIGHT(n, m);
    const jf_real *offsets = t->offsets ? t->offsets + mode * JF_HEIGHT(n, m) : jf_zeros;
    const uint8_t *measured = t->measured + mode * m;
    int count = 0;
    JF_SIZED(n, jf_combine, JF_LANES(2 * n + m), offsets, n, x, stack, JF_HEIGHT(n, m), mean);
    for (jf_index i = 0; t->D && i < t->q; i++)
        jf_add(m, mean + 2 * n, u[i], t->D + (mode * t->q + i) * m);
    for (jf_index i = 0; i < m; i++) {
        const int present = measured[i] && jf_within(y[i], JF_HUGE);
        e[i] = present ? y[i] - mean[2 * n + i] : 0;
        count += used[i] = (uint8_t)present;
    }
    for (jf_index i = 0; t->angles && i < m; i++)
        if (t->angles[i]) e[i] = jf_wrap(e[i]);
    return count;
}

/* One step from the prior, with the gains of the present entry.
 *
 * Returns 0, or JF_MISSING or JF_REJECTED, and then x and x_next are predictions alone.
 */
JF_INLINE unsigned jf_table_update(const jf_design *t, jf_index n, jf_index m, const jf_gate *gate,
                                   const jf_position *at, jf_index mode, const jf_real *prior,
                                   const jf_real *u, const jf_real *y, const jf_result *out)
{
    const jf_real *gains = t->gains + jf_entry(t, at, mode) * m * t->width;
    jf_real mean[JF_MAX_HEIGHT], moved[JF_MAX_HEIGHT], squares = 0;
    uint8_t used[JF_MAX_OUTPUTS];
    const int count = jf_compare(t, n, m, mode, prior, u, y, mean, used, out->e);
    jf_clear(m, mean + 2 * n); /* these rows will be the whitened innovation */
    JF_SIZED(n, jf_combine, JF_LANES(2 * n + m), mean, m, out->e, gains, t->width, moved);
    for (jf_index i = 0; i < m; i++) squares += moved[2 * n + i] * moved[2 * n + i];

    const int passes = t->sensors ? jf_sensors_pass(t, gate, jf_entry(t, at, mode), used, out->e)
                                  : squares <= gate->nis_limit * gate->shares[count];
    const unsigned flags = count < t->counts[mode] ? JF_MISSING : passes ? 0 : JF_REJECTED;
    if (flags) jf_copy(2 * n, moved, mean);
    jf_copy(n, out->x_next, moved);
    jf_copy(n, out->x, moved + n);
    *out->nis = flags == JF_MISSING ? 0 : squares;
    return flags;
}

/* The paper's filter, which never leaves the table. `x` is the prior, and becomes x_next. */
JF_INLINE unsigned jf_table_only_step(const jf_design *t, const jf_gate *gate, jf_position *at,
                                      jf_index mode, jf_real *x, const jf_real *u,
                                      const jf_real *y, const jf_result *out)
{
    unsigned flags = jf_surprises(t, at, mode, 1);
    const int handed_over = at->state >= t->trie_states && at->entry >= 0 &&
                            at->entry < t->trie_states * t->modes;
    if (!t->possible[jf_entry(t, at, mode)] || (handed_over && !t->settled)) flags |= JF_UNSETTLED;
    for (jf_index a = 0; a < t->n; a++) {
        if (!jf_within(x[a], JF_OVERFLOW)) x[a] = t->initial_state[a], flags |= JF_DIFFUSE;
    }
    flags |= jf_table_update(t, t->n, t->m, gate, at, mode, x, u, y, out);
    jf_copy(t->n, x, out->x_next);
    jf_advance(t, at, mode, 1);
    return flags;
}
