/* Gating each sensor apart, in an exact step. sensing.py explains the rule. */
#define JF_TRUSTED_STEPS 1000 /* for which a sensor that was accepted counts as alive, at least */

/* For each sensor, jf_memory has these three counts. */
enum { JF_REFUSED, JF_AGE, JF_INTERVAL, JF_SENSED };

JF_INLINE void jf_age(const jf_design *t, jf_memory *s, uint64_t steps)
{
    for (jf_index k = 0; k < t->sensors; k++) {
        int32_t *age = s->sensed + k * JF_SENSED + JF_AGE;
        const uint64_t sum = (uint32_t)*age + steps;
        *age = (int32_t)(sum < 0x3fffffff ? sum : 0x3fffffff);
    }
}

/* Note that the sensors of these outputs were believed. */
JF_INLINE void jf_accept(const jf_design *t, jf_memory *s, const uint8_t *used)
{
    for (jf_index i = 0; i < t->m; i++) {
        int32_t *own = s->sensed + t->owners[i] * JF_SENSED;
        if (used[i] && own[JF_AGE]) own[JF_INTERVAL] = own[JF_AGE], own[JF_AGE] = 0;
        if (used[i]) own[JF_REFUSED] = 0;
    }
}

/* Whether a sensor that has just failed its gate has waited long enough to be believed. */
JF_INLINE int jf_out_of_patience(const jf_design *t, const jf_gate *gate, const jf_memory *s,
                                 jf_index sensor)
{
    const int32_t own = t->patiences[sensor], patience = own < 0 ? gate->patience : own;
    if (!patience || s->sensed[sensor * JF_SENSED + JF_REFUSED] < patience) return 0;
    for (jf_index k = 0; own < 0 && k < t->sensors; k++) {
        const int32_t *other = s->sensed + k * JF_SENSED;
        const int alive = other[JF_AGE] <= JF_TRUSTED_STEPS || other[JF_AGE] / 8 <= other[JF_INTERVAL];
        if (k != sensor && alive && other[JF_REFUSED] < 3) return 0;
    }
    return 1;
}

/* Test each sensor against the prior alone, so that one that is wrong cannot condemn another.
 *
 * `e` gets each sensor's NIS, and `pivots` those of its own update. Returns JF_MISSING or 0.
 */
JF_RARE unsigned jf_screen(const jf_design *t, jf_memory *s, jf_index mode, const jf_real *sd,
                           const uint8_t *used, jf_real *e, JF_PLAIN jf_real *pivots)
{
    const jf_index n = t->n, m = t->m;
    jf_real d[JF_MAX_COLUMNS], own_pivots[JF_MAX_OUTPUTS];
    jf_sum sum = {n, JF_HEIGHT(n, m), s->work + JF_HEIGHT(n, m), d};
    uint8_t mine[JF_MAX_OUTPUTS];
    unsigned flags = 0;
    for (jf_index k = 0; k < t->sensors; k++) {
        int count = 0, expected = 0;
        for (jf_index i = 0; i < m; i++) {
            count += mine[i] = used[i] && t->owners[i] == k;
            expected += t->measured[mode * m + i] && t->owners[i] == k;
        }
        e[m + k] = 0;
        if (!count) continue;
        e[m + k] = jf_measure(t, n, m, mode, t->coupled[mode], s->upper, mine, e, sd, &sum, s->work,
                              own_pivots);
        for (jf_index i = 0; i < m; i++)
            if (mine[i]) pivots[i] = own_pivots[i];
        if (count < expected) flags |= JF_MISSING;
    }
    return flags;
}

/* The gates' verdicts on the NIS in `e`, which are made negative for the sensors that are rejected.
 *
 * Takes those out of `used`. `forced` gets the innovations of the sensors that are out of patience.
 */
JF_RARE unsigned jf_judge_sensors(const jf_design *t, const jf_gate *gate, jf_memory *s,
                                  JF_PLAIN uint8_t *used, jf_real *e, JF_PLAIN jf_real *forced)
{
    const jf_index m = t->m;
    uint8_t mine[JF_MAX_OUTPUTS];
    unsigned flags = 0;
    int any = 0;
    for (jf_index k = 0; k < t->sensors; k++) {
        int count = 0;
        for (jf_index i = 0; i < m; i++) count += mine[i] = used[i] && t->owners[i] == k;
        if (!count) continue;
        const int passes = s->ungated || e[m + k] <= jf_sensor_limit(t, gate, k, count);
        if (passes) jf_accept(t, s, mine);
        e[m + k] = passes ? e[m + k] : -jf_min(e[m + k], JF_OVERFLOW), any = 1;
    }
    s->ungated -= any && s->ungated > 0;
    for (jf_index i = 0; i < m; i++) forced[i] = 0;
    for (jf_index k = 0; k < t->sensors; k++) {
        if (!(e[m + k] < 0)) continue;
        const int believed = jf_out_of_patience(t, gate, s, k);
        int32_t *refused = s->sensed + k * JF_SENSED + JF_REFUSED;
        *refused += *refused < 0x7fffffff;
        flags |= believed ? JF_REACQUIRED : JF_REJECTED;
        for (jf_index i = 0; i < m; i++) {
            mine[i] = used[i] && t->owners[i] == k;
            if (mine[i]) forced[i] = believed ? e[i] : 0, used[i] = (uint8_t)believed;
        }
        if (believed) jf_accept(t, s, mine), e[m + k] = -e[m + k];
    }
    return flags;
}

/* After the update: a rejected output's pivot is negative, unless nothing at all was used. */
JF_RARE void jf_mark_rejected(const jf_design *t, const jf_real *alone, const jf_result *out,
                              JF_PLAIN jf_real *pivots)
{
    int any = 0;
    for (jf_index i = 0; i < t->m; i++) any |= pivots[i] > 0;
    for (jf_index i = 0; i < t->m; i++)
        if (!(pivots[i] > 0) && alone[i] > 0) pivots[i] = any ? -alone[i] : alone[i];
    for (jf_index k = 0; !any && k < t->sensors; k++) *out->nis -= out->e[t->m + k];
}
