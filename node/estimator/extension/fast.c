/* The steps with vector instructions, and loops for runs of ordinary steps.
 *
 * A loop here only calls the kernel's stages in a row, and keeps what they carry in registers.
 * Where a step needs more than those, the loop stops, and leaves that one to the whole step. So
 * the results have the same bits either way. docs/benchmarks.md says what each loop is worth.
 */
#if defined(__x86_64__) && defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2"))), apply_to = function)
#elif defined(__x86_64__)
#pragma GCC target("avx2")
#endif

#define JF_VECTORS
#include "loops.h"

/* A position and its rate, in one, two and three dimensions, as (states, outputs). */
#define COMMON_SIZES(X) X(2, 1) X(4, 2) X(6, 3)
enum { LARGEST_N = 6, LARGEST_M = 3 };

/* A copy of the design, from which the compiler can drop the code for all other cases. */
JF_INLINE jf_design specialised(const Filter *filter, jf_index n, jf_index m)
{
    jf_design design = filter->design;
    design.n = n;
    design.m = m;
    design.gain_height = JF_HEIGHT(n, m);
    design.sensors = 0;
    design.hops = NULL;
    design.log_chances = NULL;
    design.angle_states = NULL;
    design.nonlinear_motion = 0;
    return design;
}

/* The next row's inputs, as jf_begin_step finds them, but without changing the held one. */
typedef struct {
    const double *before;
    const double *own;
} Inputs;

JF_INLINE Inputs next_inputs(const jf_design *design, const Stretch *stretch, const double *held)
{
    if (!design->q) return (Inputs){held, held};
    const double *u_prev = next_row(stretch, stretch->rows.u_prevs, design->q);
    const double *u = next_row(stretch, stretch->rows.us, design->q);
    const double *before = u_prev ? u_prev : held;
    return (Inputs){before, u ? u : before};
}

/* For as long as the table goes on serving. */
JF_INLINE void table_loop(const jf_design *design, jf_gate gate, jf_memory *memory, Stretch *whole)
{
    if (memory->footing != JF_ON_TABLE || !jf_gate_is_at_rest(design, memory)) return;
    Stretch stretch = *whole;
    jf_position position = memory->position;
    jf_bounds bounds = memory->bounds;
    double strain = *memory->strains;
    const double *x_next = memory->x_next;
    const double *held = memory->u;

    while (stretch.next < stretch.end) {
        const jf_index mode = stretch.rows.modes[stretch.next];
        jf_bounds carried;
        if (!jf_is_mode(design, mode) || !jf_in_machine(design, &position)) break;
        if (jf_surprises(design, &position, mode, 1)) break;
        if (!jf_stays(design, &position, mode, &bounds, &carried)) break;

        const Inputs inputs = next_inputs(design, &stretch, held);
        const double *prior = x_next;
        double pushed[JF_MAX_STATES];
        if (design->q) {
            jf_copy(design->n, pushed, x_next);
            jf_push(design, position.mode, inputs.before, pushed);
            prior = pushed;
        }
        const int32_t entry = jf_entry(design, &position, mode);
        const double *y = next_measurement(design, &stretch).y;
        const jf_result result = next_result(design, &stretch);
        jf_score score;
        if (jf_table_update(design, &gate, entry, mode, prior, inputs.own, y, &score, &result))
            break;
        if (jf_angles_part(design, result.innovation)) break;
        const double strained = jf_strained(strain, score.nis, score.outputs);
        if (jf_is_doubtful_strain(strained)) break;

        strain = strained;
        jf_fade(design, entry, &carried, &bounds);
        jf_advance(design, &position, mode, 1);
        finish_row(&stretch, entry, 0, design->output_counts[mode]);
        x_next = result.x_next;
        held = inputs.own;
    }
    jf_copy(design->n, memory->x_next, x_next);
    jf_copy(design->q, memory->u, held);
    memory->position = position;
    memory->bounds = bounds;
    *memory->strains = strain;
    whole->next = stretch.next;
}

