/* Covariances as factors, and the one rotation that works on them. reference/factors.py explains
 * the method.
 *
 * A factor of P = U diag(d) U' has n padded columns. Column k holds U's entries above its unit
 * diagonal, and then d[k] in the place of the 1. What follows is padding.
 */
#define JF_FACTOR(n) ((n) * JF_PADDED(n))
#define JF_WEIGHT(n, factor, k) ((factor)[(k) * JF_PADDED(n) + (k)])

/* A covariance that is published is its lower triangle, by rows. */
#define JF_TRIANGLE(n) ((n) * ((n) + 1) >> 1)

/* A covariance as the sum of d[k] c c' over its columns c. There is one column for each state,
 * and at most one more for each output. */
#define JF_MAX_COLUMNS (JF_MAX_STATES + JF_MAX_OUTPUTS)
typedef struct {
    jf_index count;
    jf_index height;
    jf_real *columns;
    jf_real d[JF_MAX_COLUMNS];
} jf_sum;

JF_INLINE void jf_start_sum(jf_sum *sum, jf_index height, jf_real *columns)
{
    sum->count = 0;
    sum->height = height;
    sum->columns = columns;
}

JF_INLINE jf_real *jf_column(const jf_sum *sum, jf_index k)
{
    return sum->columns + k * sum->height;
}

JF_INLINE void jf_add_column(jf_sum *sum, const jf_real *column, jf_real weight)
{
    jf_copy(sum->height, jf_column(sum, sum->count), column);
    sum->d[sum->count] = weight;
    sum->count++;
}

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

/* Make the sum's first `rows` rows the covariance of G x. G has columns of the sum's height. */
JF_INLINE void jf_transform(jf_index rows, jf_index n, const jf_real *G, const jf_real *factor,
                            jf_sum *sum)
{
    JF_SIZED(n, jf_columns, JF_LANES(rows), n, G, factor, sum->height, sum->columns, sum->d);
    sum->count = n;
}

/* Rotate one row of the sum into a column of noise, whose weight is r.
 *
 * `gain` gets the regression of the rows above on that row, and then the row's own variance. The
 * sum is left with the covariance of the rows above, given that row. The row is 0 in the columns
 * before `first`.
 */
JF_INLINE void jf_pivot(jf_index lanes, jf_sum *sum, jf_index row, jf_index first,
                        const jf_real *noise, jf_real r, jf_real *gain)
{
    const jf_index count = sum->count;
    const jf_index height = sum->height;
    jf_real *column = jf_column(sum, first);

    /* The row's variance and its covariance with the others, from the columns so far. */
    jf_real variance = r;
    jf_real inverse = r > JF_TINY ? 1 / r : 0;
    jf_lane covariance[JF_MAX_LANES];
    for (jf_index l = 0; l < lanes; l++) covariance[l] = r * JF_READ(noise, l);

    for (jf_index k = first; k < count; k++, column += height) {
        const jf_real entry = column[row];
        const jf_real explained = entry * inverse;
        const jf_real weighted = entry * sum->d[k];
        const jf_real before = variance;
        variance += entry * weighted;
        if (variance > JF_TINY) {
            inverse = 1 / variance;
            sum->d[k] *= before * inverse;
        }
        for (jf_index l = 0; l < lanes; l++) {
            const jf_lane old = JF_AT(column, l);
            JF_AT(column, l) = old - explained * covariance[l];
            covariance[l] += weighted * old;
        }
    }
    for (jf_index l = 0; l < lanes; l++) JF_AT(gain, l) = inverse * covariance[l];
    gain[row] = variance;
}
JF_FOR_ANY_LANES(jf_pivot,
                 (jf_index lanes, jf_sum *sum, jf_index row, jf_index first, const jf_real *noise,
                  jf_real r, jf_real *gain),
                 sum, row, first, noise, r, gain)

/* The factor of the sum's first n rows plus a noise, whose own factor has columns of this height.
 * The noise may be `factor` itself. */
