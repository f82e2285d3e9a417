/* Allowing for an input that is held, and so may be wrong: P += B diag(variances) B'. */

JF_INLINE int jf_any_positive(jf_index count, const jf_real *values)
{
    for (jf_index i = 0; i < count; i++)
        if (values[i] > 0) return 1;
    return 0;
}

/* With the B of this mode of the chain. The next step declares unknown what overflows. */
JF_RARE void jf_add_input_noise(const jf_design *design, jf_index mode, const jf_real *variances,
                                jf_real *factor, jf_real *work)
{
    const jf_index n = design->n;
    for (jf_index i = 0; i < design->q; i++) {
        if (!(variances[i] > 0)) continue;
        jf_sum sum;
        jf_start_sum(&sum, JF_PADDED(n), work);
        jf_clear(JF_PADDED(n), work);
        jf_copy(n, work, design->B + (mode * design->q + i) * n);
        sum.d[0] = variances[i];
        sum.count = 1;
        jf_refactorise(n, &sum, factor, JF_PADDED(n), factor);
    }
}

/* Between two steps: widen both bounds, or each member of the bank. */
JF_INLINE void jf_allow_for_held(const jf_design *design, jf_memory *memory,
                                 const jf_real *variances)
{
    const jf_index last = memory->position.mode;
    if (last < 0 || !jf_any_positive(design->q, variances)) return;
    if (jf_moves_by_equations(design)) { /* whose B is known only when it is applied */
        for (jf_index i = 0; i < design->q; i++) memory->held[i] += jf_max(variances[i], 0);
        return;
    }
    if (memory->footing == JF_BANKED) {
        for (jf_index j = 0; j < design->model_modes; j++) {
            jf_member member;
            jf_find_member(design, memory, j, &member);
            if (!(*member.log_weight > JF_NEVER)) continue;
            const jf_index mode = jf_last_chain_mode(design, memory, j);
            jf_add_input_noise(design, mode, variances, member.belief.factor, memory->work);
        }
        return;
    }
    jf_leave(design, memory);
    jf_add_input_noise(design, last, variances, memory->upper, memory->work);
    if (memory->footing == JF_BRACKETED)
        jf_add_input_noise(design, last, variances, memory->lower, memory->work);
}
