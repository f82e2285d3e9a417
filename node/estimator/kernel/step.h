/* Any step: on the table while its covariance can be believed, and else exact.
 *
 * stepper.py is the same in numpy.
 */
#define JF_UNKNOWN ((jf_real)1e10) /* times its usual variance, for a state declared unknown */

/* Declare the states unknown whose estimate or variance has grown past any use. */
JF_RARE void jf_forget(const jf_design *t, jf_memory *s)
{
    const jf_index n = t->n, height = JF_PADDED(n);
    jf_real d[JF_MAX_STATES], *fresh = s->lower;
    jf_sum sum = {n, height, s->work, d};
    jf_clear(JF_FACTOR(n), fresh);
    jf_clear(JF_FACTOR(n), sum.columns);
    for (jf_index a = 0; a < n; a++) {
        const jf_real weight = s->upper[a * height + a];
        d[a] = weight - weight == 0 ? weight : 0; /* unless it has overflowed */
        if (jf_within(s->x_next[a], JF_OVERFLOW) && jf_variance(n, s->upper, a) <= s->ceiling[a]) {
            for (jf_index k = a; k < n; k++)
                sum.columns[k * height + a] = k == a ? 1 : s->upper[k * height + a];
        } else {
            s->x_next[a] = t->initial_state[a];
            fresh[a * height + a] = jf_min(JF_UNKNOWN * t->usual[a], s->ceiling[a] / 16);
        }
    }
    jf_factorise(n, &sum, fresh, height, s->upper);
    s->footing = JF_EXACT, s->ungated = (int32_t)n;
}

/* Drop the correlations, and scale the variances until each innovation is a usual one. */
JF_RARE void jf_widen(const jf_design *t, jf_memory *s, jf_index mode, const jf_real *e)
{
    const jf_index n = t->n;
    jf_real scale = 1;
    for (jf_index i = 0; i < t->m; i++) {
        const jf_real reach = jf_reach(t, mode, i, s->upper);
        if (reach > JF_TINY) scale = jf_max(scale, jf_min(e[i] / reach * e[i], JF_OVERFLOW));
    }
    for (jf_index a = 0; a < n; a++) { /* a variance needs only its own and later columns */
        const jf_real variance = jf_variance(n, s->upper, a);
        jf_real *column = s->upper + a * JF_PADDED(n);
        jf_clear(a, column);
        column[a] = jf_max(variance, jf_min(scale * variance, s->ceiling[a] / 16));
    }
    s->footing = JF_EXACT;
}

/* The gate's verdict on `count` outputs: 0, or a flag. It clears `used` if it rejects them. */
JF_INLINE unsigned jf_judge(jf_index m, const jf_gate *gate, jf_memory *s, int count, jf_real nis,
                            JF_PLAIN uint8_t *used)
{
    if (!count) return 0;
    if (s->ungated || nis <= gate->nis_limit * gate->shares[count]) {
        s->refused = 0, s->ungated -= s->ungated > 0;
        return 0;
    }
    if (gate->patience && s->refused >= gate->patience) {
        s->refused = 0;
        return JF_REACQUIRED;
    }
    for (jf_index i = 0; i < m; i++) used[i] = 0;
    s->refused += s->refused < gate->patience;
    return JF_REJECTED;
}

/* The Kalman filter's step from the prior in s->x_next, behind the gate. */
JF_RARE unsigned jf_exact_step(const jf_design *t, const jf_gate *gate, jf_memory *s,
                               jf_index mode, const jf_real *y, const jf_real *sd,
                               const jf_result *out)
{
    const jf_index n = t->n, m = t->m;
    jf_real mean[JF_MAX_HEIGHT], *shift = s->work;
    jf_real d[JF_MAX_COLUMNS], pivots[JF_MAX_OUTPUTS], spare[JF_MAX_OUTPUTS];
    jf_sum sum = {n, JF_HEIGHT(n, m), s->work + JF_HEIGHT(n, m), d};
    uint8_t used[JF_MAX_OUTPUTS];
    unsigned flags = 0;

    if (!jf_all_known(n, s->x_next, s->upper, s->ceiling)) jf_forget(t, s), flags |= JF_DIFFUSE;
    const int count = jf_compare(t, n, m, mode, s->x_next, s->u, y, mean, used, out->e);
    if (t->sensors) {
        jf_clear(m, spare);
        flags |= jf_screen(t, s, mode, sd, used, out->e, spare);
        flags |= jf_judge_sensors(t, gate, s, used, out->e, pivots);
        if (flags & JF_REACQUIRED) jf_widen(t, s, mode, pivots);
    } else if (count < t->counts[mode]) {
        flags |= JF_MISSING;
    }

    /* One pass for each bound, and one more if the gate objects to the first. */
    int judged = 0;
    for (jf_real *factor = s->upper; factor;) {
        const jf_real nis = jf_measure(t, n, m, mode, t->coupled[mode], factor, used, out->e, sd,
                                       &sum, shift, judged ? spare : pivots);
        if (!judged++) {
            *out->nis = nis;
            if (!t->sensors) {
                flags |= jf_judge(m, gate, s, count, nis, used);
                if (flags & JF_REACQUIRED) jf_widen(t, s, mode, out->e);
                if (flags & (JF_REJECTED | JF_REACQUIRED)) continue;
            } else if (flags & JF_REJECTED) {
                jf_mark_rejected(t, spare, out, pivots);
            }
        }
        if (factor == s->upper) jf_report(n, m, &sum, mean, shift, pivots, out);
        jf_predict(t, n, m, mode, &sum, factor);
        factor = factor == s->upper && s->footing == JF_BRACKETED ? s->lower : NULL;
    }
    return flags;
}

