/* The flags that a step raises. flags.py says what they mean, and a test holds these against it. */
enum {
    JF_MISSING = 1 << 0,
    JF_REJECTED = 1 << 1,
    JF_IMPOSSIBLE = 1 << 2,
    JF_OUTAGE = 1 << 3,
    JF_UNSETTLED = 1 << 4,
    JF_DIFFUSE = 1 << 5,
    JF_REACQUIRED = 1 << 7,
    JF_INFERRED = 1 << 9,
    JF_DOUBTFUL = 1 << 10,
    JF_UNDEFINED = 1 << 11
};
#define JF_INPUT_HELD (1u << 15) /* too large for an enum, where an int has 16 bits */
