/* A motion that is not affine, over a step or several: where it leads, and its linearisation on the
 * way. reference/integrate.py explains the method and its numbers. */
#define JF_MOST_PARTS 65536
#define JF_ROUGH_ERROR ((jf_real)1e-06)
#define JF_MEAN_ERROR ((jf_real)1e-08)
#define JF_VARIANCE_ERROR ((jf_real)0.002)
#define JF_GENTLE ((jf_real)0.05)

/* A state near the start ends at x + A (its offset) + B (the input's) + w, with cov w = Q.
 * The matrices have padded columns. */
typedef struct {
    jf_real *x;
    jf_real *A;
    jf_real *B;
    jf_real *Q;
    jf_index undefined; /* a row of the equations that was not finite on the way, or -1 */
} jf_motion;

/* What an integration starts from. */
typedef struct {
    jf_index mode;
    const jf_real *x;
    jf_real variances[JF_MAX_STATES]; /* of x, which set the tolerance */
} jf_start;

/* The rows of the equations that were not finite within one part. */
typedef struct {
    uint8_t has_no_value[JF_MAX_STATES];
    jf_index last; /* of those, and of the rows that had no derivative; or -1 */
} jf_faults;

#define JF_MOTION_SIZE(n, q) ((1 + 2 * (n) + (q)) * JF_PADDED(n))
/* The room for two matrices, for a part, and for the motion that the parts make up. */
#define JF_MOTION_WORK(n, q) (2 * JF_FACTOR(n) + 2 * JF_MOTION_SIZE(n, q))

JF_INLINE void jf_carve_motion(const jf_design *design, jf_real *block, jf_motion *motion)
{
    const jf_index n = design->n;
    motion->x = jf_carve(&block, JF_PADDED(n));
    motion->A = jf_carve(&block, JF_FACTOR(n));
    motion->Q = jf_carve(&block, JF_FACTOR(n));
    motion->B = block;
}

/* The first or the second of the motions for which the memory has room. */
JF_INLINE void jf_find_motion(const jf_design *design, const jf_memory *memory, jf_index which,
                              jf_motion *motion)
{
    const jf_index n = design->n;
    const jf_index offset = 2 * JF_FACTOR(n) + which * JF_MOTION_SIZE(n, design->q);
    jf_carve_motion(design, memory->motion_work + offset, motion);
}

JF_INLINE void jf_forget_faults(jf_index n, jf_faults *faults)
{
    for (jf_index a = 0; a < n; a++) ((JF_PLAIN uint8_t *)faults->has_no_value)[a] = 0;
    faults->last = -1;
}

/* The rates at x, or a discrete model's next state. A state that has no value stays as it is, and
 * a derivative that has none is 0. `derivatives` may be null. */
JF_RARE void jf_evaluate_motion(const jf_design *design, const jf_memory *memory, jf_index mode,
                                const jf_real *x, jf_real *values,
                                const jf_derivatives *derivatives, jf_faults *faults)
{
    const jf_index n = design->n;
    jf_evaluate(design, memory, mode, x, values, derivatives);
    for (jf_index a = 0; a < n; a++) {
        if (jf_is_finite(values[a])) continue;
        values[a] = design->continuous ? 0 : x[a];
        faults->has_no_value[a] = 1;
        faults->last = a;
    }
    const jf_real *variances = design->disturbance_variances + mode * (n + design->q);
    for (jf_index e = 0; derivatives && e < derivatives->count; e++) {
        const jf_place *place = derivatives->places + e;
        if (faults->has_no_value[place->row]) derivatives->values[e] = 0;
        if (jf_is_finite(derivatives->values[e])) continue;
        derivatives->values[e] = 0;
        if (place->column < n || variances[place->column] > 0) faults->last = place->row;
    }
}

/* One step of Runge and Kutta from x to `end`, and to `rough` by the midpoint's rate alone.
 * The derivatives, if they are asked for, are those at the midpoint. */
