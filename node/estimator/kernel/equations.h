/* A model's equations, where they are not affine, and what is noted when one is not finite.
 *
 * The kernel runs no instructions itself. It calls the design's `evaluate`, which is an interpreter
 * in the extension, and straight code in an export. Without JF_EXTENDED, a compiler drops it all.
 */
#ifndef JF_EXTENDED
#define JF_EXTENDED 0
#endif

JF_INLINE int jf_moves_by_equations(const jf_design *design)
{
    return JF_EXTENDED && design->nonlinear_motion;
}

JF_INLINE int jf_measures_by_equations(const jf_design *design)
{
    return JF_EXTENDED && design->nonlinear_measurement;
}

JF_INLINE int jf_is_extended(const jf_design *design)
{
    return jf_moves_by_equations(design) || jf_measures_by_equations(design);
}

/* The programs are numbered: first each mode's motion, and then each mode's measurement. */
JF_INLINE jf_index jf_measurement_program(const jf_design *design, jf_index mode)
{
    return design->modes + mode;
}

/* Where a derivative stands. Columns from n on are the inputs. */
typedef struct {
    int32_t row;
    int32_t column;
} jf_place;

/* A program's derivatives, without those that are 0 by structure. */
typedef struct {
    jf_index count;
    const jf_place *places;
    jf_real *values;
} jf_derivatives;

/* Their values are those of the last evaluation that asked for any. */
JF_INLINE void jf_find_derivatives(const jf_design *design, const jf_memory *memory,
                                   jf_index program, jf_derivatives *derivatives)
{
    const int32_t *starts = design->derivative_starts + program;
    derivatives->count = starts[1] - starts[0];
    derivatives->places = (const jf_place *)(const void *)design->derivative_places + starts[0];
    derivatives->values = memory->derivatives;
}

/* A program's rows at x, with the latest input. `derivatives` may be null. */
JF_INLINE void jf_evaluate(const jf_design *design, const jf_memory *memory, jf_index program,
                           const jf_real *x, jf_real *values, const jf_derivatives *derivatives)
{
    jf_real *entries = derivatives ? derivatives->values : NULL;
    design->evaluate(design->interpreter, program, x, memory->u, values, entries);
}

/* Have the step raise these flags, because a row of a program or its derivative was not finite. */
JF_INLINE void jf_note_undefined(const jf_memory *memory, jf_index program, jf_index row,
                                 unsigned flags)
{
    memory->trouble->flags |= (int32_t)(flags | JF_UNDEFINED);
    memory->trouble->program = (int32_t)program;
    memory->trouble->row = (int32_t)row;
}

/* The flags that have been noted since the last step. */
JF_INLINE unsigned jf_collect_trouble(const jf_design *design, const jf_memory *memory)
{
    if (!jf_is_extended(design)) return 0;
    const unsigned flags = (unsigned)memory->trouble->flags;
    memory->trouble->flags = 0;
    return flags;
}
