/* The kernel of jumpfilter: C99 or C++, with no library and no allocation.
 *
 * The Python extension and exported filters both compile algebra.h, table.h, factors.h, bracket.h,
 * sensors.h, step.h and bank.h, in that order. Before them, define the type jf_real and these:
 *
 *   JF_HUGE, JF_OVERFLOW   the largest usable output, and state
 *   JF_TINY                a variance that counts as 0
 *   JF_CRUMB               what rounding can leave of a variance that should be 0, as a share
 *   JF_MAX_STATES, JF_MAX_OUTPUTS   the bounds of the arrays on the stack
 *
 * Sums run in a fixed order, so vector instructions change no bit of a result.
 */
#include <stddef.h>
#include <stdint.h>

#ifdef JF_VECTORS /* for speed, with GCC or Clang on a processor that has them */
#define JF_INLINE static inline __attribute__((always_inline))
#define JF_RARE static __attribute__((noinline))
#define JF_PLAIN
typedef jf_real jf_two __attribute__((vector_size(2 * sizeof(jf_real)), aligned(sizeof(jf_real))));
typedef jf_real jf_four __attribute__((vector_size(4 * sizeof(jf_real)), aligned(sizeof(jf_real))));
#elif defined(__GNUC__)
#define JF_INLINE static inline __attribute__((unused))
#define JF_RARE JF_INLINE
#define JF_PLAIN volatile /* keeps a loop from becoming a call of memcpy or memset */
#else
#define JF_INLINE static inline
#define JF_RARE JF_INLINE
#define JF_PLAIN
#endif

typedef ptrdiff_t jf_index;

/* Matrices are stored by columns. Each is padded to a whole number of vectors. */
#define JF_PADDED(rows) (((rows) + 3) & ~3)
#define JF_HEIGHT(n, m) JF_PADDED(2 * (n) + (m)) /* of the stack [x_next; x; y] */
#define JF_MAX_HEIGHT JF_HEIGHT(JF_MAX_STATES, JF_MAX_OUTPUTS)

static const jf_real jf_zeros[JF_MAX_HEIGHT] = {0};

JF_INLINE jf_real jf_max(jf_real a, jf_real b) { return a > b ? a : b; }
JF_INLINE jf_real jf_min(jf_real a, jf_real b) { return a < b ? a : b; }
JF_INLINE int jf_within(jf_real value, jf_real bound) { return jf_max(-value, value) <= bound; }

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

/* out += factor * column */
JF_INLINE void jf_add(jf_index n, jf_real *out, jf_real factor, const jf_real *column)
{
    jf_index a = 0;
#ifdef JF_VECTORS
    for (; a + 4 <= n; a += 4) *(jf_four *)(out + a) += factor * *(const jf_four *)(column + a);
    for (; a + 2 <= n; a += 2) *(jf_two *)(out + a) += factor * *(const jf_two *)(column + a);
#endif
    for (; a < n; a++) out[a] += factor * column[a];
}

JF_INLINE void jf_copy(jf_index n, JF_PLAIN jf_real *out, const jf_real *column)
{
    jf_index a = 0;
#ifdef JF_VECTORS
    for (; a + 4 <= n; a += 4) *(jf_four *)(out + a) = *(const jf_four *)(column + a);
    for (; a + 2 <= n; a += 2) *(jf_two *)(out + a) = *(const jf_two *)(column + a);
#endif
    for (; a < n; a++) out[a] = column[a];
}

JF_INLINE void jf_clear(jf_index n, JF_PLAIN jf_real *out)
{
    jf_index a = 0;
#ifdef JF_VECTORS
    for (; a + 4 <= n; a += 4) *(jf_four *)(out + a) = (jf_four){0};
    for (; a + 2 <= n; a += 2) *(jf_two *)(out + a) = (jf_two){0};
#endif
    for (; a < n; a++) out[a] = 0;
}

/* Most work is on a lane of rows at a time, which may run on into a column's padding. */
#define JF_AT(column, lane) (((JF_PLAIN jf_lane *)(column))[lane])
#define JF_READ(column, lane) (((const jf_lane *)(column))[lane])
#define JF_MAX_LANES JF_LANES(JF_MAX_HEIGHT)
#define JF_LANES(rows) (((rows) + JF_LANE - 1) / JF_LANE)
#ifdef JF_VECTORS
typedef jf_four jf_lane;
#define JF_LANE 4
#define JF_CASE(lanes, f, ...) case lanes: f(lanes, __VA_ARGS__); break;
/* Defines f_any, which gives f a constant count of lanes, so that a column stays in registers. */
#define JF_FOR_ANY_LANES(f, parameters, ...)                                                      \
    JF_RARE void f##_any parameters                                                               \
    {                                                                                             \
        switch (lanes) {                                                                          \
            JF_CASE(0, f, __VA_ARGS__) JF_CASE(1, f, __VA_ARGS__) JF_CASE(2, f, __VA_ARGS__)      \
            JF_CASE(3, f, __VA_ARGS__) JF_CASE(4, f, __VA_ARGS__) JF_CASE(5, f, __VA_ARGS__)      \
            JF_CASE(6, f, __VA_ARGS__) JF_CASE(7, f, __VA_ARGS__) JF_CASE(8, f, __VA_ARGS__)      \
        default: f(lanes, __VA_ARGS__);                                                           \
        }                                                                                         \
    }
/* f itself in code for a fixed n, and else the one copy that all sizes share. */
#define JF_SIZED(n, f, ...) (__builtin_constant_p(n) ? f(__VA_ARGS__) : f##_any(__VA_ARGS__))
#else
typedef jf_real jf_lane;
#define JF_LANE 1
#define JF_FOR_ANY_LANES(...)
#define JF_SIZED(n, f, ...) f(__VA_ARGS__)
#endif

/* out = start + the sum of weights[b] times column b of G */
JF_INLINE void jf_combine(jf_index lanes, const jf_real *start, jf_index count,
                          const jf_real *weights, const jf_real *G, jf_index height, jf_real *out)
{
    JF_PLAIN jf_lane total[JF_MAX_LANES];
    for (jf_index l = 0; l < lanes; l++) total[l] = JF_READ(start, l);
    for (jf_index b = 0; b < count; b++, G += height)
        for (jf_index l = 0; l < lanes; l++) total[l] += weights[b] * JF_READ(G, l);
    for (jf_index l = 0; l < lanes; l++) JF_AT(out, l) = total[l];
}
JF_FOR_ANY_LANES(jf_combine,
                 (jf_index lanes, const jf_real *start, jf_index count, const jf_real *weights,
                  const jf_real *G, jf_index height, jf_real *out),
                 start, count, weights, G, height, out)
