/* The rule for leaving the table and returning. design/bounds.py explains it.
 *
 * Between steps, two bounds hold the covariance of x_next:
 * lower <= the Kalman filter's <= the real one <= upper.
 */
#define JF_STAY ((jf_real)2.0) /* upper / lower, beyond which the table is left */
#define JF_JOIN ((jf_real)1.3) /* and within which it is entered */

JF_INLINE int jf_is_tight(const jf_bounds *bounds, jf_real ratio)
{
    return bounds->high <= ratio * bounds->low;
}

/* An entry has an edge for each kind of mode that can follow it. */
JF_INLINE jf_index jf_kind(const jf_design *design, jf_index mode)
{
    return design->hops ? design->kind_of[mode] : mode;
}

/* Whether the table, which served the last step, may serve one in this mode.
 *
 * `from` bounds what the last entry handed on. `to` gets the bounds on the next entry's Z.
 */
JF_INLINE int jf_stays(const jf_design *design, const jf_position *position, jf_index mode,
                       const jf_bounds *from, jf_bounds *to)
{
    if (jf_in_trie(design, position)) {
        to->low = from->low;
        to->high = from->high;
        return design->possible[jf_entry(design, position, mode)];
    }
    const jf_index last = jf_steady_entry(design, position->entry);
    if (last < 0) return 0; /* the end of the trie has no edges, so it must join afresh */
    const jf_bounds *edges = (const jf_bounds *)design->edges + last * design->kinds;
    const jf_bounds *edge = edges + jf_kind(design, mode);
    to->low = jf_min(from->low * edge->low, 1);
    to->high = jf_max(from->high * edge->high, 1);
    return jf_is_tight(to, JF_STAY);
}

/* From bounds on an entry's Z to bounds on what it hands on: its step forgets some of the past. */
JF_INLINE void jf_fade(const jf_design *design, jf_index entry, const jf_bounds *from,
                       jf_bounds *to)
{
    const jf_index steady = jf_steady_entry(design, entry);
    to->low = from->low;
    to->high = from->high;
    if (steady < 0) return;
    const jf_bounds *kept = (const jf_bounds *)design->fading + steady;
    to->low = (1 - kept->low) + kept->low * from->low;
    to->high = (1 - kept->high) + kept->high * from->high;
}

/* If the bounds are still multiples of the table's covariance, turn them into factors. */
JF_RARE void jf_leave(const jf_design *design, jf_memory *memory)
{
    const jf_index n = design->n;
    const jf_index entry = memory->position.entry;
    if (memory->footing != JF_ON_TABLE) return;
    /* Before the first step there is no entry, and `upper` holds the prior already. */
    if (entry >= 0) jf_copy(JF_FACTOR(n), memory->upper, design->handed + entry * JF_FACTOR(n));
    jf_copy(JF_FACTOR(n), memory->lower, memory->upper);
    for (jf_index a = 0; a < n; a++) {
        JF_WEIGHT(n, memory->lower, a) *= memory->bounds.low;
        JF_WEIGHT(n, memory->upper, a) *= memory->bounds.high;
    }
    memory->footing = memory->bounds.low < memory->bounds.high ? JF_BRACKETED : JF_EXACT;
}

/* Widen the bounds until the factor's covariance P lies between those multiples of an entry's Z.
 *
 * With V Z V' = I, the eigenvalues of V P V' must lie between them. Gershgorin's circles hold
 * those.
 */
JF_RARE void jf_enclose(jf_index n, const jf_real *V, const jf_real *floors, const jf_real *factor,
                        jf_real *work, jf_bounds *bounds)
{
    jf_real radii[JF_MAX_STATES + 1]; /* with one state, GCC warns of a loop that never runs */
    jf_sum whitened;
    jf_start_sum(&whitened, JF_PADDED(n), work);
    jf_transform(n, n, V, factor, &whitened);
    jf_clear(n, radii);
    for (jf_index a = 0; a < n; a++) {
        for (jf_index b = a + 1; b < n; b++) {
            const jf_real size = jf_abs(jf_moment(&whitened, a, b));
            radii[a] += size;
            radii[b] += size;
        }
        const jf_real centre = jf_moment(&whitened, a, a) + floors[a];
        bounds->low = jf_min(bounds->low, centre - radii[a]);
        bounds->high = jf_max(bounds->high, centre + radii[a]);
    }
}

/* Whether the factors are close enough to the next entry's Z for the table to take over.
 * `bounds` then has them as multiples of that Z. */
JF_INLINE int jf_joins(const jf_design *design, const jf_memory *memory, jf_index mode,
                       jf_bounds *bounds)
{
    const jf_index n = design->n;
    const jf_index entry = jf_entry(design, &memory->position, mode);
    const jf_index steady = jf_steady_entry(design, entry);
    if (!design->whiteners || steady < 0) return 0;
    if (memory->position.mode < 0 || !design->possible[entry]) return 0;

    const int bracketed = memory->footing == JF_BRACKETED;
    const jf_real *upper = memory->upper;
    const jf_real *lower = bracketed ? memory->lower : upper;
    const jf_real *V = design->whiteners + steady * JF_FACTOR(n);
    const jf_real *floors = design->floors + steady * n;

    /* The weights alone rule out most steps, at a fraction of the cost. */
    bounds->low = 1;
    bounds->high = 1;
    for (jf_index a = 0; a < n; a++) {
        const jf_real v = JF_WEIGHT(n, V, a);
        bounds->low = jf_min(bounds->low, v * JF_WEIGHT(n, lower, a) * v + floors[a]);
        bounds->high = jf_max(bounds->high, v * JF_WEIGHT(n, upper, a) * v);
    }
    if (!jf_is_tight(bounds, JF_JOIN)) return 0;

    jf_enclose(n, V, floors, upper, memory->work, bounds);
    if (bracketed && jf_is_tight(bounds, JF_JOIN))
        jf_enclose(n, V, floors, lower, memory->work, bounds);
    const jf_belief prior = {memory->x_next, memory->upper};
    return jf_is_tight(bounds, JF_JOIN) && jf_all_known(n, &prior, memory->ceiling);
}
