/* A step whose mode nobody reports, by a trial for each that it may be. reference/bank.py
 * explains it. */
#define JF_LEAST_LOG_CHANCE (-700) /* that is published, so that sums of them stay of use */

/* The modes that a step may have. */
typedef struct {
    int count;
    jf_real log_priors[JF_MAX_BANK];          /* JF_NEVER for a mode that is no candidate */
    jf_real shares[JF_MAX_BANK][JF_MAX_BANK]; /* [mode] in which the members lead to it */
} jf_candidates;

/* How well a mode explains which outputs are present. Earlier fields count first. */
typedef struct {
    int covered;  /* outputs that are present, and that it measures: the more the better */
    int possible; /* after the last step */
    int missed;   /* outputs that it measures, and that are absent: the fewer the better */
} jf_rank;

/* One candidate's step. Its prediction goes straight to the member of its mode. */
typedef struct {
    jf_belief prior;
    jf_result result;
} jf_trial;

#define JF_TRIAL_SIZE(n, m, sensors)                                                              \
    (JF_FACTOR(n) + 3 * (n) + 1 + 2 * (m) + (sensors) + JF_TRIANGLE(n) + JF_VECTOR)

/* What one round of trials has shown. */
typedef struct {
    unsigned flags;
    jf_real least_nis;
    jf_real log_weights[JF_MAX_BANK]; /* unscaled, with each NIS counted from the least */
    jf_real log_total;                /* of their sum */
    jf_index likeliest;
    int is_astray; /* as that one's posterior is */
} jf_weighing;

JF_INLINE int jf_is_candidate(const jf_candidates *candidates, jf_index mode)
{
    return candidates->log_priors[mode] != JF_NEVER;
}

JF_INLINE void jf_find_trial(const jf_design *design, const jf_memory *memory, jf_index mode,
                             jf_trial *trial)
{
    const jf_index n = design->n;
    const jf_index m = design->m;
    jf_real *block = memory->trials + mode * JF_TRIAL_SIZE(n, m, design->sensors);
    trial->prior.factor = jf_carve(&block, JF_FACTOR(n));
    trial->prior.x = jf_carve(&block, n);
    trial->result.x = jf_carve(&block, n);
    trial->result.x_next = jf_carve(&block, n);
    trial->result.nis = jf_carve(&block, 1);
    trial->result.innovation = jf_carve(&block, m);
    trial->result.sensor_nis = jf_carve(&block, design->sensors);
    trial->result.pivots = jf_carve(&block, m);
    trial->result.variances = NULL;
    trial->result.covariance = jf_carve(&block, JF_TRIANGLE(n) + JF_VECTOR);
}

JF_INLINE void jf_rank_mode(const jf_design *design, jf_index mode, jf_real log_prior,
                            const jf_real *y, jf_rank *rank)
{
    const int measured = design->output_counts[mode];
    rank->covered = 0;
    for (jf_index i = 0; i < design->m; i++)
        rank->covered += design->measured[mode * design->m + i] && jf_is_present(y[i]);
    rank->possible = jf_can_happen(log_prior);
    if (design->sensors) rank->missed = 0; /* a sensor's absence tells nothing */
    else if (rank->covered) rank->missed = measured - rank->covered;
    else rank->missed = measured > 0; /* all but a blind mode are alike, where nothing came */
}

/* Positive if a is the better, negative if b is, and else 0. */
JF_INLINE int jf_compare_ranks(const jf_rank *a, const jf_rank *b)
{
    if (a->covered != b->covered) return a->covered - b->covered;
    if (a->possible != b->possible) return a->possible - b->possible;
    return b->missed - a->missed;
}

/* Keep the candidates of the best rank. Returns JF_IMPOSSIBLE if the chain allows none of those,
 * and they then count alike. */
JF_RARE unsigned jf_narrow(const jf_design *design, const jf_memory *memory, const jf_real *y,
                           jf_candidates *candidates)
{
    jf_rank ranks[JF_MAX_BANK];
    const jf_rank *best = ranks;
    for (jf_index j = 0; j < design->model_modes; j++) {
        const jf_index mode = jf_chain_mode(design, memory->position.mode, j, y);
        jf_rank_mode(design, mode, candidates->log_priors[j], y, ranks + j);
        if (jf_compare_ranks(ranks + j, best) > 0) best = ranks + j;
    }
    unsigned flags = 0;
    candidates->count = 0;
    for (jf_index j = 0; j < design->model_modes; j++) {
        if (jf_compare_ranks(ranks + j, best) < 0) {
            candidates->log_priors[j] = JF_NEVER;
            continue;
        }
        candidates->count++;
        if (ranks[j].possible) continue;
        candidates->log_priors[j] = 0;
        flags = JF_IMPOSSIBLE;
    }
    return flags;
}

