/* All the inputs that sensors give: what is held, and what that may have cost. As ../inputs.py. */
#define JF_WALKED_SILENCE 256

typedef struct {
    jf_index count; /* of the inputs that sensors give */
    const jf_input_rule *rules;
    int32_t doubt_steps;
    int table_only; /* which has no covariance to widen, so that any silence brings doubt */

    jf_trace *traces;
    int32_t *doubted_steps; /* that a silence, which has ended, still leaves in doubt */
} jf_followed;

/* What one step is given, with the held value in place of each input that is missing. */
typedef struct {
    jf_real u_prev[JF_MAX_INPUTS];
    jf_real u[JF_MAX_INPUTS];
    jf_real variances[JF_MAX_INPUTS]; /* for jf_allow_for_held */
    unsigned flags;
} jf_fed;

JF_INLINE void jf_forget_inputs(const jf_followed *followed)
{
    *followed->doubted_steps = 0;
    for (jf_index i = 0; i < followed->count; i++)
        jf_forget_samples(followed->rules + i, followed->traces + i);
}

/* Of the i-th, at the step that lies `back` before the next. */
JF_INLINE int jf_doubts_input(const jf_followed *followed, jf_index i, int32_t back)
{
    const jf_input_rule *rule = followed->rules + i;
    const jf_trace *trace = followed->traces + i;
    if (followed->table_only) return jf_is_silent(rule, trace, trace->age - back);
    return jf_is_in_doubt(rule, trace, trace->age - back);
}

/* Put into `held` those inputs that are given. They are of the step `back` before the next. */
JF_RARE void jf_take_given(const jf_design *design, const jf_followed *followed, int32_t back,
                           const jf_real *given, jf_real *held)
{
    for (jf_index i = 0; i < followed->count; i++) {
        const jf_input_rule *rule = followed->rules + i;
        if (!jf_is_present(given[rule->place])) continue;
        if (jf_doubts_input(followed, i, back))
            *followed->doubted_steps = followed->doubt_steps + 1 - back;
        jf_take_sample(rule, followed->traces + i, back, given[rule->place]);
    }
    for (jf_index i = 0; i < design->q; i++)
        if (jf_is_present(given[i])) held[i] = given[i];
}

/* Count as allowed for all that the held values will have cost `ahead` steps after the next, and
 * give what is new of that. */
JF_INLINE void jf_allow(const jf_design *design, const jf_followed *followed, uint64_t ahead,
                        jf_real *variances)
{
    jf_clear(design->q, variances);
    for (jf_index i = 0; i < followed->count; i++) {
        const jf_input_rule *rule = followed->rules + i;
        jf_trace *trace = followed->traces + i;
        if (!rule->matters) continue;
        const jf_real whole = jf_allowance(rule, trace, jf_older(trace->age, ahead));
        const jf_real allowed = jf_max(whole, trace->allowed);
        variances[rule->place] = allowed - trace->allowed + trace->owed;
        trace->allowed = allowed;
        trace->owed = 0;
    }
}

JF_INLINE void jf_age_inputs(const jf_followed *followed, uint64_t steps)
{
    const int32_t doubted = *followed->doubted_steps;
    *followed->doubted_steps = steps < (uint64_t)doubted ? doubted - (int32_t)steps : 0;
    for (jf_index i = 0; i < followed->count; i++)
        followed->traces[i].age = jf_older(followed->traces[i].age, steps);
}

/* For the next step. `held` is the latest input, and either of the others may be null. */
JF_INLINE void jf_feed(const jf_design *design, const jf_followed *followed, const jf_real *held,
                       const jf_real *u_prev, const jf_real *u, jf_fed *fed)
{
    jf_copy(design->q, fed->u_prev, held);
    if (u_prev) jf_take_given(design, followed, 1, u_prev, fed->u_prev);
    jf_allow(design, followed, 0, fed->variances);
    jf_copy(design->q, fed->u, fed->u_prev);
    if (u) jf_take_given(design, followed, 0, u, fed->u);

    fed->flags = *followed->doubted_steps ? JF_DOUBTFUL : 0;
    for (jf_index i = 0; i < followed->count; i++) {
        const jf_trace *trace = followed->traces + i;
        if (!jf_is_silent(followed->rules + i, trace, trace->age)) continue;
        fed->flags |= JF_INPUT_HELD;
        if (jf_doubts_input(followed, i, 0)) fed->flags |= JF_DOUBTFUL;
    }
    jf_age_inputs(followed, 1);
}

/* How many of the next steps need no allowance, up to `most`. */
JF_INLINE uint64_t jf_calm_steps(const jf_followed *followed, uint64_t most)
{
    for (jf_index i = 0; i < followed->count; i++) {
        const jf_input_rule *rule = followed->rules + i;
        const jf_trace *trace = followed->traces + i;
        if (!rule->matters) continue;
        const int32_t last = jf_whole_period(trace) + (int32_t)jf_grace(rule, trace);
        if (trace->owed > 0 || trace->age > last) return 0;
        const uint64_t steps = (uint64_t)(last - trace->age + 1);
        if (steps < most) most = steps;
    }
    return most;
}

/* For the first part of a gap of so many steps. Returns the length of that part. */
JF_INLINE uint64_t jf_feed_gap(const jf_design *design, const jf_followed *followed, uint64_t gap,
                               jf_real *variances)
{
    uint64_t steps = jf_calm_steps(followed, gap);
    jf_clear(design->q, variances);
    if (!steps) {
        const uint64_t ahead = gap > JF_WALKED_SILENCE ? gap / 2 : 0;
        jf_allow(design, followed, ahead, variances);
        steps = 1 + ahead;
    }
    jf_age_inputs(followed, steps);
    return steps;
}
