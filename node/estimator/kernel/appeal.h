/* A report has failed the gate. Either its sensor is wrong, or the filter has lost track.
 * reference/appeal.py explains the rule and its numbers. */
#define JF_AGREEING 8
#define JF_AGREEING_UNPROVEN 2
#define JF_AGREEMENT_NIS 54
#define JF_AGREEMENT_SHARE ((jf_real)0.0625)
#define JF_CLAIM_NIS 25
#define JF_BEYOND_CHANCE 20
#define JF_SILENT_INTERVALS 4
#define JF_UNSEEN ((jf_real)1e29)

/* A report that has failed the gate. Its arrays have all the outputs. */
typedef struct {
    jf_index sensor;
    jf_real nis;
    int count; /* of the sensor's outputs that are present */
    const uint8_t *present;
    const jf_real *innovation;
    const jf_real *variances; /* of the innovation */
} jf_appeal;

/* What other sensors say against a run of rejected reports. */
typedef enum {
    JF_NO_TESTIMONY,
    JF_AWAITED, /* one could give it, and its next report will show */
    JF_GIVEN
} jf_testimony;

JF_INLINE int jf_is_appealed(const jf_design *design, const jf_appeal *appeal, jf_index output)
{
    return appeal->present[output] && design->owners[output] == appeal->sensor;
}

/* The steps between two ages, in a type that holds the difference whatever the memory says. */
JF_INLINE int64_t jf_steps_since(const jf_history *history, int32_t age)
{
    return (int64_t)history->age - age;
}

/* Count the rejected reports in a row that carry on the curve of those before. */
JF_INLINE void jf_follow_innovations(const jf_design *design, jf_memory *memory,
                                     const jf_appeal *appeal)
{
    jf_history *history = memory->histories + appeal->sensor;
    const jf_real steps = jf_max((jf_real)history->age - (jf_real)history->last_refusal, 1);
    history->last_refusal = history->age;

    int agrees = history->refused >= 2; /* which it takes to draw a curve */
    for (jf_index i = 0; i < design->m; i++) {
        if (!jf_is_appealed(design, appeal, i)) continue;
        const jf_real e = appeal->innovation[i];
        jf_real change = e - memory->last_innovation[i];
        if (design->angles && design->angles[i]) change = jf_wrap(change);
        const jf_real slope = memory->slopes[i];
        const jf_real by_value = design->bends[design->m + i] * memory->last_innovation[i];
        const jf_real bend = design->bends[i] * slope + by_value;
        const jf_real miss = change - steps * (slope + steps * bend);
        const jf_real for_noise = JF_AGREEMENT_NIS * appeal->variances[i];
        const jf_real size = jf_max(jf_abs(e), jf_abs(memory->last_innovation[i]));
        agrees &= miss * miss <= for_noise + JF_AGREEMENT_SHARE * (size * size);
        memory->slopes[i] = change / steps;
        memory->last_innovation[i] = e;
    }
    if (!agrees) history->agreed = 0;
    else if (history->agreed < JF_AGREEING) history->agreed++;
}

/* Whether a sensor is still heard, and is not failing. */
JF_INLINE int jf_is_accepted(const jf_design *design, const jf_history *history)
{
    const int64_t overdue = jf_steps_since(history, 2 * design->half_second);
    const int64_t interval = history->interval > 1 ? history->interval : 1;
    const int is_heard = history->accepted && overdue <= JF_SILENT_INTERVALS * interval;
    return is_heard && history->refused < JF_FAILING;
}

/* What a sensor's word is worth, against a run of rejections that began so many steps ago. */
JF_INLINE jf_testimony jf_standing(const jf_design *design, const jf_memory *memory,
                                   jf_index sensor, int64_t run_steps)
{
    const jf_history *history = memory->histories + sensor;
    if (!jf_is_accepted(design, history)) return JF_NO_TESTIMONY;
    if (jf_is_doubtful_strain(memory->strains[sensor])) return JF_NO_TESTIMONY;
    const int was_accepted_since = history->age < run_steps || !history->age;
    if (history->refused) return was_accepted_since ? JF_AWAITED : JF_NO_TESTIMONY;
    return history->age < run_steps ? JF_GIVEN : JF_AWAITED;
}

/* Whether a sensor would notice the error that the report claims. The report's own sensor stands
 * for all the others together. */
JF_INLINE int jf_notices(const jf_design *design, jf_index sensor, const jf_appeal *appeal)
{
    const jf_real *noticed = design->noticed + sensor * design->m;
    for (jf_index i = 0; i < design->m; i++) {
        if (!jf_is_appealed(design, appeal, i)) continue;
        const jf_real e = appeal->innovation[i];
        if (e * e > JF_CLAIM_NIS * appeal->variances[i] && jf_abs(e) > noticed[i]) return 1;
    }
    return 0;
}

