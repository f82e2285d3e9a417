/* The exact step: the Kalman filter's, behind the gate. */

/* The NIS and the pivots of one sensor among several, whose outputs are `owned`. */
JF_INLINE void jf_score_among(const jf_design *design, const jf_memory *memory,
                              const jf_linear *linear, const jf_real *factor, const uint8_t *owned,
                              int outputs, jf_posterior *posterior)
{
    if (outputs > 1 || !jf_score_output(design, linear, factor, owned, posterior))
        jf_update(design, linear, factor, owned, posterior);
    const int is_far = posterior->nis > (jf_real)(JF_ALLOWED_NIS * outputs);
    if (is_far && jf_measures_by_equations(design))
        jf_condition(design, memory, linear, factor, owned, posterior);
}

/* Score each sensor by an update with its outputs alone. `pivots` get those of these updates.
 *
 * Returns how many sensors reported. If that is one, the posterior is left as its own.
 */
JF_RARE int jf_score_sensors(const jf_design *design, const jf_memory *memory,
                             const jf_linear *linear, const jf_real *factor,
                             jf_posterior *posterior, jf_score *scores, JF_PLAIN jf_real *pivots)
{
    const jf_index m = design->m;
    uint8_t owned[JF_MAX_OUTPUTS];
    int reported = 0;
    for (jf_index i = 0; i < m; i++) pivots[i] = 0;
    for (jf_index sensor = 0; sensor < jf_scored(design); sensor++) {
        int outputs = 0;
        for (jf_index i = 0; i < m; i++) {
            owned[i] = linear->present[i] & (jf_owner(design, i) == sensor);
            outputs += owned[i];
        }
        scores[sensor].nis = 0;
        scores[sensor].outputs = outputs;
        scores[sensor].rejected = 0;
        if (!outputs) continue;

        const int is_alone = outputs == linear->count;
        if (is_alone) jf_condition(design, memory, linear, factor, owned, posterior);
        else jf_score_among(design, memory, linear, factor, owned, outputs, posterior);
        scores[sensor].nis = posterior->nis;
        for (jf_index i = 0; i < m; i++)
            if (owned[i]) pivots[i] = posterior->pivots[i];
        reported++;
    }
    return reported;
}

/* JF_MISSING or 0. A listed sensor may stay away, but not bring only a part of its outputs. */
JF_INLINE unsigned jf_missing(const jf_design *design, jf_index mode, const jf_linear *linear)
{
    if (!jf_lacks_outputs(design, mode, linear)) return 0;
    if (!design->sensors) return JF_MISSING;
    for (jf_index sensor = 0; sensor < design->sensors; sensor++) {
        const int outputs = jf_count_owned(design, sensor, linear->present);
        const int expected = jf_count_owned(design, sensor, design->measured + mode * design->m);
        if (outputs && outputs < expected) return JF_MISSING;
    }
    return 0;
}

/* Write how well the measurement fitted. The result's pivots are those of the scores so far.
 *
 * With sensors, the NIS is that of the ones that were used, or else the sum of the rejected ones'.
 */
JF_INLINE void jf_report_fit(const jf_design *design, const jf_score *scores,
                             const jf_verdict *verdict, const jf_posterior *posterior,
                             const jf_result *result)
{
    if (!design->sensors) {
        *result->nis = scores[0].nis;
        return;
    }
    jf_report_scores(design, scores, result);
    *result->nis = posterior->nis;
    for (jf_index i = 0; i < design->m; i++)
        if (verdict->used[i]) result->pivots[i] = posterior->pivots[i];
    for (jf_index sensor = 0; !verdict->count && sensor < design->sensors; sensor++)
        *result->nis += result->sensor_nis[sensor];
}

/* From the prior in the memory to the next x_next there. Returns the flags. */
JF_RARE unsigned jf_exact_step(const jf_design *design, const jf_gate *gate, jf_memory *memory,
                               jf_index mode, const jf_measurement *measurement,
                               const jf_result *result)
{
    const jf_belief belief = {memory->x_next, memory->upper};
    jf_linear linear;
    jf_score scores[JF_MAX_SENSORS];
    jf_verdict verdict;
    jf_posterior posterior;
    jf_start_posterior(design, memory->work, &posterior);
    posterior.tangent = result->tangent;

    unsigned flags = 0;
    if (!jf_all_known(design->n, &belief, memory->ceiling)) {
        jf_start_afresh(design, memory);
        flags |= JF_DIFFUSE;
    }

    /* Linearise. */
    jf_linearise(design, mode, belief.x, memory->u, measurement, result->innovation, &linear);
    jf_linearise_outputs(design, memory, &linear);
    flags |= jf_missing(design, mode, &linear);

    /* Gate. */
    const int reported = jf_score_sensors(design, memory, &linear, belief.factor, &posterior,
                                          scores, result->pivots);
    const jf_evidence evidence = {measurement->y, linear.present, linear.innovation,
                                  result->pivots};
    const unsigned objections = jf_judge(design, gate, memory, &evidence, scores, &verdict);
    if (objections & JF_REACQUIRED) {
        jf_widen(design, &linear, verdict.forced, memory->ceiling, belief.factor);
        memory->footing = JF_EXACT;
    }

    /* Update. If one sensor reported and passed, then scoring it has done that already. */
    if (reported != 1 || objections)
        jf_condition(design, memory, &linear, belief.factor, verdict.used, &posterior);
    if (posterior.is_astray) flags |= JF_DOUBTFUL;
    jf_report_state(design, &linear, &posterior, result);
    jf_report_fit(design, scores, &verdict, &posterior, result);

    /* Predict. */
    jf_predict(design, &linear, &posterior, &belief);
    jf_hand_on(design, memory, mode, &belief, result);

    /* The lower bound goes through the same two stages. */
    if (memory->footing == JF_BRACKETED) {
        jf_update(design, &linear, memory->lower, verdict.used, &posterior);
        jf_predict_factor(design, &linear, &posterior, memory->lower);
    }
    return flags | objections | jf_collect_trouble(design, memory);
}
