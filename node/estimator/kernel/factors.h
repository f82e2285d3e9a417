/* The exact Kalman step, on factors of the covariance. factors.py explains the method.
 *
 * A factor of P = U diag(d) U' has n padded columns. Column k holds U's entries above its unit
 * diagonal, and then d[k] in the place of the 1. What follows is padding.
 */
#define JF_FACTOR(n) ((n) * JF_PADDED(n))
#define JF_TRIANGLE(n) ((n) * ((n) + 1) >> 1)
#define JF_WORK(n, m) (((n) + (m) + 1) * JF_HEIGHT(n, m))
#define JF_MAX_COLUMNS (JF_MAX_STATES + JF_MAX_OUTPUTS)

/* The covariance is the sum of d[k] c c' over the columns c. */
typedef struct {
    jf_index count, height;
    jf_real *columns, *d;
} jf_sum;

/* The columns of G U, and the weights of the factor. */
JF_INLINE void jf_columns(jf_index lanes, jf_index n, const jf_real *G, const jf_real *factor,
                          jf_index height, jf_real *columns, jf_real *d)
{
    for (jf_index k = 0; k < n; k++, factor += JF_PADDED(n)) {
        d[k] = factor[k];
        jf_combine(lanes, G + k * height, k, factor, G, height, columns + k * height);
    }
}
JF_FOR_ANY_LANES(jf_columns,
                 (jf_index lanes, jf_index n, const jf_real *G, const jf_real *factor,
                  jf_index height, jf_real *columns, jf_real *d),
                 n, G, factor, height, columns, d)

/* The covariance of G x, in the first `rows` rows of a sum. G has columns of the sum's height. */
JF_INLINE void jf_transform(jf_index rows, jf_index n, const jf_real *G, const jf_real *factor,
                            jf_sum *sum)
{
    JF_SIZED(n, jf_columns, JF_LANES(rows), n, G, factor, sum->height, sum->columns, sum->d);
    sum->count = n;
}

/* Rotate one row of the sum into a column of noise, whose weight r stands in that row.
 *
 * `gain` gets the regression of the rows above on it, and then the row's variance. The sum is left
 * with their covariance given that row.
 */
JF_INLINE void jf_pivot(jf_index lanes, const jf_sum *sum, jf_index row, const jf_real *noise,
                        jf_real r, jf_real *gain)
{
    jf_lane covariance[JF_MAX_LANES];
    const jf_index count = sum->count, height = sum->height;
    jf_real variance = r, inverse = r > JF_TINY ? 1 / r : 0, *column = sum->columns, *d = sum->d;
    for (jf_index l = 0; l < lanes; l++) covariance[l] = r * JF_READ(noise, l);
    for (jf_index k = 0; k < count; k++, column += height) {
        const jf_real f = column[row], taken = f * inverse, given = f * d[k], before = variance;
        variance += f * given;
        if (variance > JF_TINY) inverse = 1 / variance, d[k] *= before * inverse;
        for (jf_index l = 0; l < lanes; l++) {
            const jf_lane old = JF_AT(column, l);
            JF_AT(column, l) = old - taken * covariance[l];
            covariance[l] += given * old;
        }
    }
    for (jf_index l = 0; l < lanes; l++) JF_AT(gain, l) = inverse * covariance[l];
    gain[row] = variance;
}
JF_FOR_ANY_LANES(jf_pivot,
                 (jf_index lanes, const jf_sum *sum, jf_index row, const jf_real *noise, jf_real r,
                  jf_real *gain),
                 sum, row, noise, r, gain)

/* The factor of the first n rows of the sum, plus noise whose factor has the given height. */
JF_INLINE void jf_factorise(jf_index n, jf_sum *sum, const jf_real *noise, jf_index height,
                            jf_real *factor)
{
    for (jf_index a = n - 1; a >= 0; a--) {
        const jf_real *column = noise + a * height;
        JF_SIZED(n, jf_pivot, JF_LANES(a), sum, a, column, column[a], factor + a * JF_PADDED(n));
    }
}

/* The covariance of two rows of the sum. */
JF_INLINE jf_real jf_moment(const jf_sum *sum, jf_index a, jf_index b)
{
    jf_real total = 0;
    for (jf_index k = 0; k < sum->count; k++)
        total += sum->columns[k * sum->height + a] * sum->d[k] * sum->columns[k * sum->height + b];
    return total;
}

/* The covariance of the n rows from `first` on, which are triangular: its lower half, by rows. */
JF_INLINE void jf_moments(const jf_sum *sum, jf_index first, jf_index n, jf_real *cov)
{
    jf_real weights[JF_MAX_COLUMNS];
    for (jf_index a = 0; a < n; cov += ++a) { /* a row may run on, by less than a lane */
        const jf_real *columns = sum->columns + a * sum->height + first;
        for (jf_index k = 0; k < sum->count - a; k++)
            weights[k] = columns[k * sum->height + a] * sum->d[a + k];
        JF_SIZED(n, jf_combine, JF_LANES(a + 1), jf_zeros, sum->count - a, weights, columns,
                 sum->height, cov);
    }
}