/* The best of any sensor that would notice the claimed error, or of all of them together. */
JF_INLINE jf_testimony jf_take_testimony(const jf_design *design, const jf_memory *memory,
                                         const jf_appeal *appeal)
{
    const jf_history *history = memory->histories + appeal->sensor;
    const int64_t run_steps = jf_steps_since(history, history->first_refusal);
    jf_testimony best = JF_NO_TESTIMONY;
    jf_testimony of_all = JF_GIVEN;
    for (jf_index other = 0; other < design->sensors; other++) {
        if (other == appeal->sensor) continue;
        const jf_testimony standing = jf_standing(design, memory, other, run_steps);
        if (standing < of_all) of_all = standing;
        if (standing > best && jf_notices(design, other, appeal)) best = standing;
    }
    return of_all > best && jf_notices(design, appeal->sensor, appeal) ? of_all : best;
}

JF_INLINE int jf_has_agreed_enough(const jf_design *design, const jf_history *history)
{
    if (history->accepted < JF_PROVEN) return history->agreed >= JF_AGREEING_UNPROVEN;
    const int64_t run_steps = jf_steps_since(history, history->first_refusal);
    return run_steps >= 2 * design->half_second && history->agreed >= JF_AGREEING;
}

/* `patience` is the estimator's. */
JF_INLINE int jf_is_believed(const jf_design *design, int32_t patience, const jf_memory *memory,
                             jf_index sensor, jf_testimony testimony)
{
    const jf_history *history = memory->histories + sensor;
    if (history->has_misled && !jf_is_stuck(history) && testimony == JF_NO_TESTIMONY) return 1;
    if (design->sensors && design->patiences[sensor] >= 0)
        return design->patiences[sensor] && history->refused >= design->patiences[sensor];
    if (!patience || (history->accepted && jf_repeats_itself(history, 0))) return 0;
    if (testimony == JF_NO_TESTIMONY && jf_has_agreed_enough(design, history)) return 1;

    /* With no sensor left to hold the filter, even reports that disagree are better than none. */
    for (jf_index other = 0; other < design->sensors; other++)
        if (other != sensor && jf_is_accepted(design, memory->histories + other)) return 0;
    return history->refused >= patience;
}

/* The filter starts again from this report, which is then a guess as the prior was. */
JF_INLINE void jf_believe(const jf_design *design, jf_memory *memory, jf_index sensor)
{
    memory->histories[sensor].accepted = 0;
    memory->strains[sensor] = 0;
    jf_accept(design, memory, sensor, 0, 0);
    jf_put_on_probation(memory, sensor);
    for (jf_index other = 0; other < design->sensors; other++) {
        jf_history *history = memory->histories + other;
        if (other == sensor || !jf_is_stuck(history) || history->refused) continue;
        history->refused = 1;
        history->first_refusal = history->age;
    }
}

/* Whether the other sensors would notice an error in each of the report's outputs. */
JF_INLINE int jf_others_see_all(const jf_design *design, const jf_appeal *appeal)
{
    const jf_real *noticed = design->noticed + appeal->sensor * design->m;
    for (jf_index i = 0; i < design->m; i++)
        if (jf_is_appealed(design, appeal, i) && noticed[i] >= JF_UNSEEN) return 0;
    return 1;
}

JF_INLINE void jf_refuse(const jf_design *design, jf_memory *memory, const jf_appeal *appeal,
                         jf_testimony testimony)
{
    jf_history *history = memory->histories + appeal->sensor;
    const jf_real beyond_chance = (jf_real)(JF_ALLOWED_NIS * appeal->count + JF_BEYOND_CHANCE);
    const int is_chance = appeal->nis < beyond_chance && !history->refused && !jf_is_stuck(history);
    const int is_own_fault = testimony == JF_GIVEN && history->accepted >= JF_PROVEN;
    const int is_settled = is_own_fault && !jf_measures_by_equations(design);
    history->contested = !is_chance && !is_settled;
    if (history->refused < 0x7fffffff) history->refused++;
    if (!is_own_fault || (history->has_misled && !jf_others_see_all(design, appeal))) return;
    jf_real *strain = memory->strains + appeal->sensor;
    *strain = jf_strained(*strain, 0, appeal->count);
    history->has_misled &= *strain > 0;
}

/* Believe the report, or count its rejection. Returns JF_REACQUIRED or JF_REJECTED. */
JF_RARE unsigned jf_hear_appeal(const jf_design *design, int32_t patience, jf_memory *memory,
                                const jf_appeal *appeal)
{
    jf_history *history = memory->histories + appeal->sensor;
    if (!history->refused) history->first_refusal = history->age;
    jf_testimony testimony = JF_NO_TESTIMONY;
    if (design->sensors) {
        jf_follow_innovations(design, memory, appeal);
        testimony = jf_take_testimony(design, memory, appeal);
    }
    if (jf_is_believed(design, patience, memory, appeal->sensor, testimony)) {
        jf_believe(design, memory, appeal->sensor);
        return JF_REACQUIRED;
    }
    jf_refuse(design, memory, appeal, testimony);
    return JF_REJECTED;
}
