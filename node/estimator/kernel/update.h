/* The update: condition the stack [x_next; x; y] on some of the outputs, one at a time. */

typedef struct {
    jf_sum sum;                     /* the stack's covariance, less the noise of jf_predict */
    jf_real *shift;                 /* the correction of the stack's mean */
    jf_real pivots[JF_MAX_OUTPUTS]; /* each innovation's variance in its turn, or 0 if unused */
    jf_real nis;
    int is_astray; /* its linearisations did not settle near the equations */
    jf_real *tangent; /* as in jf_result: where to keep the last of those */
} jf_posterior;

/* `work` has JF_WORK numbers. */
JF_INLINE void jf_start_posterior(const jf_design *design, jf_real *work, jf_posterior *posterior)
{
    const jf_index height = JF_HEIGHT(design->n, design->m);
    posterior->shift = jf_carve(&work, height);
    posterior->tangent = NULL;
    jf_start_sum(&posterior->sum, height, work);
}

/* Output i's column of noise, where the report has brought `sd` for some outputs.
 *
 * Their noises are then independent of all others. What the model's noise for output i had in
 * common with those others stays unknown, as a column of the sum.
 */
JF_RARE void jf_replace_noise(jf_index n, jf_index i, const jf_real *sd, const jf_real *noise,
                              jf_sum *sum, jf_real *replaced)
{
    jf_real *outputs = replaced + 2 * n;
    jf_copy(sum->height, replaced, noise);
    for (jf_index b = 0; b <= i; b++)
        if (jf_is_deviation(sd[b])) outputs[b] = 0;
    if (!jf_is_deviation(sd[i])) return;
    jf_add_column(sum, replaced, noise[2 * n + i]);
    jf_clear(sum->height, replaced);
    outputs[i] = sd[i] * sd[i];
}

/* Bierman's scalar update, by output i, whose noise has this column and the weight r. */
JF_INLINE void jf_take_output(const jf_design *design, jf_index i, jf_real innovation,
                              const jf_real *noise, jf_real r, jf_posterior *posterior)
{
    const jf_index n = design->n;
    const jf_index row = 2 * n + i;
    jf_real gain[JF_MAX_HEIGHT];
    JF_SIZED(n, jf_pivot, JF_LANES(row), &posterior->sum, row, 0, noise, r, gain);

    const jf_real variance = gain[row];
    jf_real news = innovation - posterior->shift[row]; /* beyond the outputs before it */
    if (design->angles && design->angles[i]) news = jf_wrap(news);
    for (jf_index l = 0; l < JF_LANES(row); l++)
        JF_AT(posterior->shift, l) += news * JF_AT(gain, l);
    if (variance > JF_TINY) posterior->nis += news / variance * news;
    posterior->pivots[i] = jf_max(variance, JF_TINY);
}

/* jf_transform, where a motion of equations has left [I; I; C] as the stack. With m = 0, the rows
 * of the outputs are left out. */
JF_RARE void jf_transform_unmoved(jf_index n, jf_index m, const jf_linear *linear,
                                  const jf_real *factor, jf_sum *sum)
{
    const jf_index height = sum->height;
    const jf_index first = 2 * n / JF_LANE * JF_LANE; /* of the lanes that have rows of C */
    const jf_real *C = linear->stack + first;
    jf_clear(n * height, sum->columns);
    for (jf_index k = 0; k < n; k++, factor += JF_PADDED(n)) {
        jf_real *column = jf_column(sum, k);
        if (m) {
            JF_SIZED(n, jf_combine, JF_LANES(2 * n + m - first), C + k * height, k, factor, C,
                     height, column + first);
        }
        jf_copy(k, column, factor);
        jf_copy(k, column + n, factor);
        column[k] = 1;
        column[n + k] = 1;
        sum->d[k] = factor[k];
    }
    sum->count = n;
}

/* The whole stage, from the prior's factor. The last output goes first. `used` is null for none. */
JF_INLINE void jf_update(const jf_design *design, const jf_linear *linear, const jf_real *factor,
                         const uint8_t *used, jf_posterior *posterior)
{
    const jf_index n = design->n;
    const jf_index m = design->m;
    jf_real replaced[JF_MAX_HEIGHT];
    if (jf_moves_by_equations(design))
        jf_transform_unmoved(n, used && jf_any(m, used) ? m : 0, linear, factor, &posterior->sum);
    else jf_transform(2 * n + m, n, linear->stack, factor, &posterior->sum);
    jf_clear(linear->height, posterior->shift);
    posterior->nis = 0;
    posterior->is_astray = 0;

    for (jf_index i = m - 1; i >= 0; i--) {
        const jf_real *noise = linear->measurement_noise + i * linear->height;
        if (linear->sd) {
            jf_replace_noise(n, i, linear->sd, noise, &posterior->sum, replaced);
            noise = replaced;
        }
        jf_real r = noise[2 * n + i];
        if (used && used[i]) {
            /* An exact sensor must learn nothing from what rounding leaves of its last report. */
            if (!(r > 0)) r = JF_CRUMB * jf_output_reach(n, linear, i, factor);
            jf_take_output(design, i, linear->innovation[i], noise, r, posterior);
            continue;
        }
        posterior->pivots[i] = 0;
        /* Its noise stays unknown. That matters only if others share in it. */
        const int has_own_sd = linear->sd && jf_is_deviation(linear->sd[i]);
        if (linear->coupled && !has_own_sd) jf_add_column(&posterior->sum, noise, r);
    }
}

/* Only the NIS and the pivot of jf_update, for the one output that is used. That needs no more
 * than a variance, if its noise is independent and not 0. Returns whether it is. */
JF_INLINE int jf_score_output(const jf_design *design, const jf_linear *linear,
                              const jf_real *factor, const uint8_t *used, jf_posterior *posterior)
{
    const jf_index n = design->n;
    jf_index i = 0;
    while (!used[i]) i++;
    jf_real variance = jf_output_noise(n, linear, i);
    if (linear->coupled || !(variance > JF_TINY)) return 0;

    const jf_real *c = linear->stack + 2 * n + i;
    for (jf_index k = 0; k < n; k++, factor += JF_PADDED(n)) {
        jf_real entry = c[k * linear->height];
        for (jf_index a = 0; a < k; a++) entry += factor[a] * c[a * linear->height];
        variance += entry * (entry * factor[k]);
    }
    posterior->nis = linear->innovation[i] / variance * linear->innovation[i];
    posterior->pivots[i] = jf_max(variance, JF_TINY);
    return 1;
}

/* Whether two angles lie either side of the point opposite the prior. One of them must then be
 * wrapped against the newest mean. */
JF_INLINE int jf_angles_part(const jf_design *design, const jf_real *innovation)
{
    if (!design->angles) return 0;
    jf_real lowest = 0;
    jf_real highest = 0;
    for (jf_index i = 0; i < design->m; i++) {
        if (!design->angles[i]) continue;
        lowest = jf_min(lowest, innovation[i]);
        highest = jf_max(highest, innovation[i]);
    }
    return highest - lowest > (jf_real)3.141592653589793;
}

/* Write x and its covariance. */
JF_INLINE void jf_report_state(const jf_design *design, const jf_linear *linear,
                               const jf_posterior *posterior, const jf_result *result)
{
    const jf_index n = design->n;
    jf_copy(n, result->x, linear->mean + n);
    jf_add(n, result->x, 1, posterior->shift + n);
    for (jf_index a = 0; result->variances && a < n; a++)
        result->variances[a] = jf_moment(&posterior->sum, n + a, n + a);
    if (result->covariance) jf_moments(&posterior->sum, n, n, result->covariance);
}
