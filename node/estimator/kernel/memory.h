/* What a filter carries from one step to the next. memory.py is the same for Python. */

/* Where the filter stands in the table's machine. Entry s * modes + j is state s in mode j. */
typedef struct {
    int32_t state; /* of the machine, or -1 if there is none */
    int32_t entry; /* that served the last step, or -1 */
    int32_t mode;  /* of the last step, in the chain, or -1 */
    int32_t stay;  /* how many steps that mode has lasted */
} jf_position;

/* How the covariance of x_next is held. design/bounds.py explains its two bounds. */
enum {
    JF_ON_TABLE,  /* they are `bounds` times what the last entry handed on */
    JF_EXACT,     /* both are the factor `upper` */
    JF_BRACKETED, /* they are the factors `lower` and `upper` */
    JF_BANKED     /* there is a filter for each mode, in the bank */
};

/* Two multiples of a table's covariance, low <= 1 <= high. */
typedef struct {
    jf_real low;
    jf_real high;
} jf_bounds;

/* What the gate remembers of one sensor. History in memory.py says what each field means. */
typedef struct {
    int32_t refused;
    int32_t age;
    int32_t interval;
    int32_t accepted;

    /* Of the run of rejections. */
    int32_t first_refusal;
    int32_t last_refusal;
    int32_t agreed;
    int32_t contested;

    /* Of its values. */
    int32_t repeats;
    int32_t usual_repeats;
    int32_t counts;
    int32_t is_fine;
    int32_t must_vary;
    int32_t has_misled;
} jf_history;

/* What has gone wrong in a model's equations. Trouble in memory.py says what each field means. */
typedef struct {
    int32_t flags;
    int32_t program;
    int32_t row;
} jf_trouble;

/* An estimate with the factor of its covariance. */
typedef struct {
    jf_real *x;
    jf_real *factor;
} jf_belief;

/* The room that a step needs for its work: a correction of the stack, and the columns of a sum. */
#define JF_WORK(n, m) ((1 + (n) + (m)) * JF_HEIGHT(n, m))

typedef struct {
    jf_position position;
    int32_t footing;
    int32_t ungated; /* measurements to accept whatever the gate says, after losing track */
    jf_bounds bounds;
    jf_real *x_next;       /* (n) before the input is added */
    jf_real *u;            /* (q) the latest input */
    jf_real *ceiling;      /* (n) the variances beyond which a state is declared unknown */
    jf_real *upper;        /* a factor */
    jf_real *lower;        /* a factor */
    jf_real *bank;         /* to infer modes: a member for each, as mixture.h has them */

    /* Of each sensor, or of the one that stands for all. */
    jf_history *histories;
    jf_real *strains;

    /* Of each output, if sensors are listed. */
    jf_real *last_y;
    jf_real *last_change;     /* its size */
    jf_real *last_innovation; /* of the latest report that was rejected */
    jf_real *slopes;          /* the change of that in a step */

    /* For equations that are not affine. With such a motion, x_next and upper are not yet moved. */
    jf_trouble *trouble;
    jf_real *held; /* (q) variances of the inputs' errors, for which that motion is to allow */

    /* These mean nothing between steps. */
    jf_real *work;   /* JF_WORK numbers */
    jf_real *trials; /* to infer modes: a trial for each pair, as pairs.h has them */
    jf_real *derivatives; /* as many as any program has */
    jf_real *stacks;      /* JF_MEASUREMENT_WORK numbers */
    jf_real *motion_work; /* JF_MOTION_WORK numbers */
} jf_memory;
