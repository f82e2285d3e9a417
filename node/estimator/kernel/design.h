/* Gives a program's rows at x and u, and its derivatives too, unless those are null. */
typedef void (*jf_evaluator)(void *interpreter, jf_index program, const jf_real *x,
                             const jf_real *u, jf_real *values, jf_real *derivatives);

/* The constants of a model and its table.
 *
 * Design in design/record.py has each array under the same name, and gives its shape and meaning.
 * The export reads the order of the fields from here. An array that a filter does not need is null.
 */
typedef struct {
    jf_index n;           /* states */
    jf_index m;           /* outputs */
    jf_index q;           /* inputs */
    jf_index sensors;     /* 0 if all outputs come together */
    jf_index model_modes; /* the model's own */
    jf_index phases;      /* of the sensors' schedule, for each of those */
    jf_index modes;       /* of the chain, which is the product of the last two */
    jf_index kinds;       /* of those, by the model's mode and what has arrived */
    jf_index motions;     /* to infer modes: how many different ones they have */
    jf_index gain_height; /* of a column of `gains` */
    int32_t states;       /* of the table's machine; 0 without a table */
    int32_t trie_states;  /* the first of them, which serve only the first steps */
    int32_t half_second;  /* in steps; the gate's times are in these */
    int settled;          /* whether the prior is forgotten where the trie ends */
    int nonlinear_motion;
    int nonlinear_measurement;
    int continuous;     /* whether such a motion gives rates */
    int32_t iterations; /* the most linearisations of such a measurement in one update */

    /* The model. */
    const jf_real *stack;
    const jf_real *B;
    const jf_real *D;
    const jf_real *offsets;
    const jf_real *initial_state;
    const uint8_t *measured;
    const uint8_t *output_counts;
    const uint8_t *angles;
    const uint8_t *angle_states;
    const uint8_t *allowed;

    /* For exact steps. */
    const jf_real *noise;
    const jf_real *usual;
    const uint8_t *coupled;

    /* The table. */
    const int32_t *next;
    const int32_t *outage;
    const uint8_t *possible;
    const jf_real *gains;

    /* For leaving the table and returning. */
    const jf_real *handed;
    const jf_real *fading;
    const jf_real *edges;
    const jf_real *whiteners;
    const jf_real *floors;

    /* The sensors. */
    const uint8_t *owners;
    const jf_real *sensor_limits;
    const int32_t *patiences;
    const jf_real *noise_sd;
    const jf_real *noticed;
    const jf_real *bends;
    const jf_real *widening;
    const int32_t *hops;
    const int32_t *kind_of;
    const jf_real *marginals;

    /* To infer modes. */
    const jf_real *log_chances;
    const int32_t *motion_of;

    /* For equations that are not affine. */
    const int32_t *derivative_starts;
    const int32_t *derivative_places;
    const jf_real *disturbances;
    const jf_real *disturbance_variances;
    const jf_real *dt;
    const jf_real *blind_steps;
    const jf_real *widest;
    jf_evaluator evaluate;
    void *interpreter; /* whatever that needs */
} jf_design;

JF_INLINE int jf_is_mode(const jf_design *design, jf_index mode)
{
    return (size_t)mode < (size_t)design->model_modes;
}

/* Whether a measured value is a number that can be used. */
JF_INLINE int jf_is_present(jf_real y) { return jf_within(y, JF_HUGE); }

/* Whether a report's own sd replaces R. A negative or absent one leaves R as it is. */
JF_INLINE int jf_is_deviation(jf_real sd) { return sd >= 0 && sd <= JF_HUGE; }
