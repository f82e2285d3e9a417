/* Predicting over many steps in which nothing is measured, by repeated squaring.
 * A motion that is not affine is followed all the way instead. */

/* The motion over some number of steps: x becomes A x + drive, and P becomes A P A' + Q. */
typedef struct {
    jf_real *A; /* n padded columns */
    jf_real *Q; /* a factor */
    jf_real drive[JF_MAX_STATES];
} jf_span;

/* The room that a gap needs beside the memory's: A, its square, and Q. */
#define JF_GAP_WORK(n) (3 * JF_FACTOR(n))

/* out += A x */
JF_INLINE void jf_add_product(jf_index n, const jf_real *A, const jf_real *x, jf_real *out)
{
    for (jf_index b = 0; b < n; b++) jf_add(n, out, x[b], A + b * JF_PADDED(n));
}

/* x = A x + drive, where x may be the drive itself */
JF_INLINE void jf_move(jf_index n, const jf_span *span, jf_real *x)
{
    jf_real moved[JF_MAX_STATES];
    jf_copy(n, moved, span->drive);
    jf_add_product(n, span->A, x, moved);
    jf_copy(n, x, moved);
}

/* The span of one step in this mode, in which `pushed` is B u. */
JF_INLINE void jf_single_span(const jf_design *design, jf_index mode, const jf_real *pushed,
                              jf_real *work, jf_span *span)
{
    const jf_index n = design->n;
    jf_linear linear;
    jf_matrices(design, mode, NULL, &linear);
    jf_clear(JF_FACTOR(n), span->A);
    for (jf_index b = 0; b < n; b++)
        jf_copy(n, span->A + b * JF_PADDED(n), linear.stack + b * linear.height);

    /* Q is what a step without outputs makes of a covariance of 0. */
    jf_posterior posterior;
    jf_start_posterior(design, work, &posterior);
    jf_clear(JF_FACTOR(n), span->Q);
    jf_update(design, &linear, span->Q, NULL, &posterior);
    jf_predict_factor(design, &linear, &posterior, span->Q);

    jf_copy(n, span->drive, pushed);
    if (design->offsets) jf_add(n, span->drive, 1, design->offsets + mode * linear.height);
}

/* Make the span twice as long. `square` has room for a factor. */
JF_INLINE void jf_double_span(jf_index n, jf_span *span, jf_real *square, jf_real *work)
{
    jf_move(n, span, span->drive);
    jf_propagate(n, span->A, span->Q, span->Q, work);
    jf_clear(JF_FACTOR(n), square);
    for (jf_index k = 0; k < n; k++)
        jf_add_product(n, span->A, span->A + k * JF_PADDED(n), square + k * JF_PADDED(n));
    jf_copy(JF_FACTOR(n), span->A, square);
}

/* Carry a belief, and the factor `lower` unless that is null, over a gap in the chain's `mode`.
 * The step before the gap was in the chain's mode `last`. `spare` has JF_GAP_WORK numbers. */
JF_RARE void jf_leap(const jf_design *design, const jf_memory *memory, jf_index last, jf_index mode,
                     uint64_t steps, const jf_belief *belief, jf_real *lower, jf_real *spare)
{
    if (jf_moves_by_equations(design)) { /* the gap's last step waits for its input, as any does */
        jf_carry(design, memory, last, belief);
        jf_travel(design, memory, mode, steps - 1, NULL, belief, NULL);
        return;
    }
    const jf_index n = design->n;
    jf_real pushed[JF_MAX_STATES];
    jf_clear(n, pushed);
    jf_push(design, mode, memory->u, pushed);

    jf_span span;
    span.A = jf_carve(&spare, JF_FACTOR(n));
    span.Q = jf_carve(&spare, JF_FACTOR(n));
    jf_real *square = jf_carve(&spare, JF_FACTOR(n));
    jf_single_span(design, mode, pushed, memory->work, &span);

    jf_push(design, last, memory->u, belief->x);
    for (; steps; steps >>= 1) {
        if (steps & 1) {
            jf_move(n, &span, belief->x);
            jf_propagate(n, span.A, span.Q, belief->factor, memory->work);
            if (lower) jf_propagate(n, span.A, span.Q, lower, memory->work);
        }
        jf_double_span(n, &span, square, memory->work);
    }
    jf_add(n, belief->x, -1, pushed); /* x_next stands before the last input */
}

/* Note that a gap in the model's `mode` has gone by. */
JF_INLINE void jf_end_gap(const jf_design *design, jf_memory *memory, jf_index mode, uint64_t steps)
{
    jf_position *position = &memory->position;
    if (jf_moves_by_equations(design)) jf_clear(design->q, memory->held);
    jf_age(design, memory, steps);
    jf_restart_machine(design, position, jf_chain_mode(design, position->mode, mode, NULL));
}

/* Pass over steps in the model's `mode`. What overflows is declared unknown at the next step. */
JF_INLINE void jf_skip(const jf_design *design, jf_memory *memory, jf_index mode, uint64_t steps,
                       jf_real *spare)
{
    const jf_index last = memory->position.mode;
    const jf_index idle = jf_chain_mode(design, last, mode, NULL);
    const jf_belief belief = {memory->x_next, memory->upper};
    jf_leave(design, memory);
    jf_real *lower = memory->footing == JF_BRACKETED ? memory->lower : NULL;
    jf_leap(design, memory, last, idle, steps, &belief, lower, spare);
    jf_end_gap(design, memory, mode, steps);
}

/* jf_skip where modes are inferred. With -1, each member stays in its mode and keeps its weight. */
JF_INLINE void jf_bank_skip(const jf_design *design, jf_memory *memory, jf_index reported,
                            uint64_t steps, jf_real *spare)
{
    jf_index mode = reported;
    if (mode < 0) mode = jf_last_mode(design, memory);
    if (mode < 0) mode = jf_largest(design->model_modes, design->log_chances);
    if (memory->footing != JF_BANKED) {
        jf_skip(design, memory, mode, steps, spare);
        return;
    }
    for (jf_index j = 0; j < design->model_modes; j++) {
        jf_member member;
        jf_find_member(design, memory, j, &member);
        if (!(*member.log_weight > JF_NEVER)) continue;
        const jf_index last = jf_last_chain_mode(design, memory, j);
        const jf_index idle = jf_chain_mode(design, last, reported < 0 ? j : reported, NULL);
        jf_leap(design, memory, last, idle, steps, &member.belief, NULL, spare);
    }
    if (reported >= 0) {
        jf_real shares[JF_MAX_BANK];
        jf_clear(JF_MAX_BANK, shares);
        jf_ways(design, memory, reported, shares);
        jf_collapse(design, memory, shares);
    }
    jf_end_gap(design, memory, mode, steps);
}
