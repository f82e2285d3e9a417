/* Walking the table's machine. It is walked at every step, on the table or off it. */
#define JF_LONGEST_COUNT 0x3fffffff /* of steps; such counts go no further, so none overflows */

JF_INLINE int jf_in_machine(const jf_design *design, const jf_position *position)
{
    return (uint32_t)position->state < (uint32_t)design->states;
}

JF_INLINE int jf_in_trie(const jf_design *design, const jf_position *position)
{
    return (uint32_t)position->state < (uint32_t)design->trie_states;
}

/* The entry for a step in this mode. */
JF_INLINE int32_t jf_entry(const jf_design *design, const jf_position *position, jf_index mode)
{
    return (int32_t)(position->state * design->modes + mode);
}

/* An entry's number within the steady part. It is negative for one of the trie, and for none. */
JF_INLINE jf_index jf_steady_entry(const jf_design *design, jf_index entry)
{
    return entry - design->trie_states * design->modes;
}

/* The chain's mode for a step in the model's `mode`. It also says which sensors have arrived.
 * y is null if none has. */
JF_INLINE jf_index jf_chain_mode(const jf_design *design, jf_index last, jf_index mode,
                                 const jf_real *y)
{
    if (!design->hops) return mode;
    const int32_t *hops = design->hops + (last + 1) * design->sensors * 2;
    jf_index phase = 0;
    for (jf_index sensor = 0; sensor < design->sensors; sensor++) {
        int arrived = 0;
        for (jf_index i = 0; y && i < design->m; i++)
            arrived |= design->owners[i] == sensor && jf_is_present(y[i]);
        phase += hops[2 * sensor + arrived];
    }
    return mode * design->phases + phase;
}

/* How many steps the mode will have lasted, with one more step in `mode`. */
JF_INLINE int32_t jf_stay(const jf_position *position, jf_index mode)
{
    /* All ones if the mode goes on. Modes change at random, so a mask is quicker than a branch. */
    const int32_t goes_on = -(int32_t)((int32_t)mode == position->mode);
    return (position->stay & goes_on & JF_LONGEST_COUNT) + 1;
}

/* The flags for what the model does not expect of a step in this mode. */
JF_INLINE unsigned jf_surprises(const jf_design *design, const jf_position *position, jf_index mode,
                                int on_table)
{
    unsigned flags = 0;
    if (!design->allowed[(position->mode + 1) * design->modes + mode]) {
        /* Only a trie relies on the chances of the first mode. */
        const int matters = position->mode >= 0 || (on_table && jf_in_trie(design, position));
        if (matters) flags |= JF_IMPOSSIBLE;
    }
    const int in_machine = on_table || jf_in_machine(design, position);
    if (in_machine && position->state >= design->trie_states) {
        /* An outage of 0 steps stands for none: unsigned, 0 - 1 is beyond every stay. */
        const uint32_t longest_stay = (uint32_t)design->outage[mode] - 1u;
        if ((uint32_t)jf_stay(position, mode) > longest_stay) flags |= JF_OUTAGE;
    }
    return flags;
}

/* Move on by a step in this mode. */
JF_INLINE void jf_advance(const jf_design *design, jf_position *position, jf_index mode,
                          int on_table)
{
    const int in_machine = on_table || jf_in_machine(design, position);
    const int32_t entry = in_machine ? jf_entry(design, position, mode) : -1;
    position->stay = jf_stay(position, mode);
    position->entry = on_table ? entry : -1;
    position->mode = (int32_t)mode;
    if (in_machine) position->state = design->next[entry];
}

/* After a gap in this mode, the machine starts again at its steady part, if it has one. */
JF_INLINE void jf_restart_machine(const jf_design *design, jf_position *position, jf_index mode)
{
    position->state = design->trie_states < design->states ? design->trie_states : -1;
    position->entry = -1;
    position->mode = (int32_t)mode;
    position->stay = 0;
}
