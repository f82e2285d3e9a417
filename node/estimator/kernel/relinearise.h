/* A measurement that is not affine: linearised at the prior, and again at each update's result.
 * reference/relinearise.py explains the rule and its numbers. */
#define JF_SETTLED_MISS ((jf_real)0.0001)
#define JF_DOUBTFUL_MISS 9
#define JF_MOST_HALVINGS 12

/* The room for the stack about the prior, and for one about a later point. */
#define JF_MEASUREMENT_WORK(n, m) (2 * (n) * JF_HEIGHT(n, m))

/* Fill `stack` with the mode's, and C at the point x. An output that has a derivative which is not
 * finite gets a value that is not either. */
JF_RARE void jf_expect(const jf_design *design, const jf_memory *memory, jf_index mode,
                       const jf_real *x, jf_real *expected, jf_real *stack)
{
    const jf_index n = design->n;
    const jf_index height = JF_HEIGHT(n, design->m);
    const jf_index program = jf_measurement_program(design, mode);
    jf_derivatives C;
    jf_find_derivatives(design, memory, program, &C);
    jf_evaluate(design, memory, program, x, expected, &C);

    jf_copy(n * height, stack, design->stack + mode * n * height);
    for (jf_index e = 0; e < C.count; e++) {
        const jf_place *place = C.places + e;
        if (place->column >= n) continue;
        jf_real *column = stack + place->column * height;
        if (jf_is_present(C.values[e])) column[2 * n + place->row] = C.values[e];
        else expected[place->row] = JF_OVERFLOW;
    }
}

/* Finish jf_linearise, whose design has C = 0. An output that is not finite there is left out. */
JF_INLINE void jf_linearise_outputs(const jf_design *design, const jf_memory *memory,
                                    jf_linear *linear)
{
    if (!jf_measures_by_equations(design) || !linear->count) return;
    jf_real expected[JF_MAX_OUTPUTS];
    jf_expect(design, memory, linear->mode, linear->mean + design->n, expected, memory->stacks);
    linear->stack = memory->stacks;
    for (jf_index i = 0; i < design->m; i++) {
        if (!linear->present[i]) continue;
        if (jf_is_present(expected[i])) {
            linear->innovation[i] = jf_output_apart(design, linear->y, expected, i);
            continue;
        }
        linear->innovation[i] = 0;
        linear->present[i] = 0;
        linear->count--;
        jf_note_undefined(memory, jf_measurement_program(design, linear->mode), i, 0);
    }
}

/* The square of a difference in output i, in units of its noise, or of its rounding. */
JF_INLINE jf_real jf_in_noises(jf_index n, const jf_linear *linear, jf_index i, jf_real difference)
{
    const jf_real noise = jf_output_noise(n, linear, i);
    const jf_real rounding = JF_CRUMB * linear->y[i] * linear->y[i] + JF_TINY;
    return jf_min(difference / (noise + rounding) * difference, JF_OVERFLOW);
}

/* The equations at one point. Both are sums of jf_in_noises over the outputs that are used. */
typedef struct {
    jf_real miss;   /* from a tangent */
    jf_real misfit; /* from the measurement */
} jf_probe;

/* At the prior plus this shift. `first` is the linearisation at the prior. */
JF_RARE void jf_probe_at(const jf_design *design, const jf_memory *memory, const jf_linear *first,
                         const jf_linear *tangent, const uint8_t *used, const jf_real *shift,
                         jf_probe *probe)
{
    const jf_index n = design->n;
    jf_real x[JF_MAX_STATES];
    jf_real expected[JF_MAX_OUTPUTS];
    for (jf_index a = 0; a < n; a++) x[a] = first->mean[n + a] + shift[a];
    jf_evaluate(design, memory, jf_measurement_program(design, first->mode), x, expected, NULL);

    probe->miss = 0;
    probe->misfit = 0;
    for (jf_index i = 0; i < design->m; i++) {
        if (!used[i]) continue;
        const jf_real rest = jf_output_apart(design, first->y, expected, i);
        const jf_real on_line = tangent->innovation[i] - jf_output_shift(n, tangent, i, shift);
        probe->miss += jf_in_noises(n, first, i, rest - on_line);
        probe->misfit += jf_in_noises(n, first, i, rest);
    }
}

/* Linearise at the prior plus this shift, into `again`. Returns whether all is finite there. */
JF_INLINE int jf_relinearise(const jf_design *design, const jf_memory *memory,
                             const jf_linear *first, const uint8_t *used, const jf_real *shift,
                             jf_linear *again)
{
    const jf_index n = design->n;
    jf_real *stack = memory->stacks + n * first->height;
    jf_real x[JF_MAX_STATES];
    jf_real expected[JF_MAX_OUTPUTS];
    for (jf_index a = 0; a < n; a++) x[a] = first->mean[n + a] + shift[a];
    jf_expect(design, memory, first->mode, x, expected, stack);
    jf_matrices(design, first->mode, first->sd, again);
    again->stack = stack;
    for (jf_index i = 0; i < design->m; i++) {
        if (!used[i]) continue;
        if (!jf_is_present(expected[i])) return 0;
        const jf_real rest = jf_output_apart(design, first->y, expected, i);
        again->innovation[i] = rest + jf_output_shift(n, again, i, shift);
    }
    return 1;
}

