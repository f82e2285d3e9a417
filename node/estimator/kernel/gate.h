/* The gate: which outputs a step may use. reference/gate.py explains the rule.
 *
 * Every kind of step scores each sensor against the prior alone, and brings those scores here. A
 * model that lists no sensors has one, which owns all the outputs.
 */
#define JF_NO_GATE ((jf_real)1e29) /* a limit that stands for infinity, in any precision */

typedef struct {
    jf_real nis_limit;     /* with all outputs present */
    const jf_real *shares; /* (m + 1) of that limit, by the number of outputs that are present */
    int32_t patience;      /* rejections in a row, after which the data are believed; 0 is never */
} jf_gate;

/* How one sensor's report stands against the prior. */
typedef struct {
    jf_real nis;
    int outputs; /* that are present; 0 if it did not report */
    int rejected;
} jf_score;

/* A step's measurement, by output. */
typedef struct {
    const jf_real *y;
    const uint8_t *present;
    const jf_real *innovation;
    const jf_real *variances; /* of the innovation */
} jf_evidence;

/* What the gate allows, by output. */
typedef struct {
    uint8_t used[JF_MAX_OUTPUTS];
    uint8_t forced[JF_MAX_OUTPUTS]; /* used only because their sensor has won its appeal */
    int count;                      /* of those that are used */
} jf_verdict;

/* How many of the marked outputs are this sensor's. */
JF_INLINE int jf_count_owned(const jf_design *design, jf_index sensor, const uint8_t *marks)
{
    int count = 0;
    for (jf_index i = 0; i < design->m; i++) count += marks[i] && jf_owner(design, i) == sensor;
    return count;
}

/* The limit on the NIS of a report with so many outputs. */
JF_INLINE jf_real jf_limit(const jf_design *design, const jf_gate *gate, jf_index sensor,
                           int outputs)
{
    if (design->sensors) {
        const jf_real sensors_own = design->sensor_limits[sensor * (design->m + 1) + outputs];
        if (sensors_own >= 0) return sensors_own;
    }
    return gate->nis_limit * gate->shares[outputs];
}

/* Whether such a report is within the gate. NaN is not. */
JF_INLINE int jf_passes(const jf_design *design, const jf_gate *gate, jf_index sensor, int outputs,
                        jf_real nis)
{
    return nis <= jf_limit(design, gate, sensor, outputs);
}

/* Mark the scores that are beyond the gate, and return whether any is. This remembers nothing. */
JF_INLINE int jf_screen(const jf_design *design, const jf_gate *gate, jf_score *scores)
{
    int any = 0;
    for (jf_index sensor = 0; sensor < jf_scored(design); sensor++) {
        jf_score *score = scores + sensor;
        score->rejected = !jf_passes(design, gate, sensor, score->outputs, score->nis);
        any |= score->rejected;
    }
    return any;
}

JF_INLINE void jf_report_scores(const jf_design *design, const jf_score *scores,
                                const jf_result *result)
{
    for (jf_index sensor = 0; sensor < design->sensors; sensor++) {
        result->sensor_nis[sensor] = jf_min(scores[sensor].nis, JF_OVERFLOW);
        result->sensor_rejected[sensor] = (uint8_t)scores[sensor].rejected;
    }
}

/* Whether a report that passes would change nothing in the gate's memory but the strain. */
JF_INLINE int jf_gate_is_at_rest(const jf_design *design, const jf_memory *memory)
{
    return !design->sensors && !memory->histories->refused && !memory->ungated;
}

/* Whether jf_judge may reject a report that passes jf_screen, so that a step needs all of it. */
JF_INLINE int jf_may_bar_a_report(const jf_design *design, const jf_memory *memory)
{
    for (jf_index sensor = 0; sensor < design->sensors; sensor++) {
        const jf_history *history = memory->histories + sensor;
        if (history->has_misled || (history->must_vary && jf_repeats_itself(history, 1))) return 1;
    }
    return 0;
}

