/* Pairs of a last step's motion and this step's mode: a trial for each, their weights, and their
 * mixture. reference/pairs.py explains it. Pair number j * motions + g is mode j after motion g. */

typedef struct {
    jf_belief belief; /* its prediction */
    jf_result result;
    jf_real *share;  /* of its mode's chance: before the weighing and after; 0 if it was not run */
    jf_real *chance; /* after the weighing, among all pairs */
} jf_trial;

#define JF_TRIAL_SIZE(n, m, sensors)                                                              \
    (JF_FACTOR(n) + 3 * (n) + 3 + 2 * (m) + (sensors) + JF_TRIANGLE(n) + JF_VECTOR)
#define JF_MAX_PAIRS (JF_MAX_BANK * JF_MAX_MOTIONS)

/* What all the trials of one round are given. */
typedef struct {
    const jf_real *arrived; /* all the outputs that came, which decide the chain's mode */
    jf_measurement measurement;
    const uint8_t *forced; /* null, or the outputs for which each prior is to be widened */
    jf_real *innovation;   /* by which it is */
} jf_round;

/* What one round has shown. */
typedef struct {
    unsigned flags;
    jf_real least_nis;
    jf_real least_sensor_nis[JF_MAX_SENSORS]; /* in any trial that sees the sensor, or else 0 */
    jf_real log_weights[JF_MAX_BANK]; /* of the modes: unscaled, with each NIS less the least */
    jf_real log_total;                /* of their sum */
    jf_index likeliest;               /* pair */
    int is_astray;                    /* as that one's posterior is */
} jf_weighing;

JF_INLINE jf_index jf_pairs(const jf_design *design)
{
    return design->model_modes * design->motions;
}

JF_INLINE void jf_find_trial(const jf_design *design, const jf_memory *memory, jf_index pair,
                             jf_trial *trial)
{
    const jf_index n = design->n;
    const jf_index m = design->m;
    jf_real *block = memory->trials + pair * JF_TRIAL_SIZE(n, m, design->sensors);
    trial->belief.factor = jf_carve(&block, JF_FACTOR(n));
    trial->belief.x = jf_carve(&block, n);
    trial->share = jf_carve(&block, 1);
    trial->chance = jf_carve(&block, 1);
    trial->result.x = jf_carve(&block, n);
    trial->result.x_next = jf_carve(&block, n);
    trial->result.nis = jf_carve(&block, 1);
    trial->result.innovation = jf_carve(&block, m);
    trial->result.sensor_nis = jf_carve(&block, design->sensors);
    trial->result.pivots = jf_carve(&block, m);
    trial->result.variances = NULL;
    trial->result.covariance = jf_carve(&block, JF_TRIANGLE(n) + JF_VECTOR);
}

/* The prior after one motion, for a mode to which the members lead in these shares.
 * Returns that motion's share. If that is 0, there is no prior. */
JF_INLINE jf_real jf_pairs_prior(const jf_design *design, const jf_memory *memory,
                                 const jf_real *shares, jf_index motion, const jf_belief *prior)
{
    if (memory->footing != JF_BANKED) {
        const jf_index last = jf_last_mode(design, memory);
        if (motion != (last < 0 ? 0 : design->motion_of[last])) return 0;
        const jf_belief single = {memory->x_next, memory->upper};
        jf_copy_belief(design->n, prior, &single);
        return 1;
    }
    jf_real within[JF_MAX_BANK];
    jf_real total = 0;
    for (jf_index i = 0; i < design->model_modes; i++) {
        within[i] = design->motion_of[i] == motion ? shares[i] : 0;
        total += within[i];
    }
    if (!(total > JF_TINY)) return 0;
    for (jf_index i = 0; i < design->model_modes; i++) within[i] /= total;
    jf_mix_members(design, memory, within, prior);
    return total;
}

