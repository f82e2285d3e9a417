/* The modes that a step may have, where nobody reports it. */

typedef struct {
    int count;
    jf_real log_priors[JF_MAX_BANK];          /* JF_NEVER for a mode that is no candidate */
    jf_real shares[JF_MAX_BANK][JF_MAX_BANK]; /* [mode] in which the members lead to it */
} jf_candidates;

/* How well a mode explains which outputs are present. Earlier fields count first. */
typedef struct {
    int covered;  /* outputs that are present, and that it measures: the more the better */
    int possible; /* after the last step */
    int missed;   /* outputs that it measures, and that are absent: the fewer the better */
} jf_rank;

JF_INLINE int jf_is_candidate(const jf_candidates *candidates, jf_index mode)
{
    return candidates->log_priors[mode] != JF_NEVER;
}

JF_INLINE void jf_rank_mode(const jf_design *design, jf_index mode, jf_real log_prior,
                            const jf_real *y, jf_rank *rank)
{
    const int measured = design->output_counts[mode];
    rank->covered = 0;
    for (jf_index i = 0; i < design->m; i++)
        rank->covered += design->measured[mode * design->m + i] && jf_is_present(y[i]);
    rank->possible = jf_can_happen(log_prior);
    if (design->sensors) rank->missed = 0; /* a sensor's absence tells nothing */
    else if (rank->covered) rank->missed = measured - rank->covered;
    else rank->missed = measured > 0; /* all but a blind mode are alike, where nothing came */
}

/* Positive if a is the better, negative if b is, and else 0. */
JF_INLINE int jf_compare_ranks(const jf_rank *a, const jf_rank *b)
{
    if (a->covered != b->covered) return a->covered - b->covered;
    if (a->possible != b->possible) return a->possible - b->possible;
    return b->missed - a->missed;
}

/* Keep the candidates of the best rank. Returns JF_IMPOSSIBLE if the chain allows none of those,
 * and they then count alike. */
JF_RARE unsigned jf_narrow(const jf_design *design, const jf_memory *memory, const jf_real *y,
                           jf_candidates *candidates)
{
    jf_rank ranks[JF_MAX_BANK];
    const jf_rank *best = ranks;
    for (jf_index j = 0; j < design->model_modes; j++) {
        const jf_index mode = jf_chain_mode(design, memory->position.mode, j, y);
        jf_rank_mode(design, mode, candidates->log_priors[j], y, ranks + j);
        if (jf_compare_ranks(ranks + j, best) > 0) best = ranks + j;
    }
    unsigned flags = 0;
    candidates->count = 0;
    for (jf_index j = 0; j < design->model_modes; j++) {
        if (jf_compare_ranks(ranks + j, best) < 0) {
            candidates->log_priors[j] = JF_NEVER;
            continue;
        }
        candidates->count++;
        if (ranks[j].possible) continue;
        candidates->log_priors[j] = 0;
        flags = JF_IMPOSSIBLE;
    }
    return flags;
}

/* The mode that was `reported`, or with -1 those that explain y best. Returns a flag or 0. */
JF_INLINE unsigned jf_find_candidates(const jf_design *design, const jf_memory *memory,
                                      jf_index reported, const jf_real *y,
                                      jf_candidates *candidates)
{
    candidates->count = 1;
    candidates->log_priors[0] = JF_NEVER; /* for compilers, which do not know that modes exist */
    for (jf_index j = 0; j < design->model_modes; j++) {
        if (reported >= 0 && j != reported) candidates->log_priors[j] = JF_NEVER;
        else candidates->log_priors[j] = jf_ways(design, memory, j, candidates->shares[j]);
    }
    return reported < 0 ? jf_narrow(design, memory, y, candidates) : 0;
}
