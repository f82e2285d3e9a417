/* The last stage: from the posterior to x_next and the factor of its covariance.
 *
 * The update has carried the rows of x_next along, so the motion is already in them.
 */

/* This uses up the posterior's sum. */
JF_INLINE void jf_predict_factor(const jf_design *design, const jf_linear *linear,
                                 jf_posterior *posterior, jf_real *factor)
{
    const jf_index n = design->n;
    const jf_sum *sum = &posterior->sum;
    /* A motion of equations comes later, so these rows are a factor still, and gain no noise. */
    if (jf_moves_by_equations(design) && sum->count == n) {
        for (jf_index k = 0; k < n; k++) {
            jf_copy(k, factor + k * JF_PADDED(n), jf_column(sum, k));
            JF_WEIGHT(n, factor, k) = sum->d[k];
        }
        return;
    }
    jf_refactorise(n, &posterior->sum, linear->process_noise, linear->height, factor);
}

JF_INLINE void jf_predict(const jf_design *design, const jf_linear *linear, jf_posterior *posterior,
                          const jf_belief *next)
{
    jf_copy(design->n, next->x, linear->mean);
    jf_add(design->n, next->x, 1, posterior->shift);
    jf_predict_factor(design, linear, posterior, next->factor);
}
