/* Arithmetic on columns of numbers, with vector instructions or without. */

/* JF_INLINE is for what a loop over steps takes in whole, and JF_RARE for what it calls.
 * JF_PLAIN marks what a simple loop writes, so that the loop cannot become a call of memset. */
#ifdef JF_VECTORS /* for speed, with GCC or Clang on a processor that has them */
#define JF_INLINE static inline __attribute__((always_inline))
#define JF_RARE static __attribute__((noinline, unused))
#define JF_PLAIN
typedef jf_real jf_two __attribute__((vector_size(2 * sizeof(jf_real)), aligned(sizeof(jf_real))));
typedef jf_real jf_four __attribute__((vector_size(4 * sizeof(jf_real)), aligned(sizeof(jf_real))));
#elif defined(__GNUC__)
#define JF_INLINE static inline __attribute__((unused))
#define JF_RARE JF_INLINE
#define JF_PLAIN volatile
#else
#define JF_INLINE static inline
#define JF_RARE JF_INLINE
#define JF_PLAIN
#endif

typedef ptrdiff_t jf_index;
#define JF_IS_DOUBLE (sizeof(jf_real) > 4)

/* Matrices are stored by columns. Each column is padded to a whole number of vectors. */
#define JF_VECTOR 4
#define JF_PADDED(rows) (((rows) + JF_VECTOR - 1) & ~(JF_VECTOR - 1))

/* A step works on the stack [x_next; x; y], which for n states and m outputs has this height. */
#define JF_HEIGHT(n, m) JF_PADDED(2 * (n) + (m))
#define JF_MAX_HEIGHT JF_HEIGHT(JF_MAX_STATES, JF_MAX_OUTPUTS)

static const jf_real jf_zeros[JF_MAX_HEIGHT] = {0};

/* Both give b if either is NaN. */
JF_INLINE jf_real jf_max(jf_real a, jf_real b) { return a > b ? a : b; }
JF_INLINE jf_real jf_min(jf_real a, jf_real b) { return a < b ? a : b; }

JF_INLINE jf_real jf_abs(jf_real value) { return jf_max(-value, value); }
JF_INLINE int jf_is_finite(jf_real value) { return value - value == 0; }

/* False for NaN. */
JF_INLINE int jf_within(jf_real value, jf_real bound) { return jf_abs(value) <= bound; }

JF_INLINE int jf_any(jf_index count, const uint8_t *marks)
{
    for (jf_index i = 0; i < count; i++)
        if (marks[i]) return 1;
    return 0;
}

/* The index of the first of the largest values. */
JF_INLINE jf_index jf_largest(jf_index count, const jf_real *values)
{
    jf_index best = 0;
    for (jf_index i = 1; i < count; i++)
        if (values[i] > values[best]) best = i;
    return best;
}

/* Into [-pi, pi]. */
JF_INLINE jf_real jf_wrap(jf_real angle)
{
    const jf_real turn = (jf_real)6.283185307179586;
    const jf_real per_turn = (jf_real)0.15915494309189535;
    const jf_real most_turns = (jf_real)2e9; /* that an int32_t holds */
    const jf_real half = (jf_real)0.5;
    const jf_real turns = angle * per_turn;
    if (!(turns > -most_turns && turns < most_turns)) return angle;
    int32_t nearest = (int32_t)turns;
    const jf_real rest = turns - (jf_real)nearest;
    if (rest > half) nearest++;
    if (rest < -half) nearest--;
    return angle - turn * (jf_real)nearest;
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

/* Hand out the next `count` numbers of a block. */
JF_INLINE jf_real *jf_carve(jf_real **block, jf_index count)
{
    jf_real *part = *block;
    *block += count;
    return part;
}

/* Most work is done on one lane of rows at a time: a vector, or without vectors a single number.
 * The last lane of a column may run on into its padding.
 *
 * A function f whose first argument is a count of lanes keeps a column in registers only if that
 * count is a constant. So it is called through JF_SIZED. Where the model's size n is a constant,
 * that gives f itself. Elsewhere it gives f_any, which JF_FOR_ANY_LANES defines as a switch over
 * the common counts.
 */
#define JF_AT(column, lane) (((JF_PLAIN jf_lane *)(column))[lane])
#define JF_READ(column, lane) (((const jf_lane *)(column))[lane])
#define JF_LANES(rows) (((rows) + JF_LANE - 1) / JF_LANE)
#define JF_MAX_LANES JF_LANES(JF_MAX_HEIGHT)
#ifdef JF_VECTORS
typedef jf_four jf_lane;
#define JF_LANE JF_VECTOR
#define JF_CASE(lanes, f, ...) case lanes: f(lanes, __VA_ARGS__); break;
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
#define JF_SIZED(n, f, ...) (__builtin_constant_p(n) ? f(__VA_ARGS__) : f##_any(__VA_ARGS__))
#else
typedef jf_real jf_lane;
#define JF_LANE 1
#define JF_FOR_ANY_LANES(...)
#define JF_SIZED(n, f, ...) f(__VA_ARGS__)
#endif

/* out = start + G weights, where G has `count` columns of this height */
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
