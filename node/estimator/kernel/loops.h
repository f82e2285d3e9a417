/* The kernel in a loop. module.c compiles this for any processor, and fast.c with vectors. */
#ifndef JUMPFILTER_LOOPS_H
#define JUMPFILTER_LOOPS_H

typedef double jf_real;
#define JF_HUGE 1e100
#define JF_OVERFLOW 1e130
#define JF_TINY 1e-200
#define JF_CRUMB 1e-24
#define JF_MAX_STATES 100
#define JF_MAX_OUTPUTS 100
#define JF_MAX_INPUTS 100
#include <string.h>

#include "algebra.h"
#include "table.h"
#include "factors.h"
#include "bracket.h"
#include "step.h"

/* Consecutive steps. Each array has one row a step, and a loop moves `k` on past what it takes. */
typedef struct {
    ptrdiff_t k, count;
    const int32_t *modes;
    const double *ys, *us; /* us is null to hold the input */
    double *x, *x_next, *nis, *e;
    int32_t *entries;
    uint8_t *flags;
    double *details; /* a row for each step that no entry describes */
    ptrdiff_t room;  /* rows that are left there */
} Stretch;

typedef struct {
    jf_design design;
    jf_gate gate;
    int table_only;
    const double *priors; /* each entry's details, for the steps on which table_only predicts */
} Filter;

typedef void (*Loop)(const Filter *, jf_memory *, Stretch *);

static const double if_blind[2] = {0, __builtin_nan("")};

JF_INLINE jf_result result_row(const Stretch *s, ptrdiff_t k, jf_index n, jf_index m)
{
    return (jf_result){s->x + k * n, s->x_next + k * n, s->nis + k, s->e + k * m, NULL, s->details};
}

/* Note how a step went, and move on. */
JF_INLINE void finish(const jf_design *t, Stretch *s, jf_index n, jf_index m, int32_t entry,
                      unsigned flags, int detailed)
{
    int measured = !detailed && t->counts[s->modes[s->k]];
    for (jf_index i = 0; detailed && i < m; i++) measured |= s->details[JF_TRIANGLE(n) + i] > 0;
    s->nis[s->k] += if_blind[!measured];
    s->entries[s->k] = entry, s->flags[s->k++] = (uint8_t)(flags & ~JF_UNSETTLED);
    if (detailed) s->details += JF_TRIANGLE(n) + m, s->room--;
}

JF_INLINE int take_inputs(const jf_design *t, jf_memory *memory, const Stretch *s)
{
    if (s->k == s->count || !s->room || !jf_is_mode(t, s->modes[s->k])) return 0;
    if (t->q) {
        const double *u = s->us ? s->us + s->k * t->q : NULL;
        jf_take_inputs(t, memory->at.mode, NULL, u, memory->u, memory->x_next);
    }
    return 1;
}

static void any_step(const Filter *filter, jf_memory *memory, Stretch *s)
{
    const jf_design *t = &filter->design;
    if (!take_inputs(t, memory, s)) return;
    const jf_result out = result_row(s, s->k, t->n, t->m);
    const double *y = s->ys + s->k * t->m;
    const unsigned flags = jf_step(t, &filter->gate, memory, s->modes[s->k], y, &out);
    finish(t, s, t->n, t->m, memory->at.entry, flags, memory->at.entry < 0);
}

JF_INLINE void table_only_step(const Filter *filter, jf_memory *memory, Stretch *s)
{
    const jf_design *t = &filter->design;
    if (!jf_in_machine(t, &memory->at) || !take_inputs(t, memory, s)) return;
    const jf_index n = t->n, m = t->m, mode = s->modes[s->k];
    const jf_result out = result_row(s, s->k, n, m);
    const unsigned flags = jf_table_only_step(t, &filter->gate, &memory->at, mode, memory->x_next,
                                              memory->u, s->ys + s->k * m, &out);
    const unsigned predicted = flags & (JF_MISSING | JF_REJECTED);
    if (predicted) {
        const jf_index width = JF_TRIANGLE(n) + m;
        memcpy(out.details, filter->priors + memory->at.entry * width, width * sizeof(double));
        if (flags & JF_MISSING) jf_clear(m, out.details + JF_TRIANGLE(n));
    }
    finish(t, s, n, m, memory->at.entry, flags, predicted);
}

/* In fast.c. `cruise` takes only the steps that it can, and may be null. */
void choose_fast_loops(const Filter *filter, Loop *cruise, Loop *steps);

#endif
