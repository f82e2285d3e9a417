/* Moving a belief by equations that are not affine. reference/motion.py says when that is done. */

JF_INLINE void jf_start_from(jf_index n, jf_index mode, const jf_belief *belief, jf_start *start)
{
    start->mode = mode;
    start->x = belief->x;
    for (jf_index a = 0; a < n; a++) start->variances[a] = jf_variance(n, belief->factor, a);
}

/* The next step declares all the states unknown. */
JF_INLINE void jf_give_up(const jf_design *design, const jf_memory *memory, const jf_belief *belief)
{
    for (jf_index a = 0; a < design->n; a++) belief->x[a] = 2 * JF_OVERFLOW;
    memory->trouble->flags |= JF_DOUBTFUL;
}

/* `held` may be null, or has the variances of errors in the inputs. This uses up the motion's Q. */
JF_INLINE void jf_apply_motion(const jf_design *design, const jf_memory *memory,
                               const jf_motion *motion, const jf_real *held,
                               const jf_belief *belief)
{
    const jf_index n = design->n;
    for (jf_index i = 0; held && i < design->q; i++)
        if (held[i] > 0)
            JF_SQUARE(jf_add_square, n, motion->Q, held[i], motion->B + i * JF_PADDED(n));
    jf_copy(n, belief->x, motion->x);
    jf_wrap_states(design, belief->x);
    jf_factorise(n, motion->Q);
    jf_propagate(n, motion->A, motion->Q, belief->factor, memory->work);
}

/* Carry a belief over so many steps, in legs that grow for as long as they need few parts.
 * `held` is for the first step. `whole` may be null, or is extended by each leg.
 * Returns 0 if it gave up. */
JF_RARE int jf_travel(const jf_design *design, const jf_memory *memory, jf_index mode,
                      uint64_t steps, const jf_real *held, const jf_belief *belief,
                      jf_motion *whole)
{
    jf_motion motion;
    jf_find_motion(design, memory, 0, &motion);
    const int is_too_far = !design->continuous && steps > JF_MOST_PARTS;
    const int is_hopeless = is_too_far || !jf_all_known(design->n, belief, memory->ceiling);
    int32_t parts_left = is_hopeless ? 0 : JF_MOST_PARTS;
    uint64_t leg = 1;
    while (steps && parts_left > 0) {
        jf_start start;
        jf_start_from(design->n, mode, belief, &start);
        if (leg > steps) leg = steps;
        const int32_t parts = jf_integrate(design, memory, &start, (jf_real)leg, &motion);
        if (!parts) break;
        if (motion.undefined >= 0) jf_note_undefined(memory, mode, motion.undefined, JF_DOUBTFUL);
        jf_allow_for_swings(design, memory, &start, (jf_real)leg, parts, &motion);
        if (whole) jf_append(design, whole, &motion);
        jf_apply_motion(design, memory, &motion, held, belief);
        held = NULL;
        steps -= leg;
        parts_left -= parts;
        if (design->continuous && parts <= 2) leg *= 2;
    }
    if (steps) jf_give_up(design, memory, belief);
    return !steps;
}

/* Turn what a step in the chain's mode `last` left into the next step's prior. */
JF_INLINE void jf_carry(const jf_design *design, const jf_memory *memory, jf_index last,
                        const jf_belief *belief)
{
    if (!jf_moves_by_equations(design)) jf_push(design, last, memory->u, belief->x);
    else if (last >= 0) jf_travel(design, memory, last, 1, memory->held, belief, NULL);
}

/* Where the motion leads from the filtered state, with the latest input. */
JF_RARE void jf_foresee(const jf_design *design, const jf_memory *memory, jf_index mode,
                        const jf_belief *filtered, jf_real *x_next)
{
    jf_start start;
    jf_motion motion;
    jf_start_from(design->n, mode, filtered, &start);
    jf_find_motion(design, memory, 0, &motion);
    const int has_end = jf_glance(design, memory, &start, &motion) ||
                        jf_integrate(design, memory, &start, 1, &motion);
    jf_copy(design->n, x_next, has_end ? motion.x : filtered->x);
    if (has_end && motion.undefined >= 0) jf_note_undefined(memory, mode, motion.undefined, 0);
}

/* The end of an exact step: write x_next, from the belief that jf_predict has left. */
JF_INLINE void jf_hand_on(const jf_design *design, const jf_memory *memory, jf_index mode,
                          const jf_belief *belief, const jf_result *result)
{
    jf_wrap_states(design, belief->x);
    if (jf_moves_by_equations(design)) jf_foresee(design, memory, mode, belief, result->x_next);
    else jf_copy(design->n, result->x_next, belief->x);
    jf_wrap_states(design, result->x);
    jf_wrap_states(design, result->x_next);
}
