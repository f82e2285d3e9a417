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

/* What the gate remembers of one sensor. */
typedef struct {
    int32_t refused;  /* reports in a row that it has rejected */
    int32_t age;      /* steps since one was accepted */
    int32_t interval; /* steps between the last two that were */
} jf_history;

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
    int32_t refused; /* as in jf_history, for a model that lists no sensors */
    jf_bounds bounds;
    jf_real *x_next;       /* (n) before the input is added */
    jf_real *u;            /* (q) the latest input */
    jf_real *ceiling;      /* (n) the variances beyond which a state is declared unknown */
    jf_real *upper;        /* a factor */
    jf_real *lower;        /* a factor */
    jf_history *histories; /* (sensors) */
    jf_real *bank;         /* to infer modes: a member for each, as mixture.h has them */

    /* These mean nothing between steps. */
    jf_real *work;   /* JF_WORK numbers */
    jf_real *trials; /* to infer modes: a trial for each, as bank.h has them */
} jf_memory;
