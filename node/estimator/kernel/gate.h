/* The gate: which outputs a step may use. reference/gate.py explains the rule.
 *
 * Every kind of step scores each sensor against the prior alone, and brings those scores here. A
 * model that lists no sensors has one, which owns all the outputs.
 */
#define JF_FAILING 3          /* rejections in a row, after which a sensor is no witness */
#define JF_SILENT_STEPS 1000  /* without an accepted report, after which it is none either, */
#define JF_SILENT_INTERVALS 8 /* unless that is within so many of its own intervals */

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

/* What the gate allows, by output. */
typedef struct {
    uint8_t used[JF_MAX_OUTPUTS];
    uint8_t forced[JF_MAX_OUTPUTS]; /* used only because the gate has run out of patience */
    int count;                      /* of those that are used */
} jf_verdict;

/* The number of scores that a step has. */
JF_INLINE jf_index jf_scored(const jf_design *design)
{
    return design->sensors ? design->sensors : 1;
}

JF_INLINE jf_index jf_owner(const jf_design *design, jf_index output)
{
    return design->sensors ? design->owners[output] : 0;
}

/* How many of the marked outputs are this sensor's. */
JF_INLINE int jf_count_owned(const jf_design *design, jf_index sensor, const uint8_t *marks)
{
    int count = 0;
    for (jf_index i = 0; i < design->m; i++) count += marks[i] && jf_owner(design, i) == sensor;
    return count;
}

/* Whether a report of so many outputs is within the gate. NaN is not. */
JF_INLINE int jf_passes(const jf_design *design, const jf_gate *gate, jf_index sensor, int outputs,
                        jf_real nis)
{
    if (design->sensors) {
        const jf_real limit = design->sensor_limits[sensor * (design->m + 1) + outputs];
        const int has_own_gate = limit >= 0;
        if (has_own_gate) return nis <= limit;
    }
    return nis <= gate->nis_limit * gate->shares[outputs];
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

/* Whether a report that passes would leave the gate's memory as it is. */
JF_INLINE int jf_gate_is_at_rest(const jf_design *design, const jf_memory *memory)
{
    return !design->sensors && !memory->refused && !memory->ungated;
}

/* Let steps go by for every sensor. */
JF_INLINE void jf_age(const jf_design *design, jf_memory *memory, uint64_t steps)
{
    for (jf_index sensor = 0; sensor < design->sensors; sensor++) {
        jf_history *history = memory->histories + sensor;
        const uint64_t age = (uint32_t)history->age + steps;
        history->age = (int32_t)(age < JF_LONGEST_COUNT ? age : JF_LONGEST_COUNT);
    }
}

JF_INLINE int32_t *jf_refusals(const jf_design *design, jf_memory *memory, jf_index sensor)
{
    return design->sensors ? &memory->histories[sensor].refused : &memory->refused;
}

/* Note that a sensor's report was used. */
JF_INLINE void jf_accept(const jf_design *design, jf_memory *memory, jf_index sensor)
{
    *jf_refusals(design, memory, sensor) = 0;
    if (!design->sensors) return;
    jf_history *history = memory->histories + sensor;
    if (history->age) history->interval = history->age;
    history->age = 0;
}

/* The same, for every sensor that reported and was not rejected. */
JF_INLINE void jf_accept_passed(const jf_design *design, jf_memory *memory, const jf_score *scores)
{
    for (jf_index sensor = 0; sensor < jf_scored(design); sensor++)
        if (scores[sensor].outputs && !scores[sensor].rejected) jf_accept(design, memory, sensor);
}

/* Whether a sensor still vouches for the filter: it is heard, and it is being accepted. */
JF_INLINE int jf_is_witness(const jf_history *history)
{
    const int heard =
        history->age <= JF_SILENT_STEPS || history->age / JF_SILENT_INTERVALS <= history->interval;
    return heard && history->refused < JF_FAILING;
}

/* Whether a sensor that has just failed the gate has waited long enough to be believed. */
JF_INLINE int jf_out_of_patience(const jf_design *design, const jf_gate *gate, jf_memory *memory,
                                 jf_index sensor)
{
    const int has_own_patience = design->sensors && design->patiences[sensor] >= 0;
    const int32_t patience = has_own_patience ? design->patiences[sensor] : gate->patience;
    if (!patience || *jf_refusals(design, memory, sensor) < patience) return 0;
    if (has_own_patience) return 1;
    for (jf_index other = 0; other < design->sensors; other++)
        if (other != sensor && jf_is_witness(memory->histories + other)) return 0;
    return 1;
}

/* Believe a sensor that has failed the gate, or count its rejection. Returns the flag for that. */
JF_RARE unsigned jf_hear_appeal(const jf_design *design, const jf_gate *gate, jf_memory *memory,
                                jf_index sensor)
{
    if (jf_out_of_patience(design, gate, memory, sensor)) {
        jf_accept(design, memory, sensor);
        return JF_REACQUIRED;
    }
    int32_t *refused = jf_refusals(design, memory, sensor);
    if (*refused < 0x7fffffff) ++*refused;
    return JF_REJECTED;
}

/* The whole stage: judge the scores, remember how that went, and say which outputs to use.
 * Returns JF_REJECTED, JF_REACQUIRED, both or neither. */
JF_INLINE unsigned jf_judge(const jf_design *design, const jf_gate *gate, jf_memory *memory,
                            const uint8_t *present, jf_score *scores, jf_verdict *verdict)
{
    verdict->count = 0;
    for (jf_index i = 0; i < design->m; i++) {
        verdict->used[i] = present[i];
        ((JF_PLAIN uint8_t *)verdict->forced)[i] = 0;
        verdict->count += present[i];
    }
    if (!memory->ungated) jf_screen(design, gate, scores);
    else if (verdict->count) memory->ungated--;

    /* Those that passed go first, because they are the witnesses against the others. */
    jf_accept_passed(design, memory, scores);
    unsigned flags = 0;
    for (jf_index sensor = 0; sensor < jf_scored(design); sensor++) {
        if (!scores[sensor].rejected) continue;
        const unsigned outcome = jf_hear_appeal(design, gate, memory, sensor);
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
