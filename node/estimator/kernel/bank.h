/* A step whose mode nobody reports, or whose last one nobody did. reference/bank.py explains it. */
#define JF_LEAST_LOG_CHANCE (-700) /* that is published, so that sums of them stay of use */

/* Each sensor's score is its least in any trial, so the gate passes whatever one pair explains. */
JF_INLINE void jf_score_trials(const jf_design *design, const jf_weighing *weighing,
                               const uint8_t *present, jf_score *scores)
{
    for (jf_index sensor = 0; sensor < jf_scored(design); sensor++) {
        jf_score *score = scores + sensor;
        score->outputs = jf_count_owned(design, sensor, present);
        score->rejected = 0;
        if (!design->sensors) score->nis = weighing->least_nis;
        else score->nis = score->outputs ? weighing->least_sensor_nis[sensor] : 0;
    }
}

/* Write how well the `used` outputs fitted: the likeliest trial's NIS and pivots, and what the
 * mixture's log-likelihood is above theirs. */
JF_INLINE void jf_report_likeliest(const jf_design *design, const jf_memory *memory,
                                   const jf_weighing *weighing, const uint8_t *used,
                                   const jf_result *result)
{
    jf_trial best;
    jf_find_trial(design, memory, weighing->likeliest, &best);
    *result->nis = *best.result.nis;
    for (jf_index i = 0; i < design->m; i++)
        if (used[i]) result->pivots[i] = best.result.pivots[i];
    const jf_real excess = *result->nis - weighing->least_nis;
    const jf_real log_density = jf_log_density(design->m, best.result.pivots, excess);
    *result->log_mixture = weighing->log_total - *result->log_chance - log_density;
}

/* A step with several pairs. Returns its flags. */
JF_RARE unsigned jf_bank_step(const jf_design *design, const jf_gate *gate, jf_memory *memory,
                              const jf_candidates *candidates, const jf_measurement *measurement,
                              const jf_result *result)
{
    const jf_index m = design->m;
    const jf_real *y = measurement->y;
    jf_leave(design, memory);
    jf_age(design, memory, 1);

    /* Weigh the pairs by the whole measurement. */
    jf_round round = {y, {y, measurement->sd}, NULL, result->innovation};
    jf_weighing weighing;
    jf_trial best;
    uint8_t present[JF_MAX_OUTPUTS];
    jf_weigh(design, memory, candidates, &round, &weighing, result->probabilities);
    jf_find_trial(design, memory, weighing.likeliest, &best);
    for (jf_index i = 0; i < m; i++) present[i] = best.result.pivots[i] > 0;
    jf_copy(m, result->innovation, best.result.innovation);
    jf_clear(m, result->pivots);
    jf_report_likeliest(design, memory, &weighing, present, result);
    unsigned flags = weighing.flags;
    if (flags & JF_DIFFUSE) jf_open_gate(design, memory);

    /* Gate. The NIS that a sensor then publishes is the likeliest pair's. */
    jf_score scores[JF_MAX_SENSORS];
    jf_verdict verdict;
    jf_score_trials(design, &weighing, present, scores);
    const jf_evidence evidence = {y, present, result->innovation, result->pivots};
    const unsigned objections = jf_judge(design, gate, memory, &evidence, scores, &verdict);
    if (jf_doubts(design, memory)) flags |= JF_DOUBTFUL;
    for (jf_index sensor = 0; sensor < design->sensors; sensor++)
        scores[sensor].nis = best.result.sensor_nis[sensor];
    jf_report_scores(design, scores, result);

    /* If it objected, weigh them again by what it allows. */
    jf_real allowed[JF_MAX_OUTPUTS];
    if (objections) {
        for (jf_index i = 0; i < m; i++) allowed[i] = verdict.used[i] ? y[i] : JF_OVERFLOW;
        round.measurement.y = allowed;
        if (objections & JF_REACQUIRED) round.forced = verdict.forced;
        jf_weigh(design, memory, candidates, &round, &weighing, result->probabilities);
        if (verdict.count) jf_report_likeliest(design, memory, &weighing, verdict.used, result);
    }

    jf_merge_pairs(design, memory, candidates, &weighing);
    jf_blend(design, memory, weighing.likeliest, result);
    jf_copy(design->n, memory->x_next, result->x_next);
    const jf_index likeliest = jf_largest(design->model_modes, weighing.log_weights);
    const jf_index mode = jf_chain_mode(design, memory->position.mode, likeliest, y);
    jf_advance(design, &memory->position, mode, 0);
    memory->footing = JF_BANKED;
    if (weighing.is_astray) flags |= JF_DOUBTFUL;
    return flags | objections | jf_collect_trouble(design, memory);
}

/* Whether members of different motions have these shares. */
JF_INLINE int jf_motions_differ(const jf_design *design, const jf_real *shares)
{
    const int32_t likeliest = design->motion_of[jf_largest(design->model_modes, shares)];
    for (jf_index i = 0; i < design->model_modes; i++)
        if (shares[i] > 0 && design->motion_of[i] != likeliest) return 1;
    return 0;
}

/* One step, after jf_begin_step, in the model's mode that was `reported`, or with -1 in any.
 * Returns its flags. */
JF_INLINE unsigned jf_infer(const jf_design *design, const jf_gate *gate, jf_memory *memory,
                            jf_index reported, const jf_measurement *measurement,
                            const jf_result *result)
{
    const jf_index N = design->model_modes;
    const jf_real *y = measurement->y;
    jf_candidates candidates;
    const unsigned flags = jf_find_candidates(design, memory, reported, y, &candidates);
    const jf_real log_chance = jf_shares(N, candidates.log_priors, result->probabilities);
    *result->log_chance = jf_max(log_chance, JF_LEAST_LOG_CHANCE);
    const jf_index only = reported >= 0 ? reported : jf_largest(N, candidates.log_priors);
    const int is_banked = memory->footing == JF_BANKED;
    const int has_ways = is_banked && !flags && jf_is_candidate(&candidates, only);
    if (candidates.count > 1 || (has_ways && jf_motions_differ(design, candidates.shares[only])))
        return flags | jf_bank_step(design, gate, memory, &candidates, measurement, result);

    /* With one pair this is an ordinary step, which can return to the table. */
    if (is_banked) jf_collapse(design, memory, candidates.shares[only]);
    jf_clear(N, result->probabilities);
    result->probabilities[only] = 1;
    *result->log_mixture = 0;
    const jf_index mode = jf_chain_mode(design, memory->position.mode, only, y);
    return jf_step(design, gate, memory, mode, measurement, result);
}
