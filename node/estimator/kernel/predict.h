/* The last stage: from the posterior to x_next and the factor of its covariance.
 *
 * The update has carried the rows of x_next along, so the motion is already in them.
 */

/* This uses up the posterior's sum. */
JF_INLINE void jf_predict_factor(const jf_design *design, const jf_linear *linear,
                                 jf_posterior *posterior, jf_real *factor)
{
    jf_refactorise(design->n, &posterior->sum, linear->process_noise, linear->height, factor);
}

JF_INLINE void jf_predict(const jf_design *design, const jf_linear *linear, jf_posterior *posterior,
                          const jf_belief *next)
{
    jf_copy(design->n, next->x, linear->mean);
    jf_add(design->n, next->x, 1, posterior->shift);
    jf_predict_factor(design, linear, posterior, next->factor);
}