JF_RARE void jf_runge_kutta(const jf_design *design, const jf_memory *memory, jf_index mode,
                            const jf_real *x, jf_real h, const jf_derivatives *derivatives,
                            jf_real *end, jf_real *rough, jf_faults *faults)
{
    const jf_index n = design->n;
    jf_real rate[JF_MAX_STATES];
    jf_real total[JF_MAX_STATES];
    jf_evaluate_motion(design, memory, mode, x, rate, NULL, faults);
    jf_copy(n, total, rate);
    for (int stage = 2; stage <= 4; stage++) {
        jf_copy(n, rough, x);
        jf_add(n, rough, stage == 4 ? h : h / 2, rate);
        jf_evaluate_motion(design, memory, mode, rough, rate, stage == 3 ? derivatives : NULL,
                           faults);
        jf_add(n, total, stage == 4 ? 1 : 2, rate);
    }
    jf_copy(n, end, x);
    jf_add(n, end, h / 6, total);
}

JF_INLINE void jf_add_identity(jf_index n, jf_real *matrix)
{
    for (jf_index a = 0; a < n; a++) JF_WEIGHT(n, matrix, a) += 1;
}

/* The next three work on the columns of square matrices, each of so many lanes. */

/* out = scale X F, where F is the derivatives by the states. */
JF_INLINE void jf_times_derivatives(jf_index lanes, jf_index n, const jf_real *X,
                                    const jf_derivatives *F, jf_real scale, jf_real *out)
{
    const jf_index height = JF_PADDED(lanes * JF_LANE);
    jf_clear(n * height, out);
    for (jf_index e = 0; e < F->count; e++) {
        const jf_place *place = F->places + e;
        if (place->column >= n) continue;
        const jf_real weight = scale * F->values[e];
        const jf_real *from = X + place->row * height;
        jf_real *to = out + place->column * height;
        for (jf_index l = 0; l < lanes; l++) JF_AT(to, l) += weight * JF_READ(from, l);
    }
}
JF_FOR_ANY_LANES(jf_times_derivatives,
                 (jf_index lanes, jf_index n, const jf_real *X, const jf_derivatives *F,
                  jf_real scale, jf_real *out),
                 n, X, F, scale, out)

/* out = X weights. Most weights are 0 here. `out` may be the weights. */
JF_INLINE void jf_sparse_product(jf_index lanes, jf_index n, const jf_real *X,
                                 const jf_real *weights, jf_real *out)
{
    JF_PLAIN jf_lane total[JF_MAX_LANES];
    for (jf_index l = 0; l < lanes; l++) total[l] = JF_READ(jf_zeros, l);
    for (jf_index b = 0; b < n; b++, X += JF_PADDED(lanes * JF_LANE)) {
        if (weights[b] == 0) continue;
        for (jf_index l = 0; l < lanes; l++) total[l] += weights[b] * JF_READ(X, l);
    }
    for (jf_index l = 0; l < lanes; l++) JF_AT(out, l) = total[l];
}
JF_FOR_ANY_LANES(jf_sparse_product,
                 (jf_index lanes, jf_index n, const jf_real *X, const jf_real *weights,
                  jf_real *out),
                 n, X, weights, out)

/* Q += weight column column' */
JF_INLINE void jf_add_square(jf_index lanes, jf_index n, jf_real *Q, jf_real weight,
                             const jf_real *column)
{
    for (jf_index k = 0; k < n; k++, Q += JF_PADDED(lanes * JF_LANE)) {
        if (column[k] == 0) continue;
        const jf_real entry = weight * column[k];
        for (jf_index l = 0; l < lanes; l++) JF_AT(Q, l) += entry * JF_READ(column, l);
    }
}
JF_FOR_ANY_LANES(jf_add_square,
                 (jf_index lanes, jf_index n, jf_real *Q, jf_real weight, const jf_real *column),
                 n, Q, weight, column)

#define JF_SQUARE(f, n, ...) JF_SIZED(n, f, JF_LANES(n), n, __VA_ARGS__)