JF_INLINE void jf_refactorise(jf_index n, jf_sum *sum, const jf_real *noise, jf_index height,
                              jf_real *factor)
{
    for (jf_index a = n - 1; a >= 0; a--) {
        const jf_real *column = noise + a * height;
        JF_SIZED(n, jf_pivot, JF_LANES(a), sum, a, 0, column, column[a], factor + a * JF_PADDED(n));
    }
}

/* P = A P A' + Q, where A has padded columns. Q is a factor too, and may be P's.
 * Where later states do not depend on earlier ones, as a bias does not, much of A U is 0. */
JF_RARE void jf_propagate(jf_index n, const jf_real *A, const jf_real *Q, jf_real *factor,
                          jf_real *work)
{
    jf_sum sum;
    jf_start_sum(&sum, JF_PADDED(n), work);
    jf_transform(n, n, A, factor, &sum);
    for (jf_index a = n - 1; a >= 0; a--) {
        const jf_real *noise = Q + a * JF_PADDED(n);
        jf_index first = 0;
        while (first < a && jf_column(&sum, first)[a] == 0) first++;
        JF_SIZED(n, jf_pivot, JF_LANES(a), &sum, a, first, noise, noise[a],
                 factor + a * JF_PADDED(n));
    }
}

/* Turn a covariance with padded columns into its factor, as `factorise` in ../factors.py does. */
JF_RARE void jf_factorise(jf_index n, jf_real *matrix)
{
    const jf_real rounding = (jf_real)(JF_IS_DOUBLE ? 4e-16 : 2e-7);
    jf_real whole[JF_MAX_STATES];
    for (jf_index k = 0; k < n; k++) whole[k] = JF_WEIGHT(n, matrix, k);
    for (jf_index k = n - 1; k >= 0; k--) {
        jf_real *column = matrix + k * JF_PADDED(n);
        const jf_real d = column[k];
        if (d <= rounding * (jf_real)(n - k - 1) * whole[k]) {
            jf_clear(k + 1, column);
            continue;
        }
        for (jf_index a = k - 1; a >= 0; a--) {
            if (column[a] == 0) continue;
            const jf_real entry = column[a] / d;
            jf_add(a + 1, matrix + a * JF_PADDED(n), -entry, column);
            column[a] = entry;
        }
    }
}

/* The covariance of two rows of the sum. */
JF_INLINE jf_real jf_moment(const jf_sum *sum, jf_index a, jf_index b)
{
    jf_real total = 0;
    for (jf_index k = 0; k < sum->count; k++) {
        const jf_real *column = jf_column(sum, k);
        total += column[a] * sum->d[k] * column[b];
    }
    return total;
}

/* The covariance of the sum's n rows from `first` on, as a triangle.
 *
 * Those rows must be upper triangular, so that row a needs only the columns from a on. The last
 * lane may run on, so the triangle needs room for one more vector.
 */
JF_INLINE void jf_moments(const jf_sum *sum, jf_index first, jf_index n, jf_real *triangle)
{
    jf_real weights[JF_MAX_COLUMNS];
    for (jf_index a = 0; a < n; a++) {
        const jf_real *columns = jf_column(sum, a) + first;
        const jf_index count = sum->count - a;
        for (jf_index k = 0; k < count; k++)
            weights[k] = columns[k * sum->height + a] * sum->d[a + k];
        JF_SIZED(n, jf_combine, JF_LANES(a + 1), jf_zeros, count, weights, columns, sum->height,
                 triangle + JF_TRIANGLE(a));
    }
}

/* The variance of state a. It needs only the factor's columns from a on. */
JF_INLINE jf_real jf_variance(jf_index n, const jf_real *factor, jf_index a)
{
    jf_real total = JF_WEIGHT(n, factor, a);
    for (jf_index k = a + 1; k < n; k++) {
        const jf_real entry = factor[k * JF_PADDED(n) + a];
        total += entry * JF_WEIGHT(n, factor, k) * entry;
    }
    return total;
}

/* The variance that c' x would have, were the states independent. c has this stride. */
JF_RARE jf_real jf_reach(jf_index n, const jf_real *c, jf_index stride, const jf_real *factor)
{
    jf_real total = 0;
    for (jf_index a = 0; a < n; a++)
        total += c[a * stride] * jf_variance(n, factor, a) * c[a * stride];
    return total;
}