/* The exact step's stages without the gate, on the trial's belief, in a mode of the chain. */
JF_RARE unsigned jf_run_trial(const jf_design *design, const jf_memory *memory, jf_index mode,
                              const jf_round *round, const jf_trial *trial)
{
    const jf_belief *belief = &trial->belief;
    const jf_result *result = &trial->result;
    jf_linear linear;
    jf_posterior posterior;
    jf_start_posterior(design, memory->work, &posterior);

    unsigned flags = 0;
    if (!jf_all_known(design->n, belief, memory->ceiling)) {
        jf_forget(design, memory, belief);
        flags |= JF_DIFFUSE;
    }
    jf_linearise(design, mode, belief->x, memory->u, &round->measurement, result->innovation,
                 &linear);
    jf_linearise_outputs(design, memory, &linear);
    if (round->forced) {
        linear.innovation = round->innovation;
        jf_widen(design, &linear, round->forced, memory->ceiling, belief->factor);
        linear.innovation = result->innovation;
    }

    int reported = 0;
    if (design->sensors) {
        jf_score scores[JF_MAX_SENSORS];
        reported = jf_score_sensors(design, memory, &linear, belief->factor, &posterior, scores,
                                    result->pivots);
        for (jf_index sensor = 0; sensor < design->sensors; sensor++)
            result->sensor_nis[sensor] = scores[sensor].nis;
    }
    if (reported != 1)
        jf_condition(design, memory, &linear, belief->factor, linear.present, &posterior);
    jf_report_state(design, &linear, &posterior, result);
    jf_copy(design->m, result->pivots, posterior.pivots);
    *result->nis = posterior.nis;
    jf_predict(design, &linear, &posterior, belief);
    jf_hand_on(design, memory, mode, belief, result);
    if (posterior.is_astray) flags |= JF_DOUBTFUL;
    return flags | jf_missing(design, mode, &linear);
}

JF_INLINE void jf_keep_least_scores(const jf_design *design, const jf_result *result, int is_first,
                                    jf_weighing *weighing)
{
    weighing->least_nis = is_first ? *result->nis : jf_min(weighing->least_nis, *result->nis);
    for (jf_index sensor = 0; sensor < design->sensors; sensor++) {
        const jf_real nis = result->sensor_nis[sensor]; /* 0 if the mode ignores it */
        jf_real *least = weighing->least_sensor_nis + sensor;
        if (is_first || *least == 0) *least = nis;
        else if (nis > 0) *least = jf_min(*least, nis);
    }
}

/* Run the trial of every pair that has a chance. */
JF_INLINE void jf_run_trials(const jf_design *design, const jf_memory *memory,
                             const jf_candidates *candidates, const jf_round *round,
                             jf_weighing *weighing, JF_PLAIN uint8_t *is_astray)
{
    int is_first = 1;
    weighing->flags = 0;
    weighing->least_nis = 0;
    for (jf_index j = 0; j < design->model_modes; j++) {
        const jf_index mode = jf_chain_mode(design, memory->position.mode, j, round->arrived);
        for (jf_index g = 0; g < design->motions; g++) {
            const jf_index pair = j * design->motions + g;
            jf_trial trial;
            jf_find_trial(design, memory, pair, &trial);
            is_astray[pair] = 0;
            *trial.share = 0;
            if (!jf_is_candidate(candidates, j)) continue;
            *trial.share = jf_pairs_prior(design, memory, candidates->shares[j], g, &trial.belief);
            if (!(*trial.share > 0)) continue;

            const unsigned flags = jf_run_trial(design, memory, mode, round, &trial);
            is_astray[pair] = (flags & JF_DOUBTFUL) != 0;
            weighing->flags |= flags & ~(unsigned)JF_DOUBTFUL;
            jf_keep_least_scores(design, &trial.result, is_first, weighing);
            is_first = 0;
        }
    }
}

/* Weigh the shares of a candidate's pairs by their densities. Returns the logarithm of its own.
 * Each NIS counts from the least, so that a huge one cannot drown the priors. */
JF_INLINE jf_real jf_weigh_motions(const jf_design *design, const jf_memory *memory, jf_index j,
                                   jf_real least_nis)
{
    jf_real logs[JF_MAX_MOTIONS];
    jf_real shares[JF_MAX_MOTIONS];
    jf_trial trial;
    logs[0] = JF_NEVER; /* for compilers, which do not know that motions exist */
    for (jf_index g = 0; g < design->motions; g++) {
        jf_find_trial(design, memory, j * design->motions + g, &trial);
        logs[g] = JF_NEVER;
        if (!(*trial.share > 0)) continue;
        logs[g] = jf_log_density(design->m, trial.result.pivots, *trial.result.nis - least_nis);
        if (*trial.share != 1) logs[g] += jf_log(*trial.share);
    }
    const jf_real log_density = jf_shares(design->motions, logs, shares);
    for (jf_index g = 0; g < design->motions; g++) {
        jf_find_trial(design, memory, j * design->motions + g, &trial);
        *trial.share = shares[g];
    }
    return log_density;
}

