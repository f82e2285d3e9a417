/* The table step of jumpfilter. C99 or C++, with no library, allocation or division.
 *
 * The Python extension and exported filters both compile this one file. Before including it,
 * define the type jf_real, the largest usable output JF_HUGE, and the bounds JF_MAX_STATES and
 * JF_MAX_OUTPUTS of the arrays on the stack.
 *
 * Sums run in a fixed order, so vector instructions change no bit of a result.
 */
#ifndef JUMPFILTER_KERNEL_H
#define JUMPFILTER_KERNEL_H

#include <stddef.h>
#include <stdint.h>

#ifdef __GNUC__
#define JF_INLINE static inline __attribute__((always_inline))
#else
#define JF_INLINE static inline
#endif

#ifdef JF_VECTORS /* for GCC and Clang on a processor that has them */
typedef jf_real jf_two __attribute__((vector_size(2 * sizeof(jf_real)), aligned(sizeof(jf_real))));
typedef jf_real jf_four __attribute__((vector_size(4 * sizeof(jf_real)), aligned(sizeof(jf_real))));
#endif

typedef ptrdiff_t jf_index;

static const jf_real jf_zeros[JF_MAX_STATES] = {0};

enum {
    JF_MISSING = 1,    /* an output that the mode measures is not a number */
    JF_REJECTED = 2,   /* the innovation is beyond the gate */
    JF_IMPOSSIBLE = 4, /* the model gives this mode probability 0 after the last one */
    JF_OUTAGE = 8,     /* the stay in this mode is too long for the table's covariance */
    JF_UNSETTLED = 16  /* for another reason, the table's covariance may not hold */
};

/* For n states, m outputs and q inputs. Entry s * modes + j is machine state s in mode j. */
typedef struct {
    jf_index n, m, q, modes;
    int32_t states, trie_states;
    int settled;
    const jf_real *A;        /* (modes, n, n), each transposed */
    const jf_real *B;        /* (modes, q, n), each transposed */
    const jf_real *C;        /* (modes, m, n) */
    const jf_real *gains;    /* (entries, m, 2n + m): K, M and the whitener, each transposed */
    const int32_t *next;     /* (entries) */
    const int32_t *outage;   /* (modes) the step of a stay at which an outage begins, or 0 */
    const uint8_t *possible; /* (entries) */
    const uint8_t *allowed;  /* (modes + 1, modes): [1 + last mode, mode] */
    const uint8_t *measured; /* (modes, m) */
    const uint8_t *angles;   /* (m), or null if no output is an angle */
} jf_table;

typedef struct {
    int32_t state;
    int32_t entry; /* that the last step read, or -1 */
    int32_t mode;  /* of the last step, or -1 */
    int32_t stay;  /* how many steps that mode has lasted */
} jf_position;

/* Whether a step can be taken at all. The other functions rely on it. */
JF_INLINE int jf_can_step(const jf_table *t, const jf_position *at, jf_index mode)
{
    return (size_t)mode < (size_t)t->modes && (uint32_t)at->state < (uint32_t)t->states;
}

JF_INLINE int32_t jf_stay(const jf_position *at, jf_index mode)
{
    /* Modes change at random, so a mask is quicker than a branch. It also prevents overflow. */
    return (at->stay & (-(int32_t)((int32_t)mode == at->mode) & 0x3fffffff)) + 1;
}

/* What the table does not vouch for in a step in this mode; 0 if it is ordinary. */
JF_INLINE unsigned jf_doubts(const jf_table *t, const jf_position *at, jf_index mode)
{
    const int steady = at->state >= t->trie_states;
    unsigned doubts = 0;
    if (!t->allowed[(at->mode + 1) * t->modes + mode]) doubts |= JF_IMPOSSIBLE;
    if (!t->possible[at->state * t->modes + mode]) doubts |= JF_UNSETTLED;
    /* As unsigned numbers, 0 - 1 is beyond every stay and -1 beyond every entry. */
    if (steady && (uint32_t)jf_stay(at, mode) > (uint32_t)t->outage[mode] - 1u) doubts |= JF_OUTAGE;
    if (steady && !t->settled && (uint32_t)at->entry < (uint32_t)(t->trie_states * t->modes))
        doubts |= JF_UNSETTLED;
    return doubts;
}

JF_INLINE void jf_advance(const jf_table *t, jf_position *at, jf_index mode)
{
    at->stay = jf_stay(at, mode);
    at->entry = (int32_t)(at->state * t->modes + mode);
    at->state = t->next[at->entry];
    at->mode = (int32_t)mode;
}