JF_INLINE void jf_note_reports(const jf_design *design, jf_memory *memory, const jf_real *y,
                               const uint8_t *present, const jf_score *scores)
{
    for (jf_index sensor = 0; sensor < design->sensors; sensor++)
        if (scores[sensor].outputs)
            jf_note_values(design, memory, sensor, y, present, !scores[sensor].rejected);
}

/* A sensor that seems stuck is used for as long as it fits well, and once rejected it stays so.
 * If it was used, then its first new value goes to appeal. */
JF_INLINE void jf_bar_stuck_sensors(const jf_design *design, const jf_gate *gate,
                                    const jf_memory *memory, jf_score *scores)
{
    for (jf_index sensor = 0; sensor < design->sensors; sensor++) {
        const jf_history *history = memory->histories + sensor;
        jf_score *score = scores + sensor;
        if (!score->outputs || jf_limit(design, gate, sensor, score->outputs) >= JF_NO_GATE)
            continue;
        const int fits_badly = score->nis > (jf_real)(JF_ALLOWED_NIS * score->outputs);
        if (jf_is_stuck(history)) score->rejected |= history->refused || fits_badly;
        else if (history->has_misled) score->rejected = 1;
    }
}

JF_INLINE void jf_accept_passed(const jf_design *design, jf_memory *memory, const jf_score *scores)
{
    for (jf_index sensor = 0; sensor < jf_scored(design); sensor++) {
        const jf_score *score = scores + sensor;
        if (score->outputs && !score->rejected)
            jf_accept(design, memory, sensor, score->nis, score->outputs);
    }
}

/* The whole stage for a step on the table, which lacks no output and has passed jf_screen. */
JF_INLINE void jf_pass_all(const jf_design *design, jf_memory *memory, jf_index mode,
                           const jf_real *y, const jf_score *scores)
{
    jf_note_reports(design, memory, y, design->measured + mode * design->m, scores);
    jf_accept_passed(design, memory, scores);
}

/* The whole stage: judge the scores, remember how that went, and say which outputs to use.
 * Returns JF_REJECTED, JF_REACQUIRED, both or neither. */
JF_INLINE unsigned jf_judge(const jf_design *design, const jf_gate *gate, jf_memory *memory,
                            const jf_evidence *evidence, jf_score *scores, jf_verdict *verdict)
{
    const uint8_t *present = evidence->present;
    verdict->count = 0;
    for (jf_index i = 0; i < design->m; i++) {
        verdict->used[i] = present[i];
        ((JF_PLAIN uint8_t *)verdict->forced)[i] = 0;
        verdict->count += present[i];
    }
    if (!memory->ungated) jf_screen(design, gate, scores);
    else if (verdict->count) memory->ungated--;
    jf_note_reports(design, memory, evidence->y, present, scores);
    jf_bar_stuck_sensors(design, gate, memory, scores);

    /* Those that passed go first, because they are the witnesses against the others. */
    jf_accept_passed(design, memory, scores);
    unsigned flags = 0;
    for (jf_index sensor = 0; sensor < jf_scored(design); sensor++) {
        if (!scores[sensor].rejected) continue;
        const jf_appeal appeal = {sensor, scores[sensor].nis, scores[sensor].outputs,
                                  present, evidence->innovation, evidence->variances};
        const unsigned outcome = jf_hear_appeal(design, gate->patience, memory, &appeal);
        const int believed = outcome == JF_REACQUIRED;
        flags |= outcome;
        scores[sensor].rejected = !believed;
        if (!believed) verdict->count -= scores[sensor].outputs;
        for (jf_index i = 0; i < design->m; i++) {
            if (!present[i] || jf_owner(design, i) != sensor) continue;
            verdict->used[i] = (uint8_t)believed;
            verdict->forced[i] = (uint8_t)believed;
        }
    }
    return flags;
}
