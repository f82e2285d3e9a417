/* Chances as logarithms. exp and log are written out, which spares an export the maths library. */
#define JF_NEVER ((jf_real)-1e30) /* the logarithm of 0 */
#define JF_LOG_2 ((jf_real)0.6931471805599453)
#define JF_LOG_2_PI ((jf_real)1.8378770664093453)

/* Whether a sum of logarithms has no JF_NEVER in it. */
JF_INLINE int jf_can_happen(jf_real log_chance) { return log_chance > JF_NEVER / 2; }

/* For x up to 0, by e^x = 2^-h e^(x + h log 2), and Taylor's series for the second factor. */
JF_RARE jf_real jf_exp(jf_real x)
{
    const jf_real underflow = JF_IS_DOUBLE ? -700 : -85;
    const int terms = JF_IS_DOUBLE ? 13 : 7; /* which give every digit, for |x| up to log 2 / 2 */
    if (!(x > underflow)) return 0;

    int halvings = (int)(-x / JF_LOG_2 + (jf_real)0.5);
    x += (jf_real)halvings * JF_LOG_2;
    jf_real sum = 1;
    for (int i = terms; i; i--) sum = 1 + sum * (x / (jf_real)i);
    for (jf_real power = (jf_real)0.5; halvings; halvings >>= 1, power *= power)
        if (halvings & 1) sum *= power;
    return sum;
}

/* By powers of 2 into [0.7, 1.4], and then log x = 2 (z + z^3 / 3 + ...), z = (x - 1) / (x + 1). */
JF_RARE jf_real jf_log(jf_real x)
{
    static const jf_real powers[4] = {(jf_real)4294967296.0, 256, 4, 2};
    static const jf_real exponents[4] = {32, 8, 2, 1};
    const int last_term = JF_IS_DOUBLE ? 21 : 9; /* which gives every digit */

    x = jf_min(jf_max(x, JF_TINY), JF_OVERFLOW);
    jf_real exponent = 0;
    for (int i = 0; i < 4; i++) {
        for (; x >= powers[i] * (jf_real)0.7; x /= powers[i]) exponent += exponents[i];
        for (; x * powers[i] < (jf_real)1.4; x *= powers[i]) exponent -= exponents[i];
    }
    const jf_real z = (x - 1) / (x + 1);
    jf_real sum = 0;
    for (int i = last_term; i > 0; i -= 2) sum = 1 / (jf_real)i + sum * (z * z);
    return 2 * z * sum + exponent * JF_LOG_2;
}

/* The square root, with 0 for a variance that counts as 0. One turn of Heron's rule polishes it. */
JF_RARE jf_real jf_root(jf_real x)
{
    if (!(x > JF_TINY)) return 0;
    const jf_real half_log = jf_log(x) / 2;
    const jf_real root = half_log > 0 ? 1 / jf_exp(-half_log) : jf_exp(half_log);
    return (root + x / root) / 2;
}

/* Turn logarithms into shares that sum to 1, and return the logarithm of their sum. */
JF_RARE jf_real jf_shares(jf_index count, const jf_real *logs, JF_PLAIN jf_real *shares)
{
    const jf_real top = logs[jf_largest(count, logs)];
    jf_real total = 0;
    for (jf_index i = 0; i < count; i++) {
        shares[i] = logs[i] == top ? 1 : jf_exp(logs[i] - top);
        total += shares[i];
    }
    for (jf_index i = 0; i < count; i++) shares[i] /= total;
    return total == 1 ? top : top + jf_log(total);
}

/* The logarithm of a measurement's density. A pivot of 0 stands for an output that is absent. */
JF_RARE jf_real jf_log_density(jf_index m, const jf_real *pivots, jf_real nis)
{
    jf_real sum = jf_min(nis, -JF_NEVER / 4); /* however unlikely, it is not impossible */
    for (jf_index i = 0; i < m; i++)
        if (pivots[i] > 0) sum += jf_log(pivots[i]) + JF_LOG_2_PI;
    return -sum / 2;
}