/* Run the trials, and weigh each by its prior times its density. `probabilities` are the modes'. */
JF_RARE void jf_weigh(const jf_design *design, const jf_memory *memory,
                      const jf_candidates *candidates, const jf_round *round, jf_weighing *weighing,
                      jf_real *probabilities)
{
    const jf_index N = design->model_modes;
    uint8_t is_astray[JF_MAX_PAIRS];
    jf_run_trials(design, memory, candidates, round, weighing, is_astray);
    for (jf_index j = 0; j < N; j++) {
        weighing->log_weights[j] = candidates->log_priors[j];
        if (jf_is_candidate(candidates, j))
            weighing->log_weights[j] += jf_weigh_motions(design, memory, j, weighing->least_nis);
    }
    weighing->log_total = jf_shares(N, weighing->log_weights, probabilities);

    jf_real most = -1;
    weighing->likeliest = 0;
    weighing->is_astray = 0;
    for (jf_index j = 0; j < N; j++) {
        for (jf_index pair = j * design->motions; pair < (j + 1) * design->motions; pair++) {
            jf_trial trial;
            jf_find_trial(design, memory, pair, &trial);
            *trial.chance = probabilities[j] * *trial.share;
            if (!(*trial.share > 0) || *trial.chance <= most) continue;
            most = *trial.chance;
            weighing->likeliest = pair;
            weighing->is_astray = is_astray[pair];
        }
    }
}

/* Make each candidate's member of its pairs' predictions. */
JF_INLINE void jf_merge_pairs(const jf_design *design, const jf_memory *memory,
                              const jf_candidates *candidates, const jf_weighing *weighing)
{
    const jf_index size = JF_TRIAL_SIZE(design->n, design->m, design->sensors);
    for (jf_index j = 0; j < design->model_modes; j++) {
        jf_member member;
        jf_find_member(design, memory, j, &member);
        *member.log_weight = jf_max(weighing->log_weights[j] - weighing->log_total, JF_NEVER);
        if (!jf_is_candidate(candidates, j)) continue;

        jf_real shares[JF_MAX_MOTIONS];
        shares[0] = 0; /* for compilers, as above */
        for (jf_index g = 0; g < design->motions; g++) {
            jf_trial trial;
            jf_find_trial(design, memory, j * design->motions + g, &trial);
            shares[g] = *trial.share;
        }
        const jf_beliefs pairs = {memory->trials + j * design->motions * size, size,
                                  design->motions};
        jf_mix(design, &pairs, shares, &member.belief, memory->work);
    }
}

/* Write the mixture of the trials, whose covariance includes the spread between them.
 * As in jf_mix, the sums are taken about the likeliest. */
JF_RARE void jf_blend(const jf_design *design, const jf_memory *memory, jf_index likeliest,
                      const jf_result *result)
{
    const jf_index n = design->n;
    jf_trial centre, trial;
    jf_find_trial(design, memory, likeliest, &centre);

    jf_clear(n, result->x);
    jf_clear(n, result->x_next);
    for (jf_index pair = 0; pair < jf_pairs(design); pair++) {
        jf_find_trial(design, memory, pair, &trial);
        const jf_real chance = *trial.chance;
        if (!(chance > 0)) continue;
        for (jf_index a = 0; a < n; a++) {
            result->x[a] += chance * jf_state_apart(design, trial.result.x, centre.result.x, a);
            result->x_next[a] +=
                chance * jf_state_apart(design, trial.result.x_next, centre.result.x_next, a);
        }
    }

    jf_real apart[JF_MAX_STATES]; /* a trial's x less the mixture's */
    if (result->variances) jf_clear(n, result->variances);
    if (result->covariance) jf_clear(JF_TRIANGLE(n), result->covariance);
    for (jf_index pair = 0; pair < jf_pairs(design); pair++) {
        jf_find_trial(design, memory, pair, &trial);
        const jf_real chance = *trial.chance;
        if (!(chance > 0)) continue;
        for (jf_index a = 0; a < n; a++) {
            const jf_real *row = trial.result.covariance + JF_TRIANGLE(a);
            apart[a] = jf_state_apart(design, trial.result.x, centre.result.x, a) - result->x[a];
            for (jf_index b = 0; result->covariance && b <= a; b++) {
                const jf_real moment = row[b] + apart[a] * apart[b];
                result->covariance[JF_TRIANGLE(a) + b] += chance * moment;
            }
            if (result->variances)
                result->variances[a] += chance * (row[a] + apart[a] * apart[a]);
        }
    }
    jf_add(n, result->x, 1, centre.result.x);
    jf_add(n, result->x_next, 1, centre.result.x_next);
    jf_wrap_states(design, result->x);
    jf_wrap_states(design, result->x_next);
}
