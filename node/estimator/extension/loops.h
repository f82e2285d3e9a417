/* The kernel over the rows of arrays. module.c compiles this for any processor, and fast.c with
 * vector instructions. */
#ifndef JUMPFILTER_LOOPS_H
#define JUMPFILTER_LOOPS_H

#include <math.h>
#include <string.h>

/* As DOUBLE in precision.py, and the limits on a model. A test holds them against those. */
typedef double jf_real;
#define JF_HUGE 1e100
#define JF_OVERFLOW 1e130
#define JF_TINY 1e-200
#define JF_CRUMB 1e-24
#define JF_MAX_STATES 100
#define JF_MAX_OUTPUTS 100
#define JF_MAX_SENSORS JF_MAX_OUTPUTS
#define JF_MAX_INPUTS 100
#define JF_EXTENDED 1

#include "../kernel/kernel.h"
#include "../kernel/hindrance.h"

enum { CACHE_LINE = 64 }; /* bytes; work that starts on one has no vector that straddles two */

/* These three are the records of the same names in rows.py and results.py. */
typedef struct {
    const int32_t *modes;
    const double *ys;
    const double *us; /* this and the rest may be null */
    const double *u_prevs;
    const double *sds;
    const int64_t *waits;
    const int32_t *idle_modes;
    const double *held_variances;
} Rows;

typedef struct {
    double *x;
    double *x_next;
    double *nis;
    double *innovation;
    double *sensor_nis;
    uint8_t *sensor_rejected;
    double *probabilities;
    double *log_chance;
    double *log_mixture;
    int32_t *entries;
    uint32_t *flags;
    double *tangents; /* this and the rest may be null */
    double *priors;
    double *pairs;
} Columns;

typedef struct {
    double *pivots;
    double *covariances;
} Details;

/* Consecutive steps. A loop takes those that it can, and moves `next` on past them. */
typedef struct {
    ptrdiff_t next;
    ptrdiff_t end;
    Rows rows;
    Columns columns;
    Details details; /* from their first free row on */
    ptrdiff_t room;  /* the rows that are free there */
    const jf_fed *fed; /* null, or the inputs of the next step in place of its row's */
} Stretch;

typedef struct {
    jf_design design;
    jf_gate gate;
    int table_only;
    const uint8_t *due; /* with a table and sensors: to tell why a step was off the table */
    /* With table_only: each entry's details, for a step that only predicts. */
    const double *pivots;
    const double *prior_covariances;
} Filter;

typedef void (*Loop)(const Filter *, jf_memory *, Stretch *);

JF_INLINE int infers(const jf_design *design) { return design->log_chances != NULL; }

/* Whether the filter can take a step in this mode of the model's. -1 is for any. */
JF_INLINE int takes_mode(const jf_design *design, jf_index mode)
{
    return jf_is_mode(design, mode) || (mode == -1 && infers(design));
}

/* The next step's row of an array that may be null. */
JF_INLINE const double *next_row(const Stretch *stretch, const double *array, jf_index width)
{
    return array ? array + stretch->next * width : NULL;
}

JF_INLINE jf_measurement next_measurement(const jf_design *design, const Stretch *stretch)
{
    return (jf_measurement){.y = stretch->rows.ys + stretch->next * design->m,
                            .sd = next_row(stretch, stretch->rows.sds, design->m)};
}

JF_INLINE jf_result next_result(const jf_design *design, const Stretch *stretch)
{
    const Columns *columns = &stretch->columns;
    const ptrdiff_t k = stretch->next;
    jf_result result = {.x = columns->x + k * design->n,
                        .x_next = columns->x_next + k * design->n,
                        .nis = columns->nis + k,
                        .innovation = columns->innovation + k * design->m,
                        .sensor_nis = columns->sensor_nis + k * design->sensors,
                        .sensor_rejected = columns->sensor_rejected + k * design->sensors,
                        .pivots = stretch->details.pivots,
                        .covariance = stretch->details.covariances};
    if (infers(design)) {
        result.probabilities = columns->probabilities + k * design->model_modes;
        result.log_chance = columns->log_chance + k;
        result.log_mixture = columns->log_mixture + k;
    }
    return result;
}