/* The mode that was `reported`, or with -1 those that explain y best. Returns a flag or 0. */
JF_INLINE unsigned jf_find_candidates(const jf_design *design, const jf_memory *memory,
                                      jf_index reported, const jf_real *y,
                                      jf_candidates *candidates)
{
    candidates->count = 1;
    candidates->log_priors[0] = JF_NEVER; /* for compilers, which do not know that modes exist */
    for (jf_index j = 0; j < design->model_modes; j++) {
        if (reported >= 0 && j != reported) candidates->log_priors[j] = JF_NEVER;
        else candidates->log_priors[j] = jf_ways(design, memory, j, candidates->shares[j]);
    }
    return reported < 0 ? jf_narrow(design, memory, y, candidates) : 0;
}

/* Give each candidate its prior: the members mixed, or without a bank the one filter's. */
JF_INLINE void jf_give_priors(const jf_design *design, const jf_memory *memory,
                              const jf_candidates *candidates)
{
    const jf_belief single = {memory->x_next, memory->upper};
    for (jf_index j = 0; j < design->model_modes; j++) {
        if (!jf_is_candidate(candidates, j)) continue;
        jf_trial trial;
        jf_find_trial(design, memory, j, &trial);
        if (memory->footing != JF_BANKED) jf_copy_belief(design->n, &trial.prior, &single);
        else jf_mix(design, memory, candidates->shares[j], &trial.prior);
    }
}

/* The exact step's stages without the gate, from a trial's prior into `belief`. */
JF_RARE unsigned jf_run_trial(const jf_design *design, const jf_memory *memory, jf_index mode,
                              const jf_measurement *measurement, const jf_trial *trial,
                              const jf_belief *belief)
{
    const jf_result *result = &trial->result;
    jf_linear linear;
    jf_posterior posterior;
    jf_start_posterior(design, memory->work, &posterior);

    unsigned flags = 0;
    jf_copy_belief(design->n, belief, &trial->prior);
    if (!jf_all_known(design->n, belief, memory->ceiling)) {
        jf_forget(design, memory, belief);
        flags |= JF_DIFFUSE;
    }
    jf_linearise(design, mode, belief->x, memory->u, measurement, result->innovation, &linear);
    jf_linearise_outputs(design, memory, &linear);
    if (design->sensors) {
        jf_score scores[JF_MAX_SENSORS];
        jf_score_sensors(design, memory, &linear, belief->factor, &posterior, scores,
                         result->pivots);
        for (jf_index sensor = 0; sensor < design->sensors; sensor++)
            result->sensor_nis[sensor] = scores[sensor].nis;
    }
    jf_condition(design, memory, &linear, belief->factor, linear.present, &posterior);
    jf_report_state(design, &linear, &posterior, result);
    jf_copy(design->m, result->pivots, posterior.pivots);
    *result->nis = posterior.nis;
    jf_predict(design, &linear, &posterior, belief);
    jf_hand_on(design, memory, mode, belief, result);
    if (posterior.is_astray) flags |= JF_DOUBTFUL;
    return flags | jf_missing(design, mode, &linear);
}

/* Run each candidate's trial on the measurement, and weigh it by its prior times its density.
 * `arrived` has all the outputs that came, which decide the chain's mode. */
JF_RARE void jf_weigh(const jf_design *design, const jf_memory *memory,
                      const jf_candidates *candidates, const jf_real *arrived,
                      const jf_measurement *measurement, jf_weighing *weighing,
                      jf_real *probabilities)
{
    const jf_index N = design->model_modes;
    jf_trial trial;
    unsigned trial_flags[JF_MAX_BANK];
    int first = 1;
    weighing->flags = 0;
    weighing->least_nis = 0;
    for (jf_index j = 0; j < N; j++) {
        trial_flags[j] = 0;
        if (!jf_is_candidate(candidates, j)) continue;
        const jf_index mode = jf_chain_mode(design, memory->position.mode, j, arrived);
        jf_member member;
        jf_find_member(design, memory, j, &member);
        jf_find_trial(design, memory, j, &trial);
        trial_flags[j] = jf_run_trial(design, memory, mode, measurement, &trial, &member.belief);
        weighing->flags |= trial_flags[j] & ~(unsigned)JF_DOUBTFUL;
        const jf_real nis = *trial.result.nis;
        weighing->least_nis = first ? nis : jf_min(weighing->least_nis, nis);
        first = 0;
    }
    /* Each NIS counts from the least, so that a huge one cannot drown the priors. */
    for (jf_index j = 0; j < N; j++) {
        weighing->log_weights[j] = candidates->log_priors[j];
        if (!jf_is_candidate(candidates, j)) continue;
        jf_find_trial(design, memory, j, &trial);
        const jf_real excess = *trial.result.nis - weighing->least_nis;
        weighing->log_weights[j] += jf_log_density(design->m, trial.result.pivots, excess);
    }
    weighing->log_total = jf_shares(N, weighing->log_weights, probabilities);
    weighing->likeliest = jf_largest(N, weighing->log_weights);
    weighing->is_astray = (trial_flags[weighing->likeliest] & JF_DOUBTFUL) != 0;
}