/* Into [-pi, pi]. */
JF_INLINE jf_real jf_wrap(jf_real angle)
{
    const jf_real half = (jf_real)0.5, turns = angle * (jf_real)0.15915494309189535;
    if (turns > (jf_real)-2e9 && turns < (jf_real)2e9) {
        const int32_t whole = (int32_t)turns;
        const jf_real rest = turns - (jf_real)whole;
        angle -= (jf_real)6.283185307179586 * (jf_real)(whole + (rest > half) - (rest < -half));
    }
    return angle;
}

/* out += factor * row */
JF_INLINE void jf_add(jf_index n, jf_real *out, jf_real factor, const jf_real *row)
{
    jf_index a = 0;
#ifdef JF_VECTORS
    for (; a + 4 <= n; a += 4) *(jf_four *)(out + a) += factor * *(const jf_four *)(row + a);
    for (; a + 2 <= n; a += 2) *(jf_two *)(out + a) += factor * *(const jf_two *)(row + a);
#endif
    for (; a < n; a++) out[a] += factor * row[a];
}

JF_INLINE void jf_copy(jf_index n, jf_real *out, const jf_real *row)
{
    jf_index a = 0;
#ifdef JF_VECTORS
    for (; a + 4 <= n; a += 4) *(jf_four *)(out + a) = *(const jf_four *)(row + a);
    for (; a + 2 <= n; a += 2) *(jf_two *)(out + a) = *(const jf_two *)(row + a);
#endif
    for (; a < n; a++) out[a] = row[a];
}

/* Four running sums, where there are enough terms, let vector instructions share the work. */
JF_INLINE jf_real jf_dot(jf_index n, const jf_real *a, const jf_real *b)
{
    jf_real sum = a[0] * b[0];
    jf_index done = 1;
    if (n >= 8) {
#ifdef JF_VECTORS
        jf_four sums = *(const jf_four *)a * *(const jf_four *)b;
        for (done = 4; done + 4 <= n; done += 4)
            sums += *(const jf_four *)(a + done) * *(const jf_four *)(b + done);
#else
        jf_real sums[4] = {0};
        for (done = 0; done + 4 <= n; done += 4)
            for (jf_index i = 0; i < 4; i++) sums[i] += a[done + i] * b[done + i];
#endif
        sum = (sums[0] + sums[2]) + (sums[1] + sums[3]);
    }
    for (; done < n; done++) sum += a[done] * b[done];
    return sum;
}

/* One step from `before`, the last step's x_next, and the input u applied since.
 *
 * Returns 0, or JF_MISSING or JF_REJECTED, and then x and x_next are predictions alone. x_next may
 * be `before`. `n` and `m` repeat the table's, so that a caller can fix them at compile time.
 */
JF_INLINE unsigned jf_estimate(const jf_table *t, jf_index n, jf_index m, const jf_position *at,
                               jf_index mode, jf_real nis_limit, const jf_real *before,
                               const jf_real *u, const jf_real *y, jf_real *x, jf_real *x_next,
                               jf_real *nis)
{
    const jf_index width = 2 * n + m;
    const jf_real *A = t->A + mode * n * n, *C = t->C + mode * m * n;
    const jf_real *gains = t->gains + (at->state * t->modes + mode) * m * width;
    jf_real prior[JF_MAX_STATES], ahead[JF_MAX_STATES], e[JF_MAX_OUTPUTS], squares = 0;
    unsigned flags = 0;

    jf_copy(n, prior, before);
    for (jf_index i = 0; i < t->q && at->mode >= 0; i++)
        jf_add(n, prior, u[i], t->B + (at->mode * t->q + i) * n);
    jf_copy(n, ahead, jf_zeros);
    for (jf_index b = 0; b < n; b++) jf_add(n, ahead, prior[b], A + b * n);

    for (jf_index i = 0; i < m; i++) {
        const jf_real *const sources[2] = {jf_zeros, y + i}; /* C is 0 for an unmeasured output */
        const jf_real value = *sources[t->measured[mode * m + i] != 0];
        if (!(value >= -JF_HUGE && value <= JF_HUGE)) flags = JF_MISSING;
        e[i] = value - jf_dot(n, C + i * n, prior);
        if (t->angles && t->angles[i]) e[i] = jf_wrap(e[i]);
    }
    for (jf_index i = 0; i < m; i++) {
        jf_real whitened = 0; /* the whitener is lower triangular */
        for (jf_index b = 0; b <= i; b++) whitened += e[b] * gains[b * width + 2 * n + i];
        squares += whitened * whitened;
    }
    if (!flags && !(squares <= nis_limit)) flags = JF_REJECTED;
    if (!flags) {
        for (jf_index i = 0; i < m; i++) {
            jf_add(n, prior, e[i], gains + i * width);
            jf_add(n, ahead, e[i], gains + i * width + n);
        }
    }
    jf_copy(n, x, prior);
    jf_copy(n, x_next, ahead);
    *nis = flags == JF_MISSING ? 0 : squares;
    return flags;
}

#endif