/* Note how a step went, and move on. Python's NIS is NaN where nothing was measured. */
JF_INLINE void finish_row(Stretch *stretch, int32_t entry, unsigned flags, int measured)
{
    static const double added[2] = {NAN, 0}; /* modes change at random, so this spares a branch */
    const ptrdiff_t k = stretch->next++;
    stretch->columns.nis[k] += added[measured != 0];
    stretch->columns.entries[k] = entry;
    stretch->columns.flags[k] = flags;
}

/* The same, for a step that has written a row of details. */
JF_INLINE void finish_detailed_row(const jf_design *design, Stretch *stretch, int32_t entry,
                                   unsigned flags)
{
    int measured = 0;
    for (jf_index i = 0; i < design->m; i++) measured |= stretch->details.pivots[i] > 0;
    finish_row(stretch, entry, flags, measured);
    stretch->details.pivots += design->m;
    stretch->details.covariances += JF_TRIANGLE(design->n);
    stretch->room--;
}

/* The one or the other, after jf_step or jf_infer. `before` is where the filter stood. */
JF_INLINE void finish_step(const Filter *filter, jf_memory *memory, const jf_position *before,
                           Stretch *stretch, unsigned flags)
{
    const jf_design *design = &filter->design;
    const jf_position *position = &memory->position;
    if (position->entry >= 0) {
        finish_row(stretch, position->entry, flags, design->output_counts[position->mode]);
        return;
    }
    if (jf_notes_hindrances(design)) {
        const jf_measurement measurement = next_measurement(design, stretch);
        jf_note_exact_step(design, filter->due, memory, before, &measurement, flags);
    }
    finish_detailed_row(design, stretch, position->entry, flags);
}

JF_INLINE int can_step(const jf_design *design, const Stretch *stretch)
{
    if (stretch->next == stretch->end || !stretch->room) return 0;
    return takes_mode(design, stretch->rows.modes[stretch->next]);
}

JF_INLINE void take_up_inputs(const jf_design *design, jf_memory *memory, const Stretch *stretch)
{
    const jf_fed *fed = stretch->fed;
    const double *u_prev = fed ? fed->u_prev : next_row(stretch, stretch->rows.u_prevs, design->q);
    const double *u = fed ? fed->u : next_row(stretch, stretch->rows.us, design->q);
    jf_begin_step(design, memory, u_prev, u);
}

/* Take up the next row's inputs, and return its mode in the chain. */
JF_INLINE jf_index begin_step(const jf_design *design, jf_memory *memory, const Stretch *stretch)
{
    const Rows *rows = &stretch->rows;
    const jf_index last = memory->position.mode;
    take_up_inputs(design, memory, stretch);
    const double *y = next_measurement(design, stretch).y;
    return jf_chain_mode(design, last, rows->modes[stretch->next], y);
}

#define PAIR_SIZE(n) (1 + (n) + JF_TRIANGLE(n))

/* Before a step, once its inputs have been taken up. */
JF_RARE void write_priors(const jf_design *design, const jf_memory *memory, double *priors)
{
    for (jf_index j = 0; j < design->model_modes; j++, priors += design->n) {
        jf_member member;
        jf_find_member(design, memory, j, &member);
        jf_copy(design->n, priors, memory->footing == JF_BANKED ? member.belief.x : memory->x_next);
    }
}

/* After a step of the bank. */
JF_RARE void write_pairs(const jf_design *design, const jf_memory *memory, double *pairs)
{
    const jf_index n = design->n;
    for (jf_index pair = 0; pair < jf_pairs(design); pair++, pairs += PAIR_SIZE(n)) {
        jf_trial trial;
        jf_find_trial(design, memory, pair, &trial);
        if (!(*trial.share > 0)) continue;
        pairs[0] = *trial.share;
        jf_copy(n, pairs + 1, trial.result.x);
        jf_copy(JF_TRIANGLE(n), pairs + 1 + n, trial.result.covariance);
    }
}