/* Clear the motion's matrices, and then write the derivatives into A and B. */
JF_INLINE void jf_scatter(const jf_design *design, const jf_derivatives *derivatives,
                          const jf_motion *motion)
{
    const jf_index n = design->n;
    const jf_index height = JF_PADDED(n);
    jf_clear(JF_FACTOR(n), motion->A);
    jf_clear(JF_FACTOR(n), motion->Q);
    jf_clear(design->q * height, motion->B);
    for (jf_index e = 0; e < derivatives->count; e++) {
        const jf_place *place = derivatives->places + e;
        jf_real *column = place->column < n ? motion->A + place->column * height
                                            : motion->B + (place->column - n) * height;
        column[place->row] = derivatives->values[e];
    }
}

/* How disturbance c enters: one of the process noise's n, or else an input, through B. */
JF_INLINE const jf_real *jf_disturbance(const jf_design *design, jf_index mode,
                                        const jf_motion *motion, jf_index c)
{
    const jf_index n = design->n;
    if (c < n) return design->disturbances + (mode * n + c) * JF_PADDED(n);
    return motion->B + (c - n) * JF_PADDED(n);
}

/* A state that had no value gains its usual variance in a step. */
JF_INLINE void jf_allow_for_faults(const jf_design *design, const jf_faults *faults, jf_real steps,
                                   jf_motion *motion)
{
    const jf_index n = design->n;
    motion->undefined = faults->last;
    for (jf_index a = 0; faults->last >= 0 && a < n; a++) {
        if (!faults->has_no_value[a]) continue;
        JF_WEIGHT(n, motion->Q, a) += steps * design->usual[a];
        if (!design->continuous) JF_WEIGHT(n, motion->A, a) = 1;
    }
}

/* One step of a discrete model. */
JF_RARE void jf_hop(const jf_design *design, const jf_memory *memory, const jf_start *start,
                    jf_motion *motion)
{
    const jf_index n = design->n;
    const jf_real *variances = design->disturbance_variances + start->mode * (n + design->q);
    jf_derivatives derivatives;
    jf_faults faults;
    jf_find_derivatives(design, memory, start->mode, &derivatives);
    jf_forget_faults(n, &faults);
    jf_evaluate_motion(design, memory, start->mode, start->x, motion->x, &derivatives, &faults);
    jf_scatter(design, &derivatives, motion);
    for (jf_index c = 0; c < n + design->q; c++) {
        const jf_real *column = jf_disturbance(design, start->mode, motion, c);
        if (variances[c] > 0) JF_SQUARE(jf_add_square, n, motion->Q, variances[c], column);
    }
    jf_allow_for_faults(design, &faults, 1, motion);
}

/* The matrices of a part of length h, for constant derivatives. Returns whether they are gentle. */
JF_INLINE int jf_discretise(const jf_design *design, const jf_memory *memory, jf_index mode,
                            const jf_derivatives *F, jf_real h, const jf_motion *part)
{
    const jf_index n = design->n;
    const jf_index height = JF_PADDED(n);
    jf_real *average = memory->motion_work; /* of exp(F t) over the part */
    jf_real *inner = average + JF_FACTOR(n);
    jf_scatter(design, F, part);

    /* average = I + h F / 2 (I + h F / 3 (I + h F / 4)) */
    jf_clear(JF_FACTOR(n), average);
    jf_add(JF_FACTOR(n), average, h / 4, part->A);
    jf_add_identity(n, average);
    JF_SQUARE(jf_times_derivatives, n, average, F, h / 3, inner);
    jf_add_identity(n, inner);
    JF_SQUARE(jf_times_derivatives, n, inner, F, h / 2, average);
    jf_real bend = 0;
    for (jf_index a = 0; a < n; a++) bend += jf_abs(JF_WEIGHT(n, average, a));
    jf_add_identity(n, average);

    /* A - I = h F average. A disturbance c adds h (average c)^2 + h / 12 ((A - I) c)^2 to Q. */
    JF_SQUARE(jf_times_derivatives, n, average, F, h, part->A);
    const jf_real *variances = design->disturbance_variances + mode * (n + design->q);
    for (jf_index c = 0; c < n + design->q; c++) {
        const jf_real *column = jf_disturbance(design, mode, part, c);
        if (variances[c] > 0) {
            JF_SQUARE(jf_sparse_product, n, part->A, column, inner);
            JF_SQUARE(jf_add_square, n, part->Q, h / 12 * variances[c], inner);
        }
        if (c < n && !(variances[c] > 0)) continue;
        JF_SQUARE(jf_sparse_product, n, average, column, inner);
        if (variances[c] > 0) JF_SQUARE(jf_add_square, n, part->Q, h * variances[c], inner);
        if (c < n) continue;
        jf_real *B = part->B + (c - n) * height;
        jf_clear(height, B);
        jf_add(height, B, h, inner);
    }
    jf_add_identity(n, part->A);
    return bend <= JF_GENTLE;
}