JF_INLINE jf_real jf_variance(jf_index n, const jf_real *factor, jf_index a)
{
    jf_real total = factor[a * JF_PADDED(n) + a];
    for (jf_index k = a + 1; k < n; k++) {
        const jf_real *U = factor + k * JF_PADDED(n);
        total += U[a] * U[k] * U[a];
    }
    return total;
}

/* The variance that output i would have from the state, were the states independent. */
JF_RARE jf_real jf_reach(const jf_design *t, jf_index mode, jf_index i, const jf_real *factor)
{
    const jf_index n = t->n, height = JF_HEIGHT(n, t->m);
    const jf_real *c = t->stack + mode * n * height + 2 * n + i;
    jf_real total = 0;
    for (jf_index a = 0; a < n; a++, c += height) total += *c * jf_variance(n, factor, a) * *c;
    return total;
}

/* Output i's column of noise, where the report has brought `sd` for some outputs.
 *
 * Their noises are then independent of all others. What i's own had in common with those stays
 * unknown, as a column of the sum.
 */
JF_RARE void jf_own_noise(const jf_design *t, jf_index i, const jf_real *sd, const jf_real *noise,
                          jf_sum *sum, jf_real *own)
{
    const jf_index first = 2 * t->n;
    jf_copy(sum->height, own, noise);
    for (jf_index b = 0; b <= i; b++)
        if (sd[b] >= 0 && sd[b] <= JF_HUGE) own[first + b] = 0;
    if (!(sd[i] >= 0 && sd[i] <= JF_HUGE)) return;
    jf_copy(sum->height, sum->columns + sum->count * sum->height, own);
    sum->d[sum->count++] = noise[first + i];
    jf_clear(sum->height, own);
    own[first + i] = sd[i] * sd[i];
}

/* Condition the stack [x_next; x; y] on the outputs that are `used`, if any, the last first.
 *
 * `sd` may be null. Returns the NIS. The sum is left with the covariance, but for the part of
 * the process noise that jf_predict adds, and `shift` with the correction of the mean.
 */
JF_INLINE jf_real jf_measure(const jf_design *t, jf_index n, jf_index m, jf_index mode,
                             int coupled, const jf_real *factor, const uint8_t *used,
                             const jf_real *e, const jf_real *sd, jf_sum *sum, jf_real *shift,
                             jf_real *pivots)
{
    const jf_index height = JF_HEIGHT(n, m);
    jf_real gain[JF_MAX_HEIGHT], own[JF_MAX_HEIGHT], nis = 0;
    jf_transform(2 * n + m, n, t->stack + mode * n * height, factor, sum);
    jf_clear(height, shift);
    for (jf_index i = m - 1; i >= 0; i--) {
        const jf_index row = 2 * n + i;
        const jf_real *noise = t->noise + (mode * (n + m) + n + i) * height;
        pivots[i] = 0;
        if (sd) jf_own_noise(t, i, sd, noise, sum, own), noise = own;
        if (used && used[i]) {
            /* An exact sensor must learn nothing from what rounding leaves of its last report. */
            const jf_real r = noise[row] > 0 ? noise[row] : JF_CRUMB * jf_reach(t, mode, i, factor);
            JF_SIZED(n, jf_pivot, JF_LANES(row), sum, row, noise, r, gain);
            const jf_real variance = gain[row], news = e[i] - shift[row];
            for (jf_index l = 0; l < JF_LANES(row); l++) JF_AT(shift, l) += news * JF_AT(gain, l);
            if (variance > JF_TINY) nis += news / variance * news;
            pivots[i] = jf_max(variance, JF_TINY);
        } else if (coupled && !(sd && sd[i] >= 0 && sd[i] <= JF_HUGE)) {
            /* its noise stays unknown, and others share in it */
            jf_copy(height, sum->columns + sum->count * height, noise);
            sum->d[sum->count++] = noise[row];
        }
    }
    return nis;
}

/* Write the results of jf_measure. */
JF_INLINE void jf_report(jf_index n, jf_index m, const jf_sum *sum, const jf_real *mean,
                         const jf_real *shift, const jf_real *pivots, const jf_result *out)
{
    jf_copy(n, out->x_next, mean), jf_add(n, out->x_next, 1, shift);
    jf_copy(n, out->x, mean + n), jf_add(n, out->x, 1, shift + n);
    for (jf_index a = 0; out->variances && a < n; a++)
        out->variances[a] = jf_moment(sum, n + a, n + a);
    if (out->details) {
        jf_moments(sum, n, n, out->details);
        jf_copy(m, out->details + JF_TRIANGLE(n), pivots);
    }
}

JF_INLINE void jf_predict(const jf_design *t, jf_index n, jf_index m, jf_index mode, jf_sum *sum,
                          jf_real *factor)
{
    jf_factorise(n, sum, t->noise + mode * (n + m) * JF_HEIGHT(n, m), JF_HEIGHT(n, m), factor);
}

/* factor = that of A P A' + Q, where A has padded columns, and Q is a factor too or the same. */
JF_RARE void jf_propagate(jf_index n, const jf_real *A, const jf_real *Q, jf_real *factor,
                          jf_real *work)
{
    jf_real d[JF_MAX_STATES];
    jf_sum sum = {n, JF_PADDED(n), work, d};
    jf_transform(n, n, A, factor, &sum);
    jf_factorise(n, &sum, Q, JF_PADDED(n), factor);
}
