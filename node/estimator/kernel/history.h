/* What the gate remembers of each sensor, and the doubt that follows from it.
 * reference/history.py explains the rule and its numbers. */
#define JF_FAILING 3
#define JF_PROVEN 4
#define JF_ALLOWED_NIS 4
#define JF_DOUBTFUL_STRAIN 40
#define JF_PROBATION_STRAIN 50
#define JF_MOST_STRAIN 70
#define JF_STUCK_REPEATS 2
#define JF_USUAL_REPEATS 3
#define JF_SAME_CHANGE ((jf_real)0.0001)
#define JF_FINE_CHANGE ((jf_real)0.25)
#define JF_LEAP 8

/* The number of histories, and of the scores that a step has. */
JF_INLINE jf_index jf_scored(const jf_design *design)
{
    return design->sensors ? design->sensors : 1;
}

JF_INLINE jf_index jf_owner(const jf_design *design, jf_index output)
{
    return design->sensors ? design->owners[output] : 0;
}

/* Let steps go by for every sensor that has been heard. */
JF_INLINE void jf_age(const jf_design *design, jf_memory *memory, uint64_t steps)
{
    for (jf_index sensor = 0; sensor < jf_scored(design); sensor++) {
        jf_history *history = memory->histories + sensor;
        if (!history->refused && !history->accepted) continue;
        const uint64_t age = (uint32_t)history->age + steps;
        history->age = (int32_t)(age < JF_LONGEST_COUNT ? age : JF_LONGEST_COUNT);
    }
}

/* Hold a listed sensor's report against its last, to see whether it is stuck. */
JF_RARE void jf_note_values(const jf_design *design, jf_memory *memory, jf_index sensor,
                            const jf_real *y, const uint8_t *present, int passes)
{
    jf_history *history = memory->histories + sensor;
    const int is_first = !history->accepted && !history->refused;
    int has_changed = 0;
    int is_zero = 1;
    for (jf_index i = 0; i < design->m; i++) {
        if (!present[i] || design->owners[i] != sensor) continue;
        if (is_first) memory->last_y[i] = y[i];
        has_changed |= y[i] != memory->last_y[i];
        is_zero &= y[i] == 0;
    }
    if (is_first) {
        history->must_vary &= !is_zero;
        return;
    }
    if (!has_changed) {
        if (history->repeats < JF_LONGEST_COUNT) history->repeats++;
        return;
    }

    const int did_no_harm = passes && !history->refused;
    if (did_no_harm && history->repeats > history->usual_repeats)
        history->usual_repeats = history->repeats;
    history->repeats = 0;
    int has_leapt = 0;
    for (jf_index i = 0; i < design->m; i++) {
        if (!present[i] || design->owners[i] != sensor) continue;
        const jf_real change = jf_abs(y[i] - memory->last_y[i]);
        const jf_real noise = design->noise_sd[i];
        const int is_as_before = jf_within(change - memory->last_change[i], JF_SAME_CHANGE * noise);
        memory->last_y[i] = y[i];
        memory->last_change[i] = change;
        history->counts |= change > 0 && is_as_before;
        history->is_fine |= change > 0 && change < JF_FINE_CHANGE * noise;
        has_leapt |= change > JF_LEAP * noise;
    }
    const int may_rest = history->counts && !history->is_fine && !has_leapt;
    history->must_vary = !is_zero && !may_rest;
}

/* Whether a sensor has given one value for longer than is usual, or will with so many more. */
JF_INLINE int jf_repeats_itself(const jf_history *history, int further)
{
    const int64_t usual = (int64_t)JF_USUAL_REPEATS * history->usual_repeats;
    return history->repeats >= JF_STUCK_REPEATS + usual - further;
}

/* Whether it does so although its noise would have had to show. */
JF_INLINE int jf_is_stuck(const jf_history *history)
{
    return history->must_vary && jf_repeats_itself(history, 0);
}

/* The strain after one more report. */
JF_INLINE jf_real jf_strained(jf_real strain, jf_real nis, int outputs)
{
    strain += nis - (jf_real)(JF_ALLOWED_NIS * outputs);
    /* The larger of that and 0. Compilers turn the plain form into a branch, which chance takes. */
    strain = (strain + jf_abs(strain)) / 2;
    return jf_min(strain, JF_MOST_STRAIN); /* NaN gives the most */
}

JF_INLINE int jf_is_doubtful_strain(jf_real strain) { return strain > JF_DOUBTFUL_STRAIN; }

/* Doubt the estimates until a few more of the sensor's reports have fitted. */
JF_INLINE void jf_put_on_probation(jf_memory *memory, jf_index sensor)
{
    memory->strains[sensor] = jf_max(memory->strains[sensor], JF_PROBATION_STRAIN);
}

JF_INLINE int jf_is_unproven(const jf_design *design, const jf_history *history)
{
    return design->sensors && history->accepted < JF_PROVEN;
}

/* Note that a sensor's report was used. */
JF_INLINE void jf_accept(const jf_design *design, jf_memory *memory, jf_index sensor, jf_real nis,
                         int outputs)
{
    jf_history *history = memory->histories + sensor;
    const int was_strained = jf_is_doubtful_strain(memory->strains[sensor]);
    memory->strains[sensor] = jf_strained(memory->strains[sensor], nis, outputs);
    if (history->refused) {
        const int only_just_passes = nis > (jf_real)(JF_ALLOWED_NIS * outputs);
        const int was_failing = history->refused >= JF_FAILING || jf_is_unproven(design, history);
        if (history->contested && was_failing) {
            history->accepted = 0;
            if (design->sensors || only_just_passes) jf_put_on_probation(memory, sensor);
        }
        history->refused = 0;
        history->contested = 0;
        if (!history->interval) history->interval = history->age;
        history->age = 0;
    }
    if (!design->sensors) return;
    history->has_misled = jf_is_stuck(history);
    if (history->has_misled) jf_put_on_probation(memory, sensor);
    if (history->accepted < JF_PROVEN) history->accepted++;
    if (was_strained && history->accepted < JF_PROVEN)
        memory->strains[sensor] = jf_max(memory->strains[sensor], JF_DOUBTFUL_STRAIN + 1);
    if (history->age) history->interval = history->age;
    history->age = 0;
}

JF_INLINE int jf_is_contested(const jf_design *design, const jf_history *history)
{
    if (!history->contested) return 0;
    const int is_long = history->refused >= JF_FAILING || history->age > design->half_second;
    return is_long || jf_is_unproven(design, history) || jf_is_stuck(history);
}

/* Whether the estimate may be much worse than its covariance says. */
JF_INLINE int jf_doubts(const jf_design *design, const jf_memory *memory)
{
    for (jf_index sensor = 0; sensor < jf_scored(design); sensor++) {
        if (jf_is_doubtful_strain(memory->strains[sensor])) return 1;
        if (jf_is_contested(design, memory->histories + sensor)) return 1;
    }
    return 0;
}
