/* The kernel in a loop, compiled for each small size and for each set of vector instructions. */
#ifndef JUMPFILTER_LOOPS_H
#define JUMPFILTER_LOOPS_H

typedef double jf_real;
#define JF_VECTORS
#define JF_HUGE 1e100
#define JF_MAX_STATES 100
#define JF_MAX_OUTPUTS 100
#define JF_MAX_INPUTS 100
#include "jumpfilter_kernel.h"

/* Consecutive steps. Each array has one row a step. */
typedef struct {
    ptrdiff_t count;
    int check_doubts;
    double nis_limit;
    const int32_t *modes;
    const double *ys;
    const double *before, *u; /* x_next and the input, going into the first step */
    const double *us;         /* the input after each step, or null to hold u */
    const double *blank;      /* for each mode: NaN if it measures nothing, else 0 */
    double *x, *x_next, *nis;
    int32_t *entries;
} Stretch;

/* Serves steps up to the first that is not ordinary, and returns how many that were. */
typedef ptrdiff_t (*Loop)(const jf_table *, jf_position *, const Stretch *);

JF_INLINE ptrdiff_t serve(const jf_table *table, jf_index n, jf_index m, int bare,
                          jf_position *position, const Stretch *stretch)
{
    /* Local copies tell the compiler that writing results changes none of these. */
    jf_table t = *table;
    Stretch s = *stretch;
    if (bare) { /* restated as constants, so that the compiler drops the code for other cases */
        t.q = 0, t.angles = NULL, t.trie_states = 0, t.settled = 1;
        s.us = NULL, s.check_doubts = 1;
    }
    jf_position at = *position;
    const double *u = s.u;
    double x_next[JF_MAX_STATES]; /* stays in registers from step to step */
    ptrdiff_t k;
    jf_copy(n, x_next, s.before);
    for (k = 0; k < s.count; k++) {
        const jf_index mode = s.modes[k];
        double nis;
        if (!jf_can_step(&t, &at, mode) || (s.check_doubts && jf_doubts(&t, &at, mode))) break;
        if (jf_estimate(&t, n, m, &at, mode, s.nis_limit, x_next, u, s.ys + k * m, s.x + k * n,
                        x_next, &nis))
            break;
        jf_advance(&t, &at, mode);
        s.nis[k] = nis + s.blank[mode];
        s.entries[k] = at.entry;
        jf_copy(n, s.x_next + k * n, x_next);
        if (s.us) u = s.us + k * t.q;
    }
    *position = at;
    return k;
}

#define EACH_SIZE(X) X(1) X(2) X(3) X(4) X(5) X(6) X(7) X(8) X(9) X(10) X(11) X(12) X(15)
#define DEFINE_LOOP(name, n, m, target)                                                  \
    target static ptrdiff_t name(const jf_table *t, jf_position *at, const Stretch *s)   \
    {                                                                                    \
        return serve(t, n, m, 0, at, s);                                                 \
    }

#define PLAIN(n) DEFINE_LOOP(plain_##n, n, t->m, )

/* At the smallest sizes the bookkeeping costs as much as the arithmetic. */
#define SCALAR(n)                                                                            \
    static ptrdiff_t one_output_##n(const jf_table *t, jf_position *at, const Stretch *s)    \
    {                                                                                        \
        const int past_trie = !t->trie_states || at->entry >= t->trie_states * t->modes;     \
        return past_trie && !t->q && !t->angles && s->check_doubts                           \
                   ? serve(t, n, 1, 1, at, s)                                                \
                   : serve(t, n, 1, 0, at, s);                                               \
    }
EACH_SIZE(PLAIN)
SCALAR(1) SCALAR(2) SCALAR(3) SCALAR(4)
DEFINE_LOOP(plain_any, t->n, t->m, )

#if defined(__GNUC__) && defined(__x86_64__)
#define HAS_AVX2 __builtin_cpu_supports("avx2")
#define AVX2 __attribute__((target("avx2")))
#else
#define HAS_AVX2 0
#define AVX2
#endif
#define WIDE(n) DEFINE_LOOP(wide_##n, n, t->m, AVX2)
EACH_SIZE(WIDE)
DEFINE_LOOP(wide_any, t->n, t->m, AVX2)

static Loop choose_loop(int n, int m)
{
    static const Loop one_output[] = {one_output_1, one_output_2, one_output_3, one_output_4};
    if (m == 1 && n <= 4) return one_output[n - 1];
#define CASE(size) case size: return HAS_AVX2 ? wide_##size : plain_##size;
    switch (n) {
        EACH_SIZE(CASE)
    default:
        return HAS_AVX2 ? wide_any : plain_any;
    }
}

#endif
