/* States that are angles. They are kept in [-pi, pi], and differ by the shorter way round. */

JF_INLINE void jf_wrap_states(const jf_design *design, jf_real *x)
{
    for (jf_index a = 0; design->angle_states && a < design->n; a++)
        if (design->angle_states[a]) x[a] = jf_wrap(x[a]);
}

/* State a of x, less that of `centre`. */
JF_INLINE jf_real jf_state_apart(const jf_design *design, const jf_real *x, const jf_real *centre,
                                 jf_index a)
{
    const jf_real difference = x[a] - centre[a];
    return design->angle_states && design->angle_states[a] ? jf_wrap(difference) : difference;
}

/* Output i of y, less what was expected of it. */
JF_INLINE jf_real jf_output_apart(const jf_design *design, const jf_real *y,
                                  const jf_real *expected, jf_index i)
{
    const jf_real difference = y[i] - expected[i];
    return design->angles && design->angles[i] ? jf_wrap(difference) : difference;
}
