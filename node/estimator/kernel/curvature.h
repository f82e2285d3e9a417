/* What a tangent leaves out, while the state is so uncertain that the equations bend across it.
 * reference/curvature.py explains the rule and its numbers. */
#define JF_WIDE_PIVOT 10
#define JF_MEAN_SQUARE 3
#define JF_LEAST_BEND ((jf_real)0.25)

/* Whether the prior knew far less of some output than its report has told. */
JF_INLINE int jf_is_wide(const jf_design *design, const jf_linear *linear,
                         const jf_posterior *posterior)
{
    for (jf_index i = 0; i < design->m; i++)
        if (posterior->pivots[i] > JF_WIDE_PIVOT * jf_output_noise(design->n, linear, i)) return 1;
    return 0;
}

/* How far each output leaves the tangent at one sd, summed over the posterior's directions. */
JF_INLINE void jf_bends(const jf_design *design, const jf_memory *memory, const jf_linear *first,
                        const jf_linear *tangent, const jf_posterior *posterior, jf_real *bends)
{
    const jf_index n = design->n;
    const jf_index program = jf_measurement_program(design, first->mode);
    jf_real x[JF_MAX_STATES];
    jf_real at_result[JF_MAX_OUTPUTS];
    for (jf_index a = 0; a < n; a++) x[a] = first->mean[n + a] + posterior->shift[n + a];
    jf_evaluate(design, memory, program, x, at_result, NULL);
    for (jf_index i = 0; i < design->m; i++) bends[i] = 0;

    for (jf_index k = 0; k < posterior->sum.count; k++) {
        const jf_real sd = jf_root(posterior->sum.d[k]);
        jf_real shift[JF_MAX_STATES];
        jf_real moved[JF_MAX_STATES];
        jf_real aside[JF_MAX_OUTPUTS];
        jf_real on_line[JF_MAX_OUTPUTS];
        for (jf_index a = 0; a < n; a++) {
            shift[a] = sd * jf_column(&posterior->sum, k)[n + a];
            moved[a] = x[a] + shift[a];
        }
        jf_evaluate(design, memory, program, moved, aside, NULL);
        for (jf_index i = 0; i < design->m; i++) {
            on_line[i] = at_result[i] + jf_output_shift(n, tangent, i, shift);
            const jf_real miss = jf_output_apart(design, aside, on_line, i);
            if (jf_is_present(miss)) bends[i] += jf_max(miss, -miss);
        }
    }
}

/* For each output, the sd of its noise over that of its noise and its bend together. `first` is the
 * linearisation at the prior, and `tangent` that at the result. Returns whether any is below 1. */
JF_RARE int jf_trust(const jf_design *design, const jf_memory *memory, const jf_linear *first,
                     const jf_linear *tangent, const uint8_t *used, const jf_posterior *posterior,
                     jf_real *trust)
{
    jf_real bends[JF_MAX_OUTPUTS];
    int any = 0;
    jf_bends(design, memory, first, tangent, posterior, bends);
    for (jf_index i = 0; i < design->m; i++) {
        const jf_real noise = jf_output_noise(design->n, first, i);
        trust[i] = 1;
        if (!used[i] || !(noise > 0)) continue;
        const jf_real added = jf_min(JF_MEAN_SQUARE * bends[i] / noise * bends[i], JF_OVERFLOW);
        if (!(added > JF_LEAST_BEND)) continue;
        trust[i] = 1 / jf_root(1 + added);
        any = 1;
    }
    return any;
}

/* Scale down the rows of C in a tangent's stack, and its innovation. */
JF_INLINE void jf_discount(const jf_design *design, const uint8_t *used, const jf_real *trust,
                           jf_real *stack, jf_linear *tangent)
{
    const jf_index n = design->n;
    for (jf_index i = 0; i < design->m; i++) {
        if (!used[i]) continue;
        for (jf_index a = 0; a < n; a++) stack[a * tangent->height + 2 * n + i] *= trust[i];
        tangent->innovation[i] *= trust[i];
    }
}