/* Each of these three takes one step, for its kind of filter. */

static void known_step(const Filter *filter, jf_memory *memory, Stretch *stretch)
{
    const jf_design *design = &filter->design;
    if (!can_step(design, stretch)) return;
    const jf_measurement measurement = next_measurement(design, stretch);
    jf_result result = next_result(design, stretch);
    double *tangents = stretch->columns.tangents;
    if (tangents) result.tangent = tangents + stretch->next * design->m * (design->n + 1);
    const jf_position before = memory->position;
    const jf_index mode = begin_step(design, memory, stretch);
    const unsigned flags = jf_step(design, &filter->gate, memory, mode, &measurement, &result);
    finish_step(filter, memory, &before, stretch, flags);
}

static void inferring_step(const Filter *filter, jf_memory *memory, Stretch *stretch)
{
    const jf_design *design = &filter->design;
    if (!can_step(design, stretch)) return;
    const jf_measurement measurement = next_measurement(design, stretch);
    const jf_result result = next_result(design, stretch);
    const jf_index reported = stretch->rows.modes[stretch->next];
    const jf_position before = memory->position;
    take_up_inputs(design, memory, stretch);
    const Columns *columns = &stretch->columns;
    const ptrdiff_t k = stretch->next;
    if (columns->priors)
        write_priors(design, memory, columns->priors + k * design->model_modes * design->n);
    unsigned flags = jf_infer(design, &filter->gate, memory, reported, &measurement, &result);
    if (columns->pairs && memory->footing == JF_BANKED)
        write_pairs(design, memory, columns->pairs + k * jf_pairs(design) * PAIR_SIZE(design->n));
    if (reported < 0) flags |= JF_INFERRED;
    finish_step(filter, memory, &before, stretch, flags);
}

/* A step of the table alone that only predicted has its entry's Z as its covariance. If an output
 * was missing, then none counts as measured. */
JF_RARE void write_prediction(const Filter *filter, jf_index entry, unsigned flags,
                              jf_result result)
{
    const jf_design *design = &filter->design;
    const jf_index triangle = JF_TRIANGLE(design->n);
    jf_copy(triangle, result.covariance, filter->prior_covariances + entry * triangle);
    jf_copy(design->m, result.pivots, filter->pivots + entry * design->m);
    if (!(flags & JF_MISSING)) return;
    jf_clear(design->m, result.pivots);
    jf_clear(design->sensors, result.sensor_nis);
    memset(result.sensor_rejected, 0, design->sensors);
}

/* Returns whether it could. `design` is the filter's, or a copy whose sizes are constants. */
JF_INLINE int take_table_only_step(const Filter *filter, const jf_design *design, jf_memory *memory,
                                   Stretch *stretch)
{
    jf_position *position = &memory->position;
    if (!can_step(design, stretch) || !jf_in_machine(design, position)) return 0;
    const double *y = next_measurement(design, stretch).y;
    const jf_result result = next_result(design, stretch);
    const jf_index mode = begin_step(design, memory, stretch);
    unsigned flags = jf_table_only_step(design, &filter->gate, position, mode, memory->x_next,
                                        memory->u, y, &result);
    flags &= ~JF_UNSETTLED; /* which only an export returns */
    if (flags & (JF_MISSING | JF_REJECTED)) {
        write_prediction(filter, position->entry, flags, result);
        finish_detailed_row(design, stretch, position->entry, flags);
    } else {
        finish_row(stretch, position->entry, flags, design->output_counts[mode]);
    }
    return 1;
}

static void table_only_step(const Filter *filter, jf_memory *memory, Stretch *stretch)
{
    take_table_only_step(filter, &filter->design, memory, stretch);
}

JF_INLINE Loop choose_step(const Filter *filter)
{
    if (filter->table_only) return table_only_step;
    return infers(&filter->design) ? inferring_step : known_step;
}

typedef struct {
    Loop step;   /* takes any one step */
    Loop cruise; /* takes a run of ordinary steps more quickly; may be null */
} Loops;

/* In fast.c. */
Loops choose_fast_loops(const Filter *filter);

#endif
