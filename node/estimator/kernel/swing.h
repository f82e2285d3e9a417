/* What the motion's tangent leaves out, while an angle is so uncertain that it may point anywhere.
 * reference/swing.py explains the rule and its numbers. */
#define JF_WIDE_ANGLE ((jf_real)0.0625)
#define JF_WIDEST_SWING ((jf_real)1.5707963267948966)

/* Add the bend of one angle to the noise of this motion, over so many steps in so many parts. */
JF_RARE void jf_swing(const jf_design *design, const jf_memory *memory, const jf_start *start,
                      jf_index angle, jf_real steps, int32_t parts, const jf_motion *motion)
{
    const jf_index n = design->n;
    const jf_real weight = JF_MEAN_SQUARE * design->blind_steps[angle] / steps;
    const jf_real sd = jf_min(jf_root(start->variances[angle]), JF_WIDEST_SWING);
    for (int side = 1; side >= -1; side -= 2) {
        const jf_real swing = (jf_real)side * sd;
        jf_real end[JF_MAX_STATES];
        jf_real on_line[JF_MAX_STATES];
        jf_copy(n, end, start->x);
        end[angle] += swing;
        jf_follow(design, memory, start->mode, steps, parts, end);
        jf_copy(n, on_line, motion->x);
        jf_add(n, on_line, swing, motion->A + angle * JF_PADDED(n));
        for (jf_index a = 0; a < n; a++) {
            const jf_real miss = jf_state_apart(design, end, on_line, a);
            if (jf_is_present(miss)) JF_WEIGHT(n, motion->Q, a) += weight / 2 * miss * miss;
        }
    }
}

/* jf_swing for each angle that is wide. */
JF_INLINE void jf_allow_for_swings(const jf_design *design, const jf_memory *memory,
                                   const jf_start *start, jf_real steps, int32_t parts,
                                   const jf_motion *motion)
{
    for (jf_index a = 0; a < design->n; a++)
        if (design->blind_steps[a] > 0 && start->variances[a] > JF_WIDE_ANGLE)
            jf_swing(design, memory, start, a, steps, parts, motion);
}