/* Each sensor's score is its least in any trial, so the gate passes whatever one mode explains. */
JF_INLINE void jf_score_trials(const jf_design *design, const jf_memory *memory,
                               const jf_candidates *candidates, const jf_weighing *weighing,
                               const uint8_t *present, jf_score *scores)
{
    jf_trial trial;
    jf_find_trial(design, memory, weighing->likeliest, &trial);
    for (jf_index sensor = 0; sensor < jf_scored(design); sensor++) {
        if (design->sensors) scores[sensor].nis = trial.result.sensor_nis[sensor];
        else scores[sensor].nis = weighing->least_nis;
        scores[sensor].outputs = jf_count_owned(design, sensor, present);
        scores[sensor].rejected = 0;
    }
    for (jf_index j = 0; design->sensors && j < design->model_modes; j++) {
        if (!jf_is_candidate(candidates, j)) continue;
        jf_find_trial(design, memory, j, &trial);
        for (jf_index sensor = 0; sensor < design->sensors; sensor++) {
            const jf_real nis = trial.result.sensor_nis[sensor]; /* 0 if the mode ignores it */
            if (nis > 0) scores[sensor].nis = jf_min(scores[sensor].nis, nis);
        }
    }
}

/* jf_widen for every candidate's prior, by the innovation that is published. */
JF_RARE void jf_widen_priors(const jf_design *design, const jf_memory *memory,
                             const jf_candidates *candidates, const jf_real *y,
                             const uint8_t *forced, jf_real *innovation)
{
    const jf_measurement measurement = {y, NULL};
    for (jf_index j = 0; j < design->model_modes; j++) {
        if (!jf_is_candidate(candidates, j)) continue;
        jf_trial trial;
        jf_linear linear;
        jf_find_trial(design, memory, j, &trial);
        const jf_index mode = jf_chain_mode(design, memory->position.mode, j, y);
        jf_linearise(design, mode, trial.prior.x, memory->u, &measurement, trial.result.innovation,
                     &linear);
        jf_linearise_outputs(design, memory, &linear);
        linear.innovation = innovation;
        jf_widen(design, &linear, forced, memory->ceiling, trial.prior.factor);
    }
}

/* Write the mixture of the trials, whose covariance includes the spread between them.
 * As in jf_mix, the sums are taken about the likeliest. */
