/* What a step is given, and where it writes. Columns in results.py says what each result means. */

typedef struct {
    const jf_real *y;  /* (m) */
    const jf_real *sd; /* (m) the report's own, or null */
} jf_measurement;

typedef struct {
    jf_real *x;          /* (n) */
    jf_real *x_next;     /* (n) */
    jf_real *nis;        /* 0 if nothing was measured */
    jf_real *innovation; /* (m) with 0 for absent outputs */

    /* With sensors. */
    jf_real *sensor_nis;      /* (sensors) */
    uint8_t *sensor_rejected; /* (sensors) */

    /* Where modes are inferred. */
    jf_real *probabilities; /* (model_modes) */
    jf_real *log_chance;
    jf_real *log_mixture;

    /* For a step that the table did not serve. Of x's covariance, either form may be null. */
    jf_real *pivots;     /* (m) */
    jf_real *variances;  /* (n) */
    jf_real *covariance; /* a triangle, with room for one more vector */

    jf_real *tangent; /* (m, n + 1) for a measurement that is not affine; may be null */
} jf_result;
