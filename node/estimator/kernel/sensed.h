/* One input that a sensor gives: what is known of it, and what its silence does to the estimate.
 * ../sensed.py explains the rules and their numbers. Times are in steps. */
#define JF_GRACE_PERIODS 2
#define JF_JITTER ((jf_real)0.5)
#define JF_MEMORY_SAMPLES 60
#define JF_ENOUGH_SAMPLES 10
#define JF_FORESIGHT ((jf_real)0.5)
#define JF_LEAST_MOTION 2
#define JF_NOISY_CHANGES 8
#define JF_SAME_INPUT_CHANGE ((jf_real)0.001)
#define JF_OLDEST 0x20000000

/* These two have the layouts of ../followed.py. */
typedef struct {
    jf_real period;
    jf_real stated; /* the square of its silent_sd, or -1 */
    jf_real notice, losses, delay, head_start, memory_steps;
    jf_real negligible;
    int32_t place; /* among the inputs */
    int32_t matters, is_uncovered, learns_period;
} jf_input_rule;

typedef struct {
    jf_real value, earlier;        /* the last two that were believed */
    jf_real mean, variance, noise; /* of the recent ones */
    jf_real period, allowed, owed;
    int32_t age; /* the steps from the last one to the next step */
    int32_t samples, changes, is_stuck;
} jf_trace;

JF_INLINE void jf_forget_samples(const jf_input_rule *rule, JF_PLAIN jf_trace *trace)
{
    trace->value = 0;
    trace->earlier = 0;
    trace->mean = 0;
    trace->variance = 0;
    trace->noise = 0;
    trace->period = rule->period;
    trace->allowed = 0;
    trace->owed = 0;
    trace->age = 0;
    trace->samples = 0;
    trace->changes = 0;
    trace->is_stuck = 0;
}

JF_INLINE jf_real jf_square(jf_real value) { return value * value; }

JF_INLINE int32_t jf_older(int32_t age, uint64_t steps)
{
    const uint64_t room = (uint64_t)(JF_OLDEST - age);
    return age + (int32_t)(steps < room ? steps : room);
}

JF_INLINE int32_t jf_whole_period(const jf_trace *trace)
{
    const int32_t below = (int32_t)trace->period;
    return below + ((jf_real)below < trace->period);
}

/* For how long its value has been held beyond its period, at a step of this age. */
JF_INLINE jf_real jf_overdue(const jf_trace *trace, int32_t age)
{
    return (jf_real)(age - jf_whole_period(trace));
}

JF_INLINE jf_real jf_grace(const jf_input_rule *rule, const jf_trace *trace)
{
    const jf_real brief = jf_min(JF_GRACE_PERIODS * trace->period, rule->notice);
    return jf_max(jf_max(brief, JF_JITTER * trace->period), 1);
}

/* Of the samples that it has had, those that it has not forgotten. */
JF_INLINE jf_real jf_remembered(const jf_input_rule *rule, const jf_trace *trace)
{
    const jf_real most = jf_max(rule->memory_steps / trace->period, JF_MEMORY_SAMPLES);
    return jf_min((jf_real)trace->samples, most);
}

JF_INLINE int jf_shows_motion(const jf_trace *trace)
{
    return trace->samples >= JF_ENOUGH_SAMPLES && trace->variance > JF_LEAST_MOTION * trace->noise;
}

JF_INLINE int jf_is_silent(const jf_input_rule *rule, const jf_trace *trace, int32_t age)
{
    if (!rule->matters || age <= 1) return 0;
    const jf_real usual = jf_max(rule->notice, rule->losses * trace->period);
    const jf_real patience = jf_max(jf_grace(rule, trace), usual);
    const jf_real head_start = trace->samples ? 0 : rule->head_start;
    return jf_overdue(trace, age) > patience + rule->delay + head_start;
}

