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

#include "../kernel/algebra.h"
#include "../kernel/table.h"
#include "../kernel/factors.h"
#include "../kernel/bracket.h"
#include "../kernel/sensors.h"
#include "../kernel/step.h"
#include "../kernel/bank.h"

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
    const double *sds; /* null if the model's noise holds */
} Stretch;

typedef struct {
    jf_design design;
    jf_gate gate;
    int table_only;
    const double *priors; /* each entry's details, for the steps on which table_only predicts */
    jf_bank bank;         /* all null, unless modes are inferred */
    ptrdiff_t width;      /* of the innovation with all that follows it */
} Filter;

typedef void (*Loop)(const Filter *, jf_memory *, Stretch *);

static const double if_blind[2] = {0, __builtin_nan("")};

JF_INLINE jf_result result_row(const Filter *filter, const Stretch *s)
{
    const ptrdiff_t k = s->k, n = filter->design.n, width = filter->width;
    return (jf_result){s->x + k * n, s->x_next + k * n, s->nis + k, s->e + k * width, NULL,
                       s->details};
}

/* Note how a step went, and move on. */
JF_INLINE void finish(const jf_design *t, Stretch *s, const jf_position *at, unsigned flags,
                      int detailed)
{
    const jf_index n = t->n, m = t->m;
    int measured = !detailed && t->counts[at->mode];
    for (jf_index i = 0; detailed && i < m; i++) measured |= s->details[JF_TRIANGLE(n) + i] > 0;
    s->nis[s->k] += if_blind[!measured];
    s->entries[s->k] = at->entry, s->flags[s->k++] = (uint8_t)(flags & ~JF_UNSETTLED);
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
    const jf_result out = result_row(filter, s);
    const double *y = s->ys + s->k * t->m, *sd = s->sds ? s->sds + s->k * t->m : NULL;
    const jf_index mode = jf_place(t, &memory->at, s->modes[s->k], y);
    const unsigned flags = jf_step(t, &filter->gate, memory, mode, y, sd, &out);
    finish(t, s, &memory->at, flags, memory->at.entry < 0);
}

static void inferring_step(const Filter *filter, jf_memory *memory, Stretch *s)
{
    enum { INFERRED = 64 };
    const jf_design *t = &filter->design;
    if (s->k == s->count || !s->room || s->modes[s->k] >= t->given_modes) return;
    const jf_index mode = s->modes[s->k];
    const jf_result out = result_row(filter, s);
    const double *y = s->ys + s->k * t->m, *sd = s->sds ? s->sds + s->k * t->m : NULL;
    const unsigned flags = jf_infer(t, &filter->gate, memory, &filter->bank, mode, y, sd, NULL,
                                    s->us ? s->us + s->k * t->q : NULL, &out,
                                    out.e + t->m + t->sensors);
    finish(t, s, &memory->at, flags | (mode < 0 ? INFERRED : 0), memory->at.entry < 0);
}

JF_INLINE void table_only_step(const Filter *filter, jf_memory *memory, Stretch *s)
{
    const jf_design *t = &filter->design;
    if (!jf_in_machine(t, &memory->at) || !take_inputs(t, memory, s)) return;
    const jf_index n = t->n, m = t->m;
    const jf_index mode = jf_place(t, &memory->at, s->modes[s->k], s->ys + s->k * m);
    const jf_result out = result_row(filter, s);
    const unsigned flags = jf_table_only_step(t, &filter->gate, &memory->at, mode, memory->x_next,
                                              memory->u, s->ys + s->k * m, &out);
    const unsigned predicted = flags & (JF_MISSING | JF_REJECTED);
    if (predicted) {
        const jf_index width = JF_TRIANGLE(n) + m;
        memcpy(out.details, filter->priors + memory->at.entry * width, width * sizeof(double));
        if (flags & JF_MISSING) jf_clear(m, out.details + JF_TRIANGLE(n));
        if (flags & JF_MISSING) jf_clear(t->sensors, out.e + m);
    }
    finish(t, s, &memory->at, flags, predicted);
}

/* In fast.c. `cruise` takes only the steps that it can, and may be null. */
void choose_fast_loops(const Filter *filter, Loop *cruise, Loop *steps);

#endif
