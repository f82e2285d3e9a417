/* A step with the gains of a table's entry. It updates no covariance, and nothing here divides. */

/* Score each of the listed sensors, by the entry's covariance. */
JF_INLINE void jf_score_by_entry(const jf_design *design, jf_index entry, const jf_linear *linear,
                                 jf_score *scores)
{
    const jf_index m = design->m;
    for (jf_index sensor = 0; sensor < design->sensors; sensor++) {
        jf_score *score = scores + sensor;
        score->nis = 0;
        score->outputs = 0;
        for (jf_index i = 0; i < m; i++) {
            if (!linear->present[i] || design->owners[i] != sensor) continue;
            const jf_real *whitener = design->marginals + (entry * m + i) * m;
            jf_real white = 0;
            for (jf_index b = 0; b <= i; b++) white += whitener[b] * linear->innovation[b];
            score->nis += white * white;
            score->outputs++;
        }
    }
}

/* The innovation, with each angle wrapped against the mean that the outputs before it leave.
 *
 * Row i of the whitener gives that difference, times the row's own element i.
 */
JF_INLINE void jf_wrap_in_turn(const jf_design *design, const jf_real *gains,
                               const jf_real *innovation, jf_real *wrapped)
{
    const jf_real *whitener = gains + 2 * design->n;
    const jf_real pi = (jf_real)3.141592653589793;
    for (jf_index i = 0; i < design->m; i++) {
        wrapped[i] = innovation[i];
        if (!design->angles[i]) continue;
        jf_real white = 0;
        for (jf_index b = 0; b <= i; b++)
            white += whitener[b * design->gain_height + i] * wrapped[b];
        const jf_real half_turn = pi * whitener[i * design->gain_height + i];
        if (white > half_turn) wrapped[i] -= 2 * pi;
        if (white < -half_turn) wrapped[i] += 2 * pi;
    }
}

/* The stages in one, with the entry's gains M and K:
 *
 *     [x_next; x] = [A; I] prior + [M; K] innovation
 *
 * Returns 0, or JF_MISSING or JF_REJECTED, and then x and x_next are predictions alone. It writes
 * only the result and the scores.
 */
JF_INLINE unsigned jf_table_update(const jf_design *design, const jf_gate *gate, jf_index entry,
                                   jf_index mode, const jf_real *prior, const jf_real *u,
                                   const jf_real *y, jf_score *scores, const jf_result *result)
{
    const jf_index n = design->n;
    const jf_index m = design->m;
    jf_linear linear;
    jf_compare(design, mode, prior, u, y, result->innovation, &linear);

    /* The gains' last rows whiten the innovation, so one product gives the NIS as well. */
    const jf_real *gains = design->gains + entry * m * design->gain_height;
    const jf_real *innovation = linear.innovation;
    jf_real wrapped[JF_MAX_OUTPUTS];
    if (jf_angles_part(design, innovation)) {
        jf_wrap_in_turn(design, gains, innovation, wrapped);
        innovation = wrapped;
    }
    jf_real updated[JF_MAX_HEIGHT];
    /* With the padding, since a processor stalls on a vector of which only a part was stored. */
    jf_clear(JF_LANES(2 * n + m) * JF_LANE - 2 * n, linear.mean + 2 * n);
    JF_SIZED(n, jf_combine, JF_LANES(2 * n + m), linear.mean, m, innovation, gains,
             design->gain_height, updated);
    const jf_real *white = updated + 2 * n;
    jf_real nis = 0;
    for (jf_index i = 0; i < m; i++) nis += white[i] * white[i];

    if (design->sensors) {
        jf_score_by_entry(design, entry, &linear, scores);
    } else {
        scores[0].nis = nis;
        scores[0].outputs = linear.count;
    }
    unsigned flags = jf_screen(design, gate, scores) ? JF_REJECTED : 0;
    if (jf_lacks_outputs(design, mode, &linear)) {
        flags = JF_MISSING;
        nis = 0;
    }

    if (flags) jf_copy(2 * n, updated, linear.mean);
    jf_copy(n, result->x_next, updated);
    jf_copy(n, result->x, updated + n);
    jf_wrap_states(design, result->x_next);
    jf_wrap_states(design, result->x);
    *result->nis = nis;
    jf_report_scores(design, scores, result);
    return flags;
}

/* Whether the table alone has a reason to doubt its covariance, for a step in this mode. */
JF_INLINE int jf_is_unsettled(const jf_design *design, const jf_position *position, jf_index mode)
{
    const int was_in_trie = position->entry >= 0 && jf_steady_entry(design, position->entry) < 0;
    const int leaves_trie = was_in_trie && !jf_in_trie(design, position);
    return (leaves_trie && !design->settled) || !design->possible[jf_entry(design, position, mode)];
}

/* The paper's filter, which never leaves the table. `x` is the prior, and becomes x_next. */
JF_INLINE unsigned jf_table_only_step(const jf_design *design, const jf_gate *gate,
                                      jf_position *position, jf_index mode, jf_real *x,
                                      const jf_real *u, const jf_real *y, const jf_result *result)
{
    unsigned flags = jf_surprises(design, position, mode, 1);
    if (jf_is_unsettled(design, position, mode)) flags |= JF_UNSETTLED;
    for (jf_index a = 0; a < design->n; a++) {
        if (jf_within(x[a], JF_OVERFLOW)) continue;
        x[a] = design->initial_state[a];
        flags |= JF_DIFFUSE;
    }
    jf_score scores[JF_MAX_SENSORS];
    const jf_index entry = jf_entry(design, position, mode);
    flags |= jf_table_update(design, gate, entry, mode, x, u, y, scores, result);
    jf_copy(design->n, x, result->x_next);
    jf_advance(design, position, mode, 1);
    return flags;
}