/* Take up the inputs of a step, each of which may be null. s->x_next becomes the step's prior. */
JF_INLINE void jf_take_inputs(const jf_design *t, jf_index last, const jf_real *u_prev,
                              const jf_real *u, jf_real *held, jf_real *x_next)
{
    if (u_prev) jf_copy(t->q, held, u_prev);
    jf_push(t, t->n, last, held, x_next);
    if (u) jf_copy(t->q, held, u);
}

/* One step, after jf_take_inputs. Returns its flags. It was exact if s->at.entry is then -1.
 *
 * `mode` is one that jf_place gives. `sd` may be null, and a negative or absent one changes nothing.
 */
JF_RARE unsigned jf_step(const jf_design *t, const jf_gate *gate, jf_memory *s, jf_index mode,
                         const jf_real *y, const jf_real *sd, const jf_result *out)
{
    const jf_index n = t->n, m = t->m;
    const int in_machine = jf_in_machine(t, &s->at), was_on = s->footing == JF_ON_TABLE;
    unsigned flags = jf_surprises(t, &s->at, mode, was_on && in_machine);
    int usual = !flags && in_machine && !s->ungated;
    for (jf_index i = 0; sd && i < m; i++) usual &= !(sd[i] >= 0 && sd[i] <= JF_HUGE);
    jf_age(t, s, 1);
    jf_real low = s->low, high = s->high;
    int on_table = usual && was_on && jf_stays(t, &s->at, mode, &low, &high);
    if (!on_table) {
        if (was_on) jf_leave(t, s);
        on_table = usual && jf_joins(t, n, s, mode, &low, &high);
    }
    on_table = on_table && !jf_table_update(t, n, m, gate, &s->at, mode, s->x_next, s->u, y, out);
    if (on_table) {
        s->footing = JF_ON_TABLE, s->low = low, s->high = high;
        if (t->counts[mode]) s->refused = 0;
        if (t->sensors) jf_accept(t, s, t->measured + mode * m);
    } else {
        if (s->footing == JF_ON_TABLE) jf_leave(t, s);
        flags |= jf_exact_step(t, gate, s, mode, y, sd, out);
    }
    jf_copy(n, s->x_next, out->x_next);
    jf_advance(t, &s->at, mode, on_table);
    jf_fade(t, &s->at, &s->low, &s->high);
    return flags;
}

/* After a gap, the machine starts again at its steady part. */
JF_INLINE void jf_skipped(const jf_design *t, jf_position *at, jf_index mode)
{
    at->state = t->trie_states < t->states ? t->trie_states : -1;
    at->entry = -1, at->mode = (int32_t)mode, at->stay = 0;
}

/* Predict over many steps in one mode, by repeated squaring. What overflows becomes unknown.
 *
 * `spare` has room for three factors.
 */
JF_INLINE void jf_skip(const jf_design *t, jf_memory *s, jf_index mode, uint64_t steps,
                       jf_real *spare)
{
    const jf_index n = t->n, m = t->m, height = JF_PADDED(n);
    jf_real *A = spare, *Q = A + JF_FACTOR(n), *square = Q + JF_FACTOR(n);
    jf_real drive[JF_MAX_STATES], moved[JF_MAX_STATES], input[JF_MAX_STATES];
    jf_real d[JF_MAX_COLUMNS], pivots[JF_MAX_OUTPUTS];
    jf_sum sum = {n, JF_HEIGHT(n, m), s->work + JF_HEIGHT(n, m), d};

    mode = jf_place(t, &s->at, mode, NULL);
    jf_age(t, s, steps);
    if (s->footing == JF_ON_TABLE) jf_leave(t, s);
    jf_clear(3 * JF_FACTOR(n), spare);
    for (jf_index b = 0; b < n; b++)
        jf_copy(n, A + b * height, t->stack + (mode * n + b) * sum.height);
    jf_measure(t, n, m, mode, 1, Q, NULL, NULL, NULL, &sum, s->work, pivots);
    jf_predict(t, n, m, mode, &sum, Q); /* a blind step from a covariance of 0 */
    jf_clear(n, input);
    jf_push(t, n, mode, s->u, input);
    jf_copy(n, drive, input);
    if (t->offsets) jf_add(n, drive, 1, t->offsets + mode * sum.height);
    jf_push(t, n, s->at.mode, s->u, s->x_next);

    for (; steps; steps >>= 1) {
        if (steps & 1) {
            jf_copy(n, moved, drive);
            for (jf_index b = 0; b < n; b++) jf_add(n, moved, s->x_next[b], A + b * height);
            jf_copy(n, s->x_next, moved);
            jf_propagate(n, A, Q, s->upper, s->work);
            if (s->footing == JF_BRACKETED) jf_propagate(n, A, Q, s->lower, s->work);
        }
        jf_copy(n, moved, drive);
        for (jf_index b = 0; b < n; b++) jf_add(n, drive, moved[b], A + b * height);
        jf_propagate(n, A, Q, Q, s->work);
        jf_clear(JF_FACTOR(n), square);
        for (jf_index k = 0; k < n; k++)
            for (jf_index b = 0; b < n; b++)
                jf_add(n, square + k * height, A[k * height + b], A + b * height);
        jf_copy(JF_FACTOR(n), A, square);
    }
    jf_add(n, s->x_next, -1, input); /* x_next stands before the last input */
    jf_skipped(t, &s->at, mode);
}
