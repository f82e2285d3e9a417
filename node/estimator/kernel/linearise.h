/* The first stage: the model about the prior, and the measurement against it.
 *
 *     [x_next; x; y] = mean + [A; I; C] (x - prior) + [w; 0; v]
 *
 * The later stages know the model's equations only through this record.
 */
typedef struct {
    jf_index mode;                    /* of the chain */
    jf_index height;                  /* of the columns of the next three */
    const jf_real *stack;             /* n columns: [A; I; C] */
    const jf_real *process_noise;     /* n columns: the factor of w, given v */
    const jf_real *measurement_noise; /* m columns: the rest of the factor of [w; 0; v] */
    int coupled;                      /* whether any output's noise is correlated with another */
    const jf_real *sd;                /* the report's own, or null */
    const jf_real *y;                 /* (m) */

    jf_real mean[JF_MAX_HEIGHT];
    jf_real *innovation;             /* (m) with 0 for the outputs that are not present */
    uint8_t present[JF_MAX_OUTPUTS]; /* those that the mode measures, and that are numbers */
    int count;                       /* of them */
} jf_linear;

/* x += B u, which turns the x_next of a step in mode `last` into the next step's prior. */
JF_INLINE void jf_push(const jf_design *design, jf_index last, const jf_real *u, jf_real *x)
{
    if (last < 0) return;
    for (jf_index i = 0; i < design->q; i++)
        jf_add(design->n, x, u[i], design->B + (last * design->q + i) * design->n);
}

/* jf_begin_step for an exported table alone, which keeps only the latest input and x. */
JF_INLINE void jf_take_inputs(const jf_design *design, jf_index last, const jf_real *u_prev,
                              const jf_real *u, jf_real *held, jf_real *x)
{
    if (u_prev) jf_copy(design->q, held, u_prev);
    jf_push(design, last, held, x);
    if (u) jf_copy(design->q, held, u);
}

/* The mean, and the measurement against it. That is all that a step on the table needs. */
JF_INLINE void jf_compare(const jf_design *design, jf_index mode, const jf_real *prior,
                          const jf_real *u, const jf_real *y, jf_real *innovation,
                          jf_linear *linear)
{
    const jf_index n = design->n;
    const jf_index m = design->m;
    const jf_index height = JF_HEIGHT(n, m);
    const jf_real *stack = design->stack + mode * n * height;
    const jf_real *offsets = design->offsets ? design->offsets + mode * height : jf_zeros;
    jf_real *expected = linear->mean + 2 * n;

    JF_SIZED(n, jf_combine, JF_LANES(2 * n + m), offsets, n, prior, stack, height, linear->mean);
    for (jf_index i = 0; design->D && i < design->q; i++)
        jf_add(m, expected, u[i], design->D + (mode * design->q + i) * m);

    int count = 0;
    for (jf_index i = 0; i < m; i++) {
        const int present = design->measured[mode * m + i] && jf_is_present(y[i]);
        innovation[i] = present ? y[i] - expected[i] : 0;
        linear->present[i] = (uint8_t)present;
        count += present;
    }
    for (jf_index i = 0; design->angles && i < m; i++)
        if (design->angles[i]) innovation[i] = jf_wrap(innovation[i]);
    linear->innovation = innovation;
    linear->count = count;
}

/* The matrices that move a covariance. */
JF_INLINE void jf_matrices(const jf_design *design, jf_index mode, const jf_real *sd,
                           jf_linear *linear)
{
    const jf_index n = design->n;
    const jf_index height = JF_HEIGHT(n, design->m);
    linear->mode = mode;
    linear->height = height;
    linear->stack = design->stack + mode * n * height;
    linear->process_noise = design->noise + mode * (n + design->m) * height;
    linear->measurement_noise = linear->process_noise + n * height;
    linear->coupled = design->coupled[mode];
    linear->sd = sd;
}

/* The whole stage for an affine measurement. The innovation goes to the array that is given. */
JF_INLINE void jf_linearise(const jf_design *design, jf_index mode, const jf_real *prior,
                            const jf_real *u, const jf_measurement *measurement,
                            jf_real *innovation, jf_linear *linear)
{
    jf_compare(design, mode, prior, u, measurement->y, innovation, linear);
    jf_matrices(design, mode, measurement->sd, linear);
    linear->y = measurement->y;
}

/* Whether any output that the mode measures is not a number. */
JF_INLINE int jf_lacks_outputs(const jf_design *design, jf_index mode, const jf_linear *linear)
{
    return linear->count < design->output_counts[mode];
}

/* Row i of C, times a shift of the state. */
JF_INLINE jf_real jf_output_shift(jf_index n, const jf_linear *linear, jf_index i,
                                  const jf_real *shift)
{
    jf_real total = 0;
    for (jf_index a = 0; a < n; a++)
        total += linear->stack[a * linear->height + 2 * n + i] * shift[a];
    return total;
}

/* The variance of output i's noise, beyond what it shares with the outputs after it. */
JF_INLINE jf_real jf_output_noise(jf_index n, const jf_linear *linear, jf_index i)
{
    if (linear->sd && jf_is_deviation(linear->sd[i])) return linear->sd[i] * linear->sd[i];
    return linear->measurement_noise[i * linear->height + 2 * n + i];
}

/* The variance that output i would have from the state, were the states independent. */
JF_INLINE jf_real jf_output_reach(jf_index n, const jf_linear *linear, jf_index i,
                                  const jf_real *factor)
{
    return jf_reach(n, linear->stack + 2 * n + i, linear->height, factor);
}
