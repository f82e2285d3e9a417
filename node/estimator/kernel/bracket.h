/* What is carried from step to step, and the rule for leaving the table and returning.
 *
 * bracket.py explains it. Between steps, two bounds hold the covariance of x_next:
 * lower <= the Kalman filter's <= the real one <= upper.
 */
#define JF_STAY ((jf_real)2.0)  /* upper / lower, beyond which the table is left */
#define JF_JOIN ((jf_real)1.3)  /* and within which it is entered */

enum {
    JF_ON_TABLE, /* the bounds are `low` and `high` times what the last entry handed on */
    JF_EXACT,    /* both are the factor `upper` */
    JF_BRACKETED, /* they are the factors `lower` and `upper` */
    JF_BANKED    /* there is a filter for each mode, as bank.h has them */
};

typedef struct {
    jf_position at;
    int32_t footing;
    int32_t ungated; /* measurements to accept whatever the gate says, after losing track */
    int32_t refused; /* measurements in a row that the gate has rejected */
    jf_real low, high;
    jf_real *x_next, *u;
    jf_real *ceiling; /* (n) the variances beyond which a state is declared unknown */
    jf_real *upper, *lower;
    jf_real *work; /* JF_WORK numbers, which mean nothing between steps */
    int32_t *sensed; /* for each sensor, as sensors.h says */
} jf_memory;

/* Whether no estimate and no weight has grown past any use. */
JF_INLINE int jf_all_known(jf_index n, const jf_real *x, const jf_real *factor,
                           const jf_real *ceiling)
{
    for (jf_index a = 0; a < n; a++) {
        if (!jf_within(x[a], JF_OVERFLOW) || !(factor[a * JF_PADDED(n) + a] <= ceiling[a]))
            return 0;
    }
    return 1;
}

/* Whether the table, which served the last step, may serve this one. Carries the bounds over. */
JF_INLINE int jf_stays(const jf_design *t, const jf_position *at, jf_index mode, jf_real *low,
                       jf_real *high)
{
    const jf_index steady = at->entry - t->trie_states * t->modes;
    if ((uint32_t)at->state < (uint32_t)t->trie_states) return t->possible[jf_entry(t, at, mode)];
    if (steady < 0) return 0; /* the end of the trie has no edges, so it must join afresh */
    const jf_real *edge = t->edges + (steady * t->modes + mode) * 2;
    *low = jf_min(*low * edge[0], 1);
    *high = jf_max(*high * edge[1], 1);
    return *high <= JF_STAY * *low;
}

/* From bounds on an entry's Z to bounds on what it hands on: the step forgets some of the past. */
JF_INLINE void jf_fade(const jf_design *t, const jf_position *at, jf_real *low, jf_real *high)
{
    const jf_index steady = at->entry - t->trie_states * t->modes;
    if (steady < 0) return;
    const jf_real *kept = t->fading + steady * 2;
    *low = (1 - kept[0]) + kept[0] * *low;
    *high = (1 - kept[1]) + kept[1] * *high;
}

/* Turn the bounds into factors. Before the first step, `upper` holds the prior already. */
JF_RARE void jf_leave(const jf_design *t, jf_memory *s)
{
    const jf_index n = t->n;
    if (s->at.entry >= 0) jf_copy(JF_FACTOR(n), s->upper, t->handed + s->at.entry * JF_FACTOR(n));
    jf_copy(JF_FACTOR(n), s->lower, s->upper);
    for (jf_index a = 0; a < n; a++) {
        s->lower[a * JF_PADDED(n) + a] *= s->low;
        s->upper[a * JF_PADDED(n) + a] *= s->high;
    }
    s->footing = s->low < s->high ? JF_BRACKETED : JF_EXACT;
}

/* Widen `low` and `high` until the factor's covariance lies between those multiples of Z. */
JF_RARE void jf_enclose(jf_index n, const jf_real *whitener, const jf_real *factor, jf_real *work,
                        jf_real *low, jf_real *high)
{
    jf_real d[JF_MAX_STATES], radius[JF_MAX_STATES];
    jf_sum sum = {n, JF_PADDED(n), work, d};
    jf_transform(n, n, whitener, factor, &sum);
    jf_clear(n, radius);
    for (jf_index a = 0; a < n; a++) { /* Gershgorin's circles */
        for (jf_index b = a + 1; b < n; b++) {
            const jf_real moment = jf_moment(&sum, a, b), size = jf_max(-moment, moment);
            radius[a] += size, radius[b] += size;
        }
        const jf_real centre = jf_moment(&sum, a, a) + whitener[JF_FACTOR(n) + a];
        *low = jf_min(*low, centre - radius[a]);
        *high = jf_max(*high, centre + radius[a]);
    }
}

/* Whether the bounds are close enough to the present entry's Z for the table to take over. */
JF_INLINE int jf_joins(const jf_design *t, jf_index n, const jf_memory *s, jf_index mode,
                       jf_real *low, jf_real *high)
{
    const jf_index entry = jf_entry(t, &s->at, mode);
    if (!t->whiteners || s->at.state < t->trie_states || s->at.mode < 0 || !t->possible[entry])
        return 0;
    const jf_index steady = entry - t->trie_states * t->modes;
    const jf_real *whitener = t->whiteners + steady * (JF_FACTOR(n) + n);
    const jf_real *lower = s->footing == JF_BRACKETED ? s->lower : s->upper;
    *low = *high = 1;
    for (jf_index a = 0; a < n; a++) { /* the weights alone rule out most steps */
        const jf_index at = a * JF_PADDED(n) + a;
        *low = jf_min(*low, whitener[at] * lower[at] * whitener[at] + whitener[JF_FACTOR(n) + a]);
        *high = jf_max(*high, whitener[at] * s->upper[at] * whitener[at]);
    }
    for (int both = 0; both <= (lower != s->upper) && *high <= JF_JOIN * *low; both++)
        jf_enclose(n, whitener, both ? lower : s->upper, s->work, low, high);
    return *high <= JF_JOIN * *low && jf_all_known(n, s->x_next, s->upper, s->ceiling);
}
