/* The loops with vector instructions. Common sizes get code in which they are constants.
 *
 * The short cuts here give the same bits as any_step, and leave to it whatever is unusual.
 */
#if defined(__x86_64__) && defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2"))), apply_to = function)
#elif defined(__x86_64__)
#pragma GCC target("avx2")
#endif

#define JF_VECTORS
#include "loops.h"

/* For as long as steps stay on the table and raise no flag. */
JF_INLINE void on_table(const Filter *filter, jf_index n, jf_index m, int bare, jf_memory *memory,
                        Stretch *stretch)
{
    const int table_only = !bare && filter->table_only;
    if (!table_only && (memory->footing != JF_ON_TABLE || memory->refused || memory->ungated))
        return;
    /* Local copies tell the compiler that writing results changes none of these. */
    jf_design t = filter->design;
    const jf_gate gate = filter->gate;
    Stretch s = *stretch;
    t.sensors = 0; /* they never come here */
    if (bare) /* restated as constants, so that the compiler drops the code for other cases */
        t.q = t.trie_states = 0, t.angles = NULL, t.D = t.offsets = s.us = NULL;
    jf_position at = memory->at;
    double low = memory->low, high = memory->high;
    const double *u = memory->u, *x_next = memory->x_next;
    for (; s.k < s.count; s.k++) {
        const jf_index mode = s.modes[s.k];
        const double *own = s.us ? s.us + s.k * t.q : u;
        double pushed[JF_MAX_STATES], lowered = low, raised = high, nis;
        const jf_result out = {s.x + s.k * n, s.x_next + s.k * n, &nis, s.e + s.k * m, NULL, NULL};
        if (!jf_is_mode(&t, mode) || !jf_in_machine(&t, &at) || jf_surprises(&t, &at, mode, 1))
            break;
        if (!table_only && !jf_stays(&t, &at, mode, &lowered, &raised)) break;
        if (t.q) jf_copy(n, pushed, x_next), jf_push(&t, n, at.mode, u, pushed);
        const double *prior = t.q ? pushed : x_next;
        int bounded = 1;
        for (jf_index a = 0; table_only && a < n; a++) bounded &= jf_within(prior[a], JF_OVERFLOW);
        if (!bounded) break;
        if (jf_table_update(&t, n, m, &gate, &at, mode, prior, own, s.ys + s.k * m, &out)) break;
        jf_advance(&t, &at, mode, 1);
        low = lowered, high = raised, u = own, x_next = out.x_next;
        if (!table_only) jf_fade(&t, &at, &low, &high);
        s.nis[s.k] = nis + if_blind[!t.counts[mode]];
        s.entries[s.k] = at.entry, s.flags[s.k] = 0;
    }
    jf_copy(n, memory->x_next, x_next);
    if (u != memory->u) memcpy(memory->u, u, t.q * sizeof(double));
    memory->at = at, memory->low = low, memory->high = high, stretch->k = s.k;
}

/* Where no table can serve, for as long as steps raise no flag. */
JF_INLINE void exact(const Filter *filter, jf_index n, jf_index m, jf_memory *memory,
                     Stretch *stretch)
{
    enum { N = 6, M = 3, HEIGHT = JF_HEIGHT(N, M) }; /* the largest of SIZES */
    if (memory->footing != JF_EXACT || memory->refused || memory->ungated) return;
    jf_design t = filter->design;
    const jf_gate gate = filter->gate;
    Stretch s = *stretch;
    jf_position at = memory->at;
    double x_next[N], factor[JF_FACTOR(N)];
    const double *u = memory->u;
    jf_copy(n, x_next, memory->x_next), jf_copy(JF_FACTOR(n), factor, memory->upper);
    const ptrdiff_t first = s.k, end = s.k + s.room < s.count ? s.k + s.room : s.count;
    for (; s.k < end; s.k++, s.details += JF_TRIANGLE(n) + m) {
        const jf_index mode = s.modes[s.k];
        const double *own = s.us ? s.us + s.k * t.q : u;
        double prior[N], mean[HEIGHT], shift[HEIGHT], columns[N * HEIGHT], d[N], e[M], pivots[M];
        uint8_t used[M];
        jf_sum sum = {n, JF_HEIGHT(n, m), columns, d};
        if (!jf_is_mode(&t, mode) || jf_surprises(&t, &at, mode, 0)) break;
        jf_copy(n, prior, x_next);
        jf_push(&t, n, at.mode, u, prior);
        const int count = jf_compare(&t, n, m, mode, prior, own, s.ys + s.k * m, mean, used, e);
        if (count < t.counts[mode] || !jf_all_known(n, prior, factor, memory->ceiling)) break;
        const double nis =
            jf_measure(&t, n, m, mode, 0, factor, used, e, NULL, &sum, shift, pivots);
        if (!(nis <= gate.nis_limit * gate.shares[count])) break;
        const jf_result out = {s.x + s.k * n, x_next, NULL, NULL, NULL, s.details};
        jf_report(n, m, &sum, mean, shift, pivots, &out);
        jf_predict(&t, n, m, mode, &sum, factor);
        jf_advance(&t, &at, mode, 0), u = own;
        jf_copy(n, s.x_next + s.k * n, x_next), jf_copy(m, s.e + s.k * m, e);
        s.nis[s.k] = nis + if_blind[!count];
        s.entries[s.k] = -1, s.flags[s.k] = 0;
    }
    jf_copy(n, memory->x_next, x_next), jf_copy(JF_FACTOR(n), memory->upper, factor);
    if (u != memory->u) memcpy(memory->u, u, t.q * sizeof(double));
    memory->at = at, stretch->k = s.k, stretch->details = s.details, stretch->room -= s.k - first;
}

#define LOOP(name) static void name(const Filter *filter, jf_memory *memory, Stretch *s)
LOOP(table_any) { on_table(filter, filter->design.n, filter->design.m, 0, memory, s); }

/* At the smallest sizes the bookkeeping costs as much as the arithmetic. */
#define BARE(n) LOOP(bare_##n) { on_table(filter, n, 1, 1, memory, s); }
BARE(1) BARE(2) BARE(3)

/* A position and its rate, in one, two and three dimensions. */
#define SIZES(X) X(2, 1) X(4, 2) X(6, 3)
#define SIZED(n, m)                                                                               \
    LOOP(table_##n) { on_table(filter, n, m, 0, memory, s); }                                     \
    LOOP(exact_##n) { exact(filter, n, m, memory, s); }
SIZES(SIZED)

void choose_fast_loops(const Filter *filter, Loop *cruise, Loop *steps)
{
    static const Loop bare[] = {bare_1, bare_2, bare_3};
    const jf_design *t = &filter->design;
    if (!filter->table_only) *steps = filter->bank.filters ? inferring_step : any_step;
    if (t->sensors || filter->bank.filters) return;
    *cruise = t->gains ? table_any : NULL;
#define CHOOSE(N, M) if (t->n == N && t->m == M) *cruise = t->gains ? table_##N : exact_##N;
    SIZES(CHOOSE)
    if (t->gains && t->m == 1 && t->n <= 3 &&
        !(t->q || t->angles || t->offsets || t->trie_states || filter->table_only))
        *cruise = bare[t->n - 1];
}

#if defined(__x86_64__) && defined(__clang__)
#pragma clang attribute pop
#endif
