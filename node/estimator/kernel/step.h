/* A step in a known mode: on the table while its covariance can be believed, and else exact. */

JF_INLINE int jf_has_own_sd(const jf_design *design, const jf_measurement *measurement)
{
    for (jf_index i = 0; measurement->sd && i < design->m; i++)
        if (jf_is_deviation(measurement->sd[i])) return 1;
    return 0;
}

/* Take the step on the table, if its covariance can be believed and the measurement passes whole.
 * Returns whether it did. */
JF_INLINE int jf_try_table(const jf_design *design, const jf_gate *gate, jf_memory *memory,
                           jf_index mode, const jf_real *y, const jf_result *result)
{
    const jf_position *position = &memory->position;
    const int was_on_table = memory->footing == JF_ON_TABLE;
    jf_bounds bounds;
    if (!(was_on_table && jf_stays(design, position, mode, &memory->bounds, &bounds))) {
        jf_leave(design, memory);
        if (!jf_joins(design, memory, mode, &bounds)) return 0;
    }

    const jf_index entry = jf_entry(design, position, mode);
    jf_score scores[JF_MAX_SENSORS];
    if (jf_table_update(design, gate, entry, mode, memory->x_next, memory->u, y, scores, result))
        return 0;
    if (jf_angles_part(design, result->innovation)) return 0;
    jf_pass_all(design, memory, mode, y, scores);
    jf_copy(design->n, memory->x_next, result->x_next);
    jf_fade(design, entry, &bounds, &memory->bounds);
    memory->footing = JF_ON_TABLE;
    return 1;
}

/* One step, after jf_begin_step, in a mode of the chain. Returns its flags.
 * It was exact if the position's entry is then -1. */
JF_RARE unsigned jf_step(const jf_design *design, const jf_gate *gate, jf_memory *memory,
                         jf_index mode, const jf_measurement *measurement, const jf_result *result)
{
    jf_position *position = &memory->position;
    const int in_machine = jf_in_machine(design, position);
    const int was_on_table = in_machine && memory->footing == JF_ON_TABLE;
    unsigned flags = jf_surprises(design, position, mode, was_on_table);
    jf_age(design, memory, 1);

    const int is_plain_gate = !memory->ungated && !jf_may_bar_a_report(design, memory);
    const int ordinary =
        in_machine && !flags && is_plain_gate && !jf_has_own_sd(design, measurement);
    const int on_table =
        ordinary && jf_try_table(design, gate, memory, mode, measurement->y, result);
    if (!on_table) {
        jf_leave(design, memory);
        flags |= jf_exact_step(design, gate, memory, mode, measurement, result);
    }
    jf_advance(design, position, mode, on_table);
    return jf_doubts(design, memory) ? flags | JF_DOUBTFUL : flags;
}