/* Move the point to the result, or as far towards it as fits the measurement better than the
 * prior does. `misfit` is the result's. Returns whether it found such a place. */
JF_INLINE int jf_approach(const jf_design *design, const jf_memory *memory, const jf_linear *first,
                          const uint8_t *used, const jf_real *result, jf_real misfit,
                          jf_real *point)
{
    const jf_index n = design->n;
    jf_real priors_misfit = 0;
    for (jf_index i = 0; i < design->m; i++)
        if (used[i]) priors_misfit += jf_in_noises(n, first, i, first->innovation[i]);

    jf_real target[JF_MAX_STATES];
    jf_copy(n, target, result);
    for (int halvings = 0; !(misfit < priors_misfit); halvings++) {
        if (halvings == JF_MOST_HALVINGS) return 0;
        jf_probe probe;
        for (jf_index a = 0; a < n; a++) target[a] = (point[a] + target[a]) / 2;
        jf_probe_at(design, memory, first, first, used, target, &probe);
        misfit = probe.misfit;
    }
    jf_copy(n, point, target);
    return 1;
}

/* Write [C, innovation], with 0 for the outputs that are not used. */
JF_RARE void jf_write_tangent(const jf_design *design, const jf_linear *linear, const uint8_t *used,
                              jf_real *tangent)
{
    const jf_index n = design->n;
    jf_clear(design->m * (n + 1), tangent);
    for (jf_index i = 0; i < design->m; i++) {
        if (!used[i]) continue;
        jf_real *row = tangent + i * (n + 1);
        for (jf_index a = 0; a < n; a++) row[a] = linear->stack[a * linear->height + 2 * n + i];
        row[n] = linear->innovation[i];
    }
}

/* Repeat the update that gave the posterior, until it agrees with the equations. */
JF_RARE void jf_iterate(const jf_design *design, const jf_memory *memory, const jf_linear *first,
                        const jf_real *factor, const uint8_t *used, jf_posterior *posterior)
{
    const jf_real *result = posterior->shift + design->n;
    jf_probe probe;
    jf_probe_at(design, memory, first, first, used, result, &probe);
    if (probe.miss <= JF_SETTLED_MISS) return;

    jf_real point[JF_MAX_STATES]; /* of the latest linearisation, less the prior */
    jf_real innovation[JF_MAX_OUTPUTS];
    jf_linear again;
    again.innovation = innovation;
    jf_clear(design->n, point);
    for (int32_t round = 1; round < design->iterations && probe.miss > JF_SETTLED_MISS; round++) {
        if (!jf_approach(design, memory, first, used, result, probe.misfit, point)) break;
        if (!jf_relinearise(design, memory, first, used, point, &again)) break;
        jf_update(design, &again, factor, used, posterior);
        if (posterior->tangent) jf_write_tangent(design, &again, used, posterior->tangent);
        jf_probe_at(design, memory, first, &again, used, result, &probe);
    }
    posterior->is_astray = probe.miss > JF_DOUBTFUL_MISS;
}

/* Update again with more noise, if the equations bend across what the posterior leaves unknown. */
JF_RARE void jf_allow_for_bends(const jf_design *design, const jf_memory *memory,
                                const jf_linear *first, const jf_real *factor, const uint8_t *used,
                                jf_posterior *posterior)
{
    jf_real innovation[JF_MAX_OUTPUTS];
    jf_real trust[JF_MAX_OUTPUTS];
    jf_linear again;
    again.innovation = innovation;
    if (!jf_relinearise(design, memory, first, used, posterior->shift + design->n, &again)) return;
    if (!jf_trust(design, memory, first, &again, used, posterior, trust)) return;
    jf_discount(design, used, trust, memory->stacks + design->n * first->height, &again);
    jf_update(design, &again, factor, used, posterior);
    if (posterior->tangent) jf_write_tangent(design, &again, used, posterior->tangent);
    for (jf_index i = 0; i < design->m; i++) posterior->pivots[i] /= trust[i] * trust[i];
}

/* jf_update, for any measurement. */
JF_INLINE void jf_condition(const jf_design *design, const jf_memory *memory,
                            const jf_linear *linear, const jf_real *factor, const uint8_t *used,
                            jf_posterior *posterior)
{
    jf_update(design, linear, factor, used, posterior);
    if (!jf_measures_by_equations(design)) return;
    if (posterior->tangent) jf_write_tangent(design, linear, used, posterior->tangent);
    if (!linear->count || design->iterations == 1) return;
    jf_iterate(design, memory, linear, factor, used, posterior);
    if (!posterior->is_astray && jf_is_wide(design, linear, posterior))
        jf_allow_for_bends(design, memory, linear, factor, used, posterior);
}