/* One part of a continuous model's way, which lasts so many steps. Returns whether it is gentle. */
JF_RARE int jf_take_part(const jf_design *design, const jf_memory *memory, jf_index mode,
                         const jf_real *x, jf_real steps, jf_motion *part, jf_real *rough)
{
    const jf_real h = steps * *design->dt;
    jf_derivatives derivatives;
    jf_faults faults;
    jf_find_derivatives(design, memory, mode, &derivatives);
    jf_forget_faults(design->n, &faults);
    jf_runge_kutta(design, memory, mode, x, h, &derivatives, part->x, rough, &faults);
    const int is_gentle = jf_discretise(design, memory, mode, &derivatives, h, part);
    jf_allow_for_faults(design, &faults, steps, part);
    return is_gentle;
}

/* X = A X, for so many padded columns. */
JF_INLINE void jf_multiply(jf_index n, const jf_real *A, jf_index columns, jf_real *X)
{
    for (jf_index k = 0; k < columns; k++, X += JF_PADDED(n))
        JF_SQUARE(jf_sparse_product, n, A, X, X);
}

/* Extend a motion by the one that follows it. */
JF_RARE void jf_append(const jf_design *design, jf_motion *motion, const jf_motion *later)
{
    const jf_index n = design->n;
    const jf_index height = JF_PADDED(n);
    jf_copy(n, motion->x, later->x);
    jf_multiply(n, later->A, n, motion->A);
    jf_multiply(n, later->A, design->q, motion->B);
    jf_add(design->q * height, motion->B, 1, later->B);

    /* Q = A (A Q)' + the later one's */
    jf_multiply(n, later->A, n, motion->Q);
    for (jf_index k = 0; k < n; k++) {
        for (jf_index a = 0; a < k; a++) {
            const jf_real above = motion->Q[k * height + a];
            motion->Q[k * height + a] = motion->Q[a * height + k];
            motion->Q[a * height + k] = above;
        }
    }
    jf_multiply(n, later->A, n, motion->Q);
    jf_add(JF_FACTOR(n), motion->Q, 1, later->Q);
    if (later->undefined >= 0) motion->undefined = later->undefined;
}

/* Whether two ends differ by less than the root of this share of the variances. */
JF_INLINE int jf_ends_agree(jf_index n, const jf_real *start, const jf_real *one,
                            const jf_real *other, const jf_real *variances, jf_real share)
{
    for (jf_index a = 0; a < n; a++) {
        const jf_real apart = one[a] - other[a];
        const jf_real rounding = JF_CRUMB * (start[a] * start[a] + one[a] * one[a]) + JF_TINY;
        const jf_real allowed = share * variances[a] + rounding;
        if (!(apart * apart <= allowed && jf_is_finite(allowed))) return 0;
    }
    return 1;
}

/* The variances at the motion's end, were the states independent at its start. */
JF_INLINE void jf_end_variances(jf_index n, const jf_start *start, const jf_motion *motion,
                                jf_real *variances)
{
    for (jf_index a = 0; a < n; a++) {
        variances[a] = JF_WEIGHT(n, motion->Q, a);
        for (jf_index b = 0; b < n; b++) {
            const jf_real entry = motion->A[b * JF_PADDED(n) + a];
            variances[a] += entry * start->variances[b] * entry;
        }
    }
}

