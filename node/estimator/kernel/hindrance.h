/* Noting what has kept the table from serving. off_table.py says what each hindrance means.
 *
 * Off the table, the position's entry is the complement of the latest hindrances, and so negative.
 * Only the extension includes this file, since an exported filter has no status to report.
 */
enum {
    JF_STARTING = 1 << 16,
    JF_DRIFTED = 1 << 17,
    JF_OWN_SD = 1 << 18,
    JF_OFF_SCHEDULE = 1 << 19,
    JF_HELD_INPUT = 1 << 20,
    JF_LONG_GAP = 1 << 21
};
enum {
    JF_HINDERING_FLAGS = JF_MISSING | JF_REJECTED | JF_REACQUIRED | JF_IMPOSSIBLE | JF_OUTAGE |
                         JF_DIFFUSE | JF_INFERRED
};
#define JF_NOTHING_NOTED (-1) /* in the position's entry, before the first step */
#define JF_BEAT_KNOWN 2       /* reports accepted */

/* Whether there is a steady part to come back to. Without one, nothing is noted. */
JF_INLINE int jf_notes_hindrances(const jf_design *design)
{
    return design->handed && design->trie_states < design->states;
}

JF_INLINE void jf_note(const jf_design *design, jf_memory *memory, int32_t hindrances)
{
    if (jf_notes_hindrances(design)) memory->position.entry = ~hindrances;
}

JF_INLINE int32_t jf_earlier_hindrances(int32_t entry)
{
    if (entry == JF_NOTHING_NOTED) return JF_STARTING;
    return entry >= 0 ? JF_DRIFTED : ~entry;
}

JF_INLINE int32_t jf_schedule_hindrances(const jf_design *design, const uint8_t *due,
                                         const jf_memory *memory, jf_index last, const jf_real *y)
{
    if (!design->sensors || last < 0) return 0;
    const uint8_t *expected = design->measured + memory->position.mode * design->m;
    int32_t hindrances = 0;
    for (jf_index i = 0; i < design->m; i++) {
        const jf_index sensor = design->owners[i];
        const int32_t accepted = memory->histories[sensor].accepted;
        const int present = jf_is_present(y[i]);
        if (expected[i] && !present) hindrances |= accepted ? JF_OFF_SCHEDULE : JF_STARTING;
        if (present && accepted >= JF_BEAT_KNOWN && !due[last * design->sensors + sensor])
            hindrances |= JF_OFF_SCHEDULE;
    }
    return hindrances;
}

/* After a step off the table. One that had no hindrance of its own keeps the earlier ones.
 * `due` is the Design's, and `before` is where the filter stood. */
JF_RARE void jf_note_exact_step(const jf_design *design, const uint8_t *due, jf_memory *memory,
                                const jf_position *before, const jf_measurement *measurement,
                                unsigned flags)
{
    int32_t hindrances = (int32_t)(flags & JF_HINDERING_FLAGS);
    if (jf_has_own_sd(design, measurement)) hindrances |= JF_OWN_SD;
    hindrances |= jf_schedule_hindrances(design, due, memory, before->mode, measurement->y);
    jf_note(design, memory, hindrances ? hindrances : jf_earlier_hindrances(before->entry));
}