/* Whether it is silent, and the allowance may not cover that. */
JF_INLINE int jf_is_in_doubt(const jf_input_rule *rule, const jf_trace *trace, int32_t age)
{
    if (!jf_is_silent(rule, trace, age)) return 0;
    if (rule->is_uncovered) return 1;
    if (rule->stated >= 0) return 0;
    const jf_real seen = jf_remembered(rule, trace) * trace->period;
    return !jf_shows_motion(trace) || jf_overdue(trace, age) > JF_FORESIGHT * seen;
}

/* All the variance that the held value has cost by a step of this age. */
JF_INLINE jf_real jf_allowance(const jf_input_rule *rule, const jf_trace *trace, int32_t age)
{
    const jf_real steps = jf_overdue(trace, age);
    if (steps <= jf_grace(rule, trace)) return 0;
    if (rule->stated >= 0) return jf_square(steps) * rule->stated;
    jf_real variance = trace->variance + jf_square(trace->value - trace->mean);
    if (!jf_shows_motion(trace) && jf_is_silent(rule, trace, age))
        variance += jf_square(trace->value);
    return jf_square(steps) * variance;
}

/* What the allowance lacks, now that a sample has shown how far the input did move. */
JF_INLINE jf_real jf_shortfall(const jf_input_rule *rule, const jf_trace *trace, int32_t age,
                               jf_real change)
{
    if (age <= 1) return 0;
    const jf_real missed = trace->samples ? jf_overdue(trace, age) : (jf_real)age;
    if (missed <= JF_JITTER * trace->period) return 0;
    const jf_real lacking = jf_square(missed * change / 2) - trace->allowed;
    return lacking > rule->negligible ? lacking : 0;
}

JF_INLINE void jf_learn_period(jf_trace *trace, int32_t age)
{
    const jf_real gap = jf_max((jf_real)age, 1);
    const jf_real usual_gap = jf_min(gap, JF_GRACE_PERIODS * trace->period);
    if (trace->samples > 1) trace->period += (usual_gap - trace->period) / JF_ENOUGH_SAMPLES;
    else trace->period = trace->samples ? gap : 1;
}

JF_INLINE void jf_add_to_spread(const jf_input_rule *rule, jf_trace *trace, jf_real value,
                                jf_real change)
{
    if (trace->samples < JF_OLDEST) trace->samples++;
    if (trace->samples == 1) {
        trace->mean = value;
        return;
    }
    const jf_real share = 1 / jf_remembered(rule, trace);
    const jf_real deviation = value - trace->mean;
    trace->mean += share * deviation;
    trace->variance = (1 - share) * (trace->variance + share * deviation * deviation);
    trace->noise += share * (jf_square(change) / 2 - trace->noise);
}

/* A sample of the step that lies `back` steps before the next. */
JF_INLINE void jf_take_sample(const jf_input_rule *rule, jf_trace *trace, int32_t back,
                              jf_real value)
{
    const int32_t age = trace->age - back;
    const jf_real change = value - trace->value;
    const int repeats = change == 0;
    if (repeats && age == 0 && trace->samples) return;
    if (repeats && value != 0 && trace->changes >= JF_NOISY_CHANGES) {
        trace->is_stuck = 1;
        return;
    }
    const jf_real size = jf_abs(change);
    const jf_real size_before = jf_abs(trace->value - trace->earlier);
    const int is_as_before = jf_abs(size - size_before) <= JF_SAME_INPUT_CHANGE * size;
    if (repeats || is_as_before || trace->is_stuck) trace->changes = 0;
    else if (trace->changes < JF_NOISY_CHANGES) trace->changes++;

    trace->owed += jf_shortfall(rule, trace, age, change);
    if (rule->learns_period) jf_learn_period(trace, age);
    jf_add_to_spread(rule, trace, value, change);
    trace->earlier = trace->value;
    trace->value = value;
    trace->allowed = 0;
    trace->age = back;
    trace->is_stuck = 0;
}