/* Where there is no table to join. The sizes must be constants, up to the largest common ones. */
JF_INLINE void exact_loop(const jf_design *design, jf_gate gate, jf_memory *memory, Stretch *whole)
{
    if (memory->footing != JF_EXACT || !jf_gate_is_at_rest(design, memory)) return;
    const jf_index n = design->n;
    Stretch stretch = *whole;
    jf_position position = memory->position;
    double strain = *memory->strains;
    const double *held = memory->u;
    double x_next[LARGEST_N];
    _Alignas(CACHE_LINE) double factor[JF_FACTOR(LARGEST_N)];
    const jf_belief next = {x_next, factor};
    jf_copy(n, x_next, memory->x_next);
    jf_copy(JF_FACTOR(n), factor, memory->upper);

    while (can_step(design, &stretch)) {
        const jf_index mode = stretch.rows.modes[stretch.next];
        if (jf_surprises(design, &position, mode, 0)) break;

        const Inputs inputs = next_inputs(design, &stretch, held);
        double pushed[LARGEST_N];
        const jf_belief prior = {pushed, factor};
        jf_copy(n, pushed, x_next);
        jf_push(design, position.mode, inputs.before, pushed);
        if (!jf_all_known(n, &prior, memory->ceiling)) break;

        const jf_measurement measurement = {next_measurement(design, &stretch).y, NULL};
        const jf_result result = next_result(design, &stretch);
        double innovation[LARGEST_M];
        jf_linear linear;
        jf_linearise(design, mode, prior.x, inputs.own, &measurement, innovation, &linear);
        if (jf_lacks_outputs(design, mode, &linear)) break;
        /* This matters only for a noise whose output is not used, and there is none here. As a
         * constant, it lets the compiler drop that case. */
        linear.coupled = 0;

        _Alignas(CACHE_LINE) double work[JF_WORK(LARGEST_N, LARGEST_M)];
        jf_posterior posterior;
        jf_start_posterior(design, work, &posterior);
        jf_update(design, &linear, factor, linear.present, &posterior);
        if (!jf_passes(design, &gate, 0, linear.count, posterior.nis)) break;
        const double strained = jf_strained(strain, posterior.nis, linear.count);
        if (jf_is_doubtful_strain(strained)) break;

        strain = strained;
        jf_copy(design->m, result.innovation, innovation);
        jf_copy(design->m, result.pivots, posterior.pivots);
        *result.nis = posterior.nis;
        jf_report_state(design, &linear, &posterior, &result);
        jf_predict(design, &linear, &posterior, &next);
        jf_advance(design, &position, mode, 0);
        jf_copy(n, result.x_next, x_next);
        finish_detailed_row(design, &stretch, -1, 0);
        held = inputs.own;
    }
    jf_copy(n, memory->x_next, x_next);
    jf_copy(JF_FACTOR(n), memory->upper, factor);
    jf_copy(design->q, memory->u, held);
    memory->position = position;
    *memory->strains = strain;
    whole->next = stretch.next;
    whole->details = stretch.details;
    whole->room = stretch.room;
}

/* For the table alone, whose whole step is short enough to loop over. */
JF_INLINE void table_only_loop(const Filter *filter, const jf_design *design, jf_memory *memory,
                               Stretch *whole)
{
    Stretch stretch = *whole;
    jf_memory local = *memory;
    while (take_table_only_step(filter, design, &local, &stretch)) continue;
    memory->position = local.position;
    *whole = stretch;
}

#define DEFINE_TABLE_LOOPS(name, n, m)                                                            \
    static void table_##name(const Filter *filter, jf_memory *memory, Stretch *stretch)           \
    {                                                                                             \
        const jf_design design = specialised(filter, n, m);                                       \
        table_loop(&design, filter->gate, memory, stretch);                                       \
    }                                                                                             \
    static void table_only_##name(const Filter *filter, jf_memory *memory, Stretch *stretch)      \
    {                                                                                             \
        const jf_design design = specialised(filter, n, m);                                       \
        table_only_loop(filter, &design, memory, stretch);                                        \
    }

#define DEFINE_SIZED_LOOPS(n, m)                                                                  \
    DEFINE_TABLE_LOOPS(n, n, m)                                                                   \
    static void exact_##n(const Filter *filter, jf_memory *memory, Stretch *stretch)              \
    {                                                                                             \
        const jf_design design = specialised(filter, n, m);                                       \
        exact_loop(&design, filter->gate, memory, stretch);                                       \
    }

/* At the smallest sizes, looking for what a model lacks costs as much as the arithmetic. */
JF_INLINE int is_bare(const jf_design *design)
{
    return !design->q && !design->angles && !design->offsets && !design->trie_states;
}

#define DEFINE_BARE_LOOP(n)                                                                       \
    static void bare_##n(const Filter *filter, jf_memory *memory, Stretch *stretch)               \
    {                                                                                             \
        jf_design design = specialised(filter, n, 1);                                             \
        design.q = 0;                                                                             \
        design.D = NULL;                                                                          \
        design.angles = NULL;                                                                     \
        design.offsets = NULL;                                                                    \
        design.trie_states = 0;                                                                   \
        table_loop(&design, filter->gate, memory, stretch);                                       \
    }

DEFINE_TABLE_LOOPS(any, filter->design.n, filter->design.m)
COMMON_SIZES(DEFINE_SIZED_LOOPS)
DEFINE_BARE_LOOP(1)
DEFINE_BARE_LOOP(2)
DEFINE_BARE_LOOP(3)

/* The loops for one size of model. Any may be null. */
typedef struct {
    jf_index n;
    jf_index m;
    Loop table;
    Loop table_only;
    Loop exact;
} Sized;

#define SIZED(n, m) {n, m, table_##n, table_only_##n, exact_##n},

static Loop choose_cruise(const Filter *filter)
{
    static const Sized common[] = {COMMON_SIZES(SIZED)};
    static const Sized any = {.table = table_any, .table_only = table_only_any};
    static const Loop bare[] = {NULL, bare_1, bare_2, bare_3}; /* by n */
    const jf_design *design = &filter->design;
    if (design->sensors || infers(design)) return NULL;
    if (design->angle_states || jf_is_extended(design)) return NULL;

    const Sized *loops = &any;
    for (size_t i = 0; i < sizeof common / sizeof *common; i++)
        if (design->n == common[i].n && design->m == common[i].m) loops = common + i;
    if (filter->table_only) return loops->table_only;
    if (!design->gains) return loops->exact;
    const int is_smallest = design->m == 1 && (size_t)design->n < sizeof bare / sizeof *bare;
    return is_smallest && is_bare(design) ? bare[design->n] : loops->table;
}

Loops choose_fast_loops(const Filter *filter)
{
    return (Loops){.step = choose_step(filter), .cruise = choose_cruise(filter)};
}

#if defined(__x86_64__) && defined(__clang__)
#pragma clang attribute pop
#endif
