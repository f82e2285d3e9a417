/* A motion that is not affine, from each of many states. Moves in moves.py has the arrays. */
#ifndef JUMPFILTER_MOVES_H
#define JUMPFILTER_MOVES_H

typedef struct {
    npy_intp count;
    const int32_t *modes;
    const int64_t *steps;
    const double *starts;
    const double *variances;
    const double *us;
    double *x;
    double *A; /* by rows, and without padding, as are the next two */
    double *B;
    double *Q;
    uint32_t *flags;
} Moves;

static int read_moves(PyObject *given, PyObject *moved, const jf_design *design, Moves *moves,
                      Holdings *held)
{
    const npy_intp n = design->n;
    const npy_intp count = moves->count = field_size(given, "modes");
    moves->modes = hold_field(held, given, "modes", NPY_INT32, count, READ);
    moves->steps = hold_field(held, given, "steps", NPY_INT64, count, READ);
    moves->starts = hold_field(held, given, "x", NPY_DOUBLE, count * n, READ);
    moves->variances = hold_field(held, given, "variances", NPY_DOUBLE, count * n, READ);
    moves->us = hold_field(held, given, "u", NPY_DOUBLE, count * design->q, READ);
    moves->x = hold_field(held, moved, "x", NPY_DOUBLE, count * n, WRITE);
    moves->A = hold_field(held, moved, "A", NPY_DOUBLE, count * n * n, WRITE);
    moves->B = hold_field(held, moved, "B", NPY_DOUBLE, count * n * design->q, WRITE);
    moves->Q = hold_field(held, moved, "Q", NPY_DOUBLE, count * n * n, WRITE);
    moves->flags = hold_field(held, moved, "flags", NPY_UINT32, count, WRITE);
    if (PyErr_Occurred()) return 0;
    if (!jf_moves_by_equations(design)) return refuse("the motion is affine");
    for (npy_intp k = 0; k < count; k++)
        if (!jf_is_mode(design, moves->modes[k]) || moves->steps[k] < 0)
            return refuse("a mode or a count is out of range");
    return 1;
}

static void write_by_rows(jf_index n, jf_index columns, const double *padded, double *rows)
{
    for (jf_index a = 0; a < n; a++)
        for (jf_index b = 0; b < columns; b++) rows[a * columns + b] = padded[b * JF_PADDED(n) + a];
}

#define MOVE_WORK(n, q) (JF_FACTOR(n) + JF_MOTION_SIZE(n, q))

/* The filter's memory lends only its room for work. `spare` has MOVE_WORK numbers. */
static void take_move(const jf_design *design, const jf_memory *lender, const Moves *moves,
                      npy_intp k, double *spare)
{
    const jf_index n = design->n;
    const jf_index q = design->q;
    double u[JF_MAX_INPUTS];
    jf_trouble trouble = {0};
    jf_memory memory = *lender;
    memory.u = u;
    memory.trouble = &trouble;
    jf_copy(q, u, moves->us + k * q);

    jf_clear(MOVE_WORK(n, q), spare);
    const jf_belief belief = {moves->x + k * n, jf_carve(&spare, JF_FACTOR(n))};
    jf_copy(n, belief.x, moves->starts + k * n);
    for (jf_index a = 0; a < n; a++) JF_WEIGHT(n, belief.factor, a) = moves->variances[k * n + a];
    jf_motion whole;
    jf_carve_motion(design, spare, &whole);
    jf_add_identity(n, whole.A);

    const uint64_t steps = (uint64_t)moves->steps[k];
    if (!jf_travel(design, &memory, moves->modes[k], steps, NULL, &belief, &whole))
        trouble.flags |= JF_DIFFUSE;
    write_by_rows(n, n, whole.A, moves->A + k * n * n);
    write_by_rows(n, q, whole.B, moves->B + k * n * q);
    write_by_rows(n, n, whole.Q, moves->Q + k * n * n);
    moves->flags[k] = (uint32_t)trouble.flags;
}

#endif