JF_RARE void jf_blend(const jf_design *design, const jf_memory *memory, const jf_result *result)
{
    const jf_index n = design->n;
    const jf_index N = design->model_modes;
    const jf_real *shares = result->probabilities;
    jf_trial centre, trial;
    jf_find_trial(design, memory, jf_largest(N, shares), &centre);

    jf_clear(n, result->x);
    jf_clear(n, result->x_next);
    for (jf_index j = 0; j < N; j++) {
        if (!(shares[j] > 0)) continue;
        jf_find_trial(design, memory, j, &trial);
        for (jf_index a = 0; a < n; a++) {
            result->x[a] += shares[j] * jf_state_apart(design, trial.result.x, centre.result.x, a);
            result->x_next[a] +=
                shares[j] * jf_state_apart(design, trial.result.x_next, centre.result.x_next, a);
        }
    }

    jf_real apart[JF_MAX_STATES]; /* a trial's x less the mixture's */
    if (result->variances) jf_clear(n, result->variances);
    if (result->covariance) jf_clear(JF_TRIANGLE(n), result->covariance);
    for (jf_index j = 0; j < N; j++) {
        if (!(shares[j] > 0)) continue;
        jf_find_trial(design, memory, j, &trial);
        for (jf_index a = 0; a < n; a++) {
            const jf_real *row = trial.result.covariance + JF_TRIANGLE(a);
            apart[a] = jf_state_apart(design, trial.result.x, centre.result.x, a) - result->x[a];
            for (jf_index b = 0; result->covariance && b <= a; b++) {
                const jf_real moment = row[b] + apart[a] * apart[b];
                result->covariance[JF_TRIANGLE(a) + b] += shares[j] * moment;
            }
            if (result->variances)
                result->variances[a] += shares[j] * (row[a] + apart[a] * apart[a]);
        }
    }
    jf_add(n, result->x, 1, centre.result.x);
    jf_add(n, result->x_next, 1, centre.result.x_next);
    jf_wrap_states(design, result->x);
    jf_wrap_states(design, result->x_next);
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

/* A step with several candidates. Returns its flags. */
JF_RARE unsigned jf_bank_step(const jf_design *design, const jf_gate *gate, jf_memory *memory,
                              const jf_candidates *candidates, const jf_measurement *measurement,
                              const jf_result *result)
{
    const jf_index m = design->m;
    const jf_real *y = measurement->y;
    jf_leave(design, memory);
    jf_age(design, memory, 1);
    jf_give_priors(design, memory, candidates);

    /* Weigh the candidates by the whole measurement. */
    jf_weighing weighing;
    jf_trial best;
    uint8_t present[JF_MAX_OUTPUTS];
    jf_weigh(design, memory, candidates, y, measurement, &weighing, result->probabilities);
    jf_find_trial(design, memory, weighing.likeliest, &best);
    for (jf_index i = 0; i < m; i++) present[i] = best.result.pivots[i] > 0;
    jf_copy(m, result->innovation, best.result.innovation);
    jf_clear(m, result->pivots);
    jf_report_likeliest(design, memory, &weighing, present, result);
    unsigned flags = weighing.flags;
    if (flags & JF_DIFFUSE) jf_open_gate(design, memory);

    /* Gate. */
    jf_score scores[JF_MAX_SENSORS];
    jf_verdict verdict;
    jf_score_trials(design, memory, candidates, &weighing, present, scores);
    const jf_evidence evidence = {y, present, result->innovation, result->pivots};
    const unsigned objections = jf_judge(design, gate, memory, &evidence, scores, &verdict);
    if (jf_doubts(design, memory)) flags |= JF_DOUBTFUL;
    jf_report_scores(design, scores, result);
    if (objections & JF_REACQUIRED)
        jf_widen_priors(design, memory, candidates, y, verdict.forced, result->innovation);

    /* If it objected, weigh them again by what it allows. */
    if (objections) {
        jf_real allowed[JF_MAX_OUTPUTS];
        for (jf_index i = 0; i < m; i++) allowed[i] = verdict.used[i] ? y[i] : JF_OVERFLOW;
        const jf_measurement gated = {allowed, measurement->sd};
        jf_weigh(design, memory, candidates, y, &gated, &weighing, result->probabilities);
        if (verdict.count) jf_report_likeliest(design, memory, &weighing, verdict.used, result);
    }

    /* The trials' predictions are the new members. */
    for (jf_index j = 0; j < design->model_modes; j++) {
        jf_member member;
        jf_find_member(design, memory, j, &member);
        *member.log_weight = jf_max(weighing.log_weights[j] - weighing.log_total, JF_NEVER);
    }
    jf_blend(design, memory, result);
    jf_copy(design->n, memory->x_next, result->x_next);
    const jf_index mode = jf_chain_mode(design, memory->position.mode, weighing.likeliest, y);
    jf_advance(design, &memory->position, mode, 0);
    memory->footing = JF_BANKED;
    if (weighing.is_astray) flags |= JF_DOUBTFUL;
    return flags | objections | jf_collect_trouble(design, memory);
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
    if (candidates.count > 1)
        return flags | jf_bank_step(design, gate, memory, &candidates, measurement, result);

    /* With one candidate this is an ordinary step, which can return to the table. */
    const jf_index only = reported >= 0 ? reported : jf_largest(N, candidates.log_priors);
    if (memory->footing == JF_BANKED) jf_collapse(design, memory, candidates.shares[only]);
    jf_clear(N, result->probabilities);
    result->probabilities[only] = 1;
    *result->log_mixture = 0;
    const jf_index mode = jf_chain_mode(design, memory->position.mode, only, y);
    return jf_step(design, gate, memory, mode, measurement, result);
}