JF_INLINE int jf_variances_agree(jf_index n, const jf_start *start, const jf_real *coarse,
                                 const jf_real *fine)
{
    for (jf_index a = 0; a < n; a++) {
        const jf_real rounding = JF_CRUMB * start->variances[a] + JF_TINY;
        if (!jf_within(coarse[a] - fine[a], JF_VARIANCE_ERROR * fine[a] + rounding)) return 0;
    }
    return 1;
}

/* The motion over so many steps, in as many parts as it needs. Returns their number, or 0 if the
 * most are too few. A discrete model takes one step. */
JF_RARE int32_t jf_integrate(const jf_design *design, const jf_memory *memory,
                             const jf_start *start, jf_real steps, jf_motion *motion)
{
    const jf_index n = design->n;
    if (!design->continuous) {
        jf_hop(design, memory, start, motion);
        return 1;
    }
    jf_real rough[JF_MAX_STATES];
    const int is_gentle = jf_take_part(design, memory, start->mode, start->x, steps, motion, rough);
    if (is_gentle && jf_ends_agree(n, start->x, motion->x, rough, start->variances, JF_ROUGH_ERROR))
        return 1;

    jf_motion part;
    jf_real variances[JF_MAX_STATES];
    jf_find_motion(design, memory, 1, &part);
    jf_end_variances(n, start, motion, variances);
    for (int32_t parts = 2; parts <= JF_MOST_PARTS; parts *= 2) {
        jf_real coarse_end[JF_MAX_STATES];
        jf_real coarse_variances[JF_MAX_STATES];
        jf_copy(n, coarse_end, motion->x);
        jf_copy(n, coarse_variances, variances);

        const jf_real each = steps / (jf_real)parts;
        jf_take_part(design, memory, start->mode, start->x, each, motion, rough);
        for (int32_t taken = 1; taken < parts; taken++) {
            jf_take_part(design, memory, start->mode, motion->x, each, &part, rough);
            jf_append(design, motion, &part);
        }
        jf_end_variances(n, start, motion, variances);
        if (jf_variances_agree(n, start, coarse_variances, variances) &&
            jf_ends_agree(n, start->x, motion->x, coarse_end, variances, JF_MEAN_ERROR))
            return parts;
    }
    return 0;
}

/* Only where one step leads, if that can be had without the matrices. Returns whether it could. */
JF_INLINE int jf_glance(const jf_design *design, const jf_memory *memory, const jf_start *start,
                        jf_motion *motion)
{
    const jf_index n = design->n;
    jf_real rough[JF_MAX_STATES];
    jf_faults faults;
    jf_forget_faults(n, &faults);
    if (design->continuous)
        jf_runge_kutta(design, memory, start->mode, start->x, *design->dt, NULL, motion->x, rough,
                       &faults);
    else jf_evaluate_motion(design, memory, start->mode, start->x, motion->x, NULL, &faults);
    motion->undefined = faults.last;
    return !design->continuous ||
           jf_ends_agree(n, start->x, motion->x, rough, start->variances, JF_ROUGH_ERROR);
}

/* Move x alone, over so many steps in as many parts as jf_integrate took for a start near it. */
JF_INLINE void jf_follow(const jf_design *design, const jf_memory *memory, jf_index mode,
                         jf_real steps, int32_t parts, jf_real *x)
{
    jf_real from[JF_MAX_STATES];
    jf_real rough[JF_MAX_STATES];
    jf_faults faults;
    jf_forget_faults(design->n, &faults);
    const jf_real h = steps / (jf_real)parts * *design->dt;
    for (int32_t part = 0; part < parts; part++) {
        jf_copy(design->n, from, x);
        if (design->continuous)
            jf_runge_kutta(design, memory, mode, from, h, NULL, x, rough, &faults);
        else jf_evaluate_motion(design, memory, mode, from, x, NULL, &faults);
    }
}
