/* The start of a step: from what the last one left to this one's prior. */

/* jf_carry for the one filter, or for each of the bank's members. */
JF_INLINE void jf_carry_all(const jf_design *design, jf_memory *memory)
{
    const int is_banked = design->log_chances && memory->footing == JF_BANKED;
    if (!is_banked) {
        const jf_belief belief = {memory->x_next, memory->upper};
        jf_carry(design, memory, memory->position.mode, &belief);
    }
    for (jf_index j = 0; is_banked && j < design->model_modes; j++) {
        jf_member member;
        jf_find_member(design, memory, j, &member);
        if (*member.log_weight > JF_NEVER)
            jf_carry(design, memory, jf_last_chain_mode(design, memory, j), &member.belief);
    }
    if (jf_moves_by_equations(design)) jf_clear(design->q, memory->held);
}

/* Take up a step's inputs, of which either may be null. */
JF_INLINE void jf_begin_step(const jf_design *design, jf_memory *memory, const jf_real *u_prev,
                             const jf_real *u)
{
    if (!design->q && !jf_moves_by_equations(design)) return;
    if (u_prev) jf_copy(design->q, memory->u, u_prev);
    jf_carry_all(design, memory);
    if (u) jf_copy(design->q, memory->u, u);
}
