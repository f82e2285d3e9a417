/* The bank's members, and mixing them. There is one for each mode that the last step may have had.
 * They hold while the footing is JF_BANKED. */
#ifndef JF_MAX_BANK
#define JF_MAX_BANK 16    /* modes */
#define JF_MAX_MOTIONS 16 /* that differ among them */
#endif

typedef struct {
    jf_belief belief; /* of x_next */
    jf_real *log_weight;
} jf_member;

#define JF_MEMBER_SIZE(n) (JF_FACTOR(n) + (n) + 1)

JF_INLINE void jf_find_member(const jf_design *design, const jf_memory *memory, jf_index mode,
                              jf_member *member)
{
    const jf_index n = design->n;
    jf_real *block = memory->bank + mode * JF_MEMBER_SIZE(n);
    member->belief.factor = jf_carve(&block, JF_FACTOR(n));
    member->belief.x = jf_carve(&block, n);
    member->log_weight = jf_carve(&block, 1);
}

JF_INLINE void jf_copy_belief(jf_index n, const jf_belief *to, const jf_belief *from)
{
    jf_copy(n, to->x, from->x);
    jf_copy(JF_FACTOR(n), to->factor, from->factor);
}

/* The logarithm of the chance of a jump between two of the model's modes. `last` is -1 at first. */
JF_INLINE jf_real jf_log_jump(const jf_design *design, jf_index last, jf_index mode)
{
    return design->log_chances[(1 + last) * design->model_modes + mode];
}

/* The model's mode at the last step, or -1. */
JF_INLINE jf_index jf_last_mode(const jf_design *design, const jf_memory *memory)
{
    const jf_index last = memory->position.mode;
    return last < 0 ? -1 : last / design->phases;
}

/* The chain's mode at the last step, had the model's been this one. */
JF_INLINE jf_index jf_last_chain_mode(const jf_design *design, const jf_memory *memory,
                                      jf_index mode)
{
    return mode * design->phases + memory->position.mode % design->phases;
}

/* The logarithm of the chance that `mode` is next. With a bank, `shares` get those in which its
 * members lead to that mode. If none does, they get the members' own. */
JF_RARE jf_real jf_ways(const jf_design *design, const jf_memory *memory, jf_index mode,
                        jf_real *shares)
{
    if (memory->footing != JF_BANKED)
        return jf_log_jump(design, jf_last_mode(design, memory), mode);

    const jf_index N = design->model_modes;
    jf_real log_weights[JF_MAX_BANK];
    jf_real log_ways[JF_MAX_BANK];
    for (jf_index last = 0; last < N; last++) {
        jf_member member;
        jf_find_member(design, memory, last, &member);
        log_weights[last] = *member.log_weight;
        log_ways[last] = *member.log_weight + jf_log_jump(design, last, mode);
    }
    if (jf_can_happen(log_ways[jf_largest(N, log_ways)])) return jf_shares(N, log_ways, shares);
    jf_shares(N, log_weights, shares);
    return JF_NEVER;
}

/* Beliefs that lie so many numbers apart, each with its factor first and then its x. */
typedef struct {
    jf_real *block;
    jf_index stride;
    jf_index count;
} jf_beliefs;

JF_INLINE void jf_find_belief(jf_index n, const jf_beliefs *beliefs, jf_index j, jf_belief *belief)
{
    belief->factor = beliefs->block + j * beliefs->stride;
    belief->x = belief->factor + JF_FACTOR(n);
}

/* One Gaussian for the parts in these shares:
 *
 *     x = sum of share[j] x[j]        P = sum of share[j] (P[j] + (x[j] - x) (x[j] - x)')
 *
 * The sums are taken about the likeliest part, so that parts which agree leave no rounding.
 */
JF_RARE void jf_mix(const jf_design *design, const jf_beliefs *parts, const jf_real *shares,
                    const jf_belief *mixed, jf_real *work)
{
    const jf_index n = design->n;
    const jf_index height = JF_PADDED(n);
    jf_belief likeliest, part;
    jf_find_belief(n, parts, jf_largest(parts->count, shares), &likeliest);
    const jf_real *centre = likeliest.x;

    jf_real shift[JF_MAX_STATES];
    jf_clear(n, shift);
    int live = 0;
    for (jf_index j = 0; j < parts->count; j++) {
        if (!(shares[j] > 0)) continue;
        live++;
        jf_find_belief(n, parts, j, &part);
        for (jf_index a = 0; a < n; a++)
            shift[a] += shares[j] * jf_state_apart(design, part.x, centre, a);
    }
    if (live == 1) {
        jf_copy_belief(n, mixed, &likeliest);
        return;
    }

    /* Each part adds the n columns of its factor, and one for its distance from the mean. */
    jf_sum sum;
    jf_start_sum(&sum, height, work);
    sum.count = n + 1;
    jf_clear(JF_FACTOR(n), mixed->factor);
    for (jf_index j = 0; j < parts->count; j++) {
        if (!(shares[j] > 0)) continue;
        jf_find_belief(n, parts, j, &part);
        jf_clear((n + 1) * height, sum.columns);
        for (jf_index k = 0; k < n; k++) {
            jf_copy(k, jf_column(&sum, k), part.factor + k * height);
            jf_column(&sum, k)[k] = 1;
            sum.d[k] = shares[j] * JF_WEIGHT(n, part.factor, k);
            jf_column(&sum, n)[k] = jf_state_apart(design, part.x, centre, k) - shift[k];
        }
        sum.d[n] = shares[j];
        jf_refactorise(n, &sum, mixed->factor, height, mixed->factor);
    }
    jf_copy(n, mixed->x, shift);
    jf_add(n, mixed->x, 1, centre);
}

JF_INLINE void jf_mix_members(const jf_design *design, const jf_memory *memory,
                              const jf_real *shares, const jf_belief *mixed)
{
    const jf_beliefs members = {memory->bank, JF_MEMBER_SIZE(design->n), design->model_modes};
    jf_mix(design, &members, shares, mixed, memory->work);
}

/* Make one ordinary filter of the bank. Its last mode is the likeliest of these shares. */
JF_INLINE void jf_collapse(const jf_design *design, jf_memory *memory, const jf_real *shares)
{
    const jf_belief mixed = {memory->x_next, memory->upper};
    const jf_index likeliest = jf_largest(design->model_modes, shares);
    jf_mix_members(design, memory, shares, &mixed);
    memory->position.mode = (int32_t)jf_last_chain_mode(design, memory, likeliest);
    memory->footing = JF_EXACT;
}
