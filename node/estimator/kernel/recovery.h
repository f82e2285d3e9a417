/* Mending a prior that has lost track. memory.py and reference/recovery.py explain the numbers. */
#define JF_UNKNOWN ((jf_real)1e10) /* times its usual variance, for a state declared unknown */
#define JF_HEADROOM 16             /* the factor by which a new variance stays below its ceiling */

/* Whether no estimate and no weight has grown past any use. */
JF_INLINE int jf_all_known(jf_index n, const jf_belief *prior, const jf_real *ceiling)
{
    for (jf_index a = 0; a < n; a++) {
        if (!jf_within(prior->x[a], JF_OVERFLOW)) return 0;
        if (!(JF_WEIGHT(n, prior->factor, a) <= ceiling[a])) return 0;
    }
    return 1;
}

/* The most variance that state a may be given. */
JF_INLINE jf_real jf_widest(const jf_design *design, const jf_real *ceiling, jf_index a)
{
    const jf_real below_ceiling = ceiling[a] / JF_HEADROOM;
    return jf_is_extended(design) ? jf_min(below_ceiling, design->widest[a]) : below_ceiling;
}

/* Declare the states unknown whose estimate or variance has grown past any use.
 * This overwrites memory->lower. */
JF_RARE void jf_forget(const jf_design *design, const jf_memory *memory, const jf_belief *prior)
{
    const jf_index n = design->n;
    const jf_index height = JF_PADDED(n);
    jf_real *fresh = memory->lower; /* the factor of the states that are unknown */
    jf_sum kept;                    /* the covariance of the others */
    jf_start_sum(&kept, height, memory->work);
    kept.count = n;
    jf_clear(JF_FACTOR(n), fresh);
    jf_clear(JF_FACTOR(n), kept.columns);

    for (jf_index a = 0; a < n; a++) {
        const jf_real weight = JF_WEIGHT(n, prior->factor, a);
        const jf_real ceiling = memory->ceiling[a];
        kept.d[a] = jf_is_finite(weight) ? weight : 0;
        if (jf_within(prior->x[a], JF_OVERFLOW) && jf_variance(n, prior->factor, a) <= ceiling) {
            jf_column(&kept, a)[a] = 1;
            for (jf_index k = a + 1; k < n; k++)
                jf_column(&kept, k)[a] = prior->factor[k * height + a];
        } else {
            prior->x[a] = design->initial_state[a];
            const jf_real widest = jf_widest(design, memory->ceiling, a);
            JF_WEIGHT(n, fresh, a) = jf_min(JF_UNKNOWN * design->usual[a], widest);
        }
    }
    jf_refactorise(n, &kept, fresh, height, prior->factor);
}

/* After jf_forget, it takes up to n measurements to learn n states, and they must be let in. */
JF_INLINE void jf_open_gate(const jf_design *design, jf_memory *memory)
{
    memory->ungated = (int32_t)design->n;
}

/* jf_forget for the filter's own prior, which then has one covariance in place of two bounds. */
JF_INLINE void jf_start_afresh(const jf_design *design, jf_memory *memory)
{
    const jf_belief prior = {memory->x_next, memory->upper};
    jf_forget(design, memory, &prior);
    jf_open_gate(design, memory);
    memory->footing = JF_EXACT;
}

/* The further factor on state a's variance, or 0 if the forced outputs do not concern it. */
JF_INLINE jf_real jf_widening(const jf_design *design, const uint8_t *forced, jf_index a)
{
    if (!design->sensors) return 1;
    jf_real most = 0;
    for (jf_index i = 0; i < design->m; i++)
        if (forced[i]) most = jf_max(most, design->widening[i * design->n + a]);
    return most;
}

/* Drop the correlations, and scale the variances until each forced innovation is a usual one. */
JF_RARE void jf_widen(const jf_design *design, const jf_linear *linear, const uint8_t *forced,
                      const jf_real *ceiling, jf_real *factor)
{
    const jf_index n = design->n;
    jf_real scale = 1;
    for (jf_index i = 0; i < design->m; i++) {
        if (!forced[i]) continue;
        const jf_real reach = jf_output_reach(n, linear, i, factor);
        const jf_real e = linear->innovation[i];
        if (reach > JF_TINY) scale = jf_max(scale, jf_min(e / reach * e, JF_OVERFLOW));
    }
    for (jf_index a = 0; a < n; a++) {
        const jf_real more = jf_widening(design, forced, a);
        if (!(more > 0)) continue;
        const jf_real variance = jf_variance(n, factor, a); /* which needs no earlier column */
        const jf_real widened = jf_min(scale * variance * more, jf_widest(design, ceiling, a));
        jf_real *column = factor + a * JF_PADDED(n);

        /* An earlier state that is not lost keeps its variance. One that is has 0 here by now. */
        for (jf_index b = 0; b < a; b++)
            JF_WEIGHT(n, factor, b) += column[b] * column[a] * column[b];
        jf_clear(a, column);
        for (jf_index k = a + 1; k < n; k++) factor[k * JF_PADDED(n) + a] = 0;
        column[a] = jf_max(variance, widened);
    }
}
