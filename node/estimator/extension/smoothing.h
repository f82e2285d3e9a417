/* The smoother's work on a stack of small matrices, one for each row of a log.
 *
 * These are fast paths of logs/stacks.py, which has the reasons. numpy spends far longer on finding
 * each small matrix than on multiplying it. All matrices lie by rows, without padding.
 */
#ifndef JUMPFILTER_SMOOTHING_H
#define JUMPFILTER_SMOOTHING_H

#include <float.h>

#define INLINED static inline __attribute__((always_inline))

enum { SMALL = 8 }; /* the most states or outputs; numpy is quicker with more */

/* A pivot that is less than this share of its variance is rounding: the output told nothing new. */
#define LEAST_PIVOT (4 * DBL_EPSILON)

/* out (r, c) = A B, where A is (r, inner). With `turned` it is A B'. */
INLINED void small_product(int r, int inner, int c, const double *A, const double *B, int turned,
                           double *out)
{
    for (int a = 0; a < r; a++)
        for (int b = 0; b < c; b++) {
            double sum = 0;
            for (int i = 0; i < inner; i++)
                sum += A[a * inner + i] * (turned ? B[b * inner + i] : B[i * c + b]);
            out[a * c + b] = sum;
        }
}

/* out (r, r) = base + sign A P A', where A is (r, n) */
INLINED void small_carried(int r, int n, const double *A, const double *P, const double *base,
                           double sign, double *out)
{
    double AP[SMALL * SMALL];
    small_product(r, n, n, A, P, 0, AP);
    small_product(r, n, r, AP, A, 1, out);
    for (int i = 0; i < r * r; i++) out[i] = base[i] + sign * out[i];
}

/* H = C' Phi^-1 C and news = C' Phi^-1 e, by taking each output out of those after it. */
INLINED void small_information(int n, int m, const double *C, const double *Phi, const double *e,
                               double *H, double *news)
{
    double rest[SMALL * SMALL];
    double rows[SMALL * SMALL];
    double innovations[SMALL];
    for (int i = 0; i < m * m; i++) rest[i] = Phi[i];
    for (int i = 0; i < m * n; i++) rows[i] = C[i];
    for (int i = 0; i < m; i++) innovations[i] = e[i];
    for (int i = 0; i < n * n; i++) H[i] = 0;
    for (int a = 0; a < n; a++) news[a] = 0;

    for (int i = 0; i < m; i++) {
        const double pivot = rest[i * m + i];
        const double *row = rows + i * n;
        if (pivot <= LEAST_PIVOT * Phi[i * m + i]) continue;
        for (int a = 0; a < n; a++) {
            const double weighted = row[a] / pivot;
            news[a] += weighted * innovations[i];
            for (int b = 0; b < n; b++) H[a * n + b] += weighted * row[b];
        }
        for (int j = i + 1; j < m; j++) {
            const double share = rest[j * m + i] / pivot;
            innovations[j] -= share * innovations[i];
            for (int a = 0; a < n; a++) rows[j * n + a] -= share * row[a];
            for (int l = i + 1; l < m; l++) rest[j * m + l] -= share * rest[i * m + l];
        }
    }
}

/* The fields of Backward in logs/stacks.py, and the results. */
typedef struct {
    const double *F;
    const double *P;
    const double *P_prior;
    const double *C;
    const double *Phi;
    const double *e;
    double *shifts;
    double *covariances;
} Backward;

INLINED void small_backward(int m, int n, npy_intp count, const Backward *pass)
{
    double r[SMALL] = {0};
    double N[SMALL * SMALL] = {0};
    for (npy_intp k = count - 1; k >= 0; k--) {
        const double *F = pass->F + k * n * n;
        const double *P = pass->P + k * n * n;
        double onward[SMALL * SMALL];
        small_product(n, n, n, P, F, 1, onward);
        small_product(n, n, 1, onward, r, 0, pass->shifts + k * n);
        small_carried(n, n, onward, N, P, -1, pass->covariances + k * n * n);

        double H[SMALL * SMALL];
        double news[SMALL];
        const double *C = pass->C + k * m * n;
        small_information(n, m, C, pass->Phi + k * m * m, pass->e + k * m, H, news);

        double taken[SMALL * SMALL];
        double moved[SMALL * SMALL];
        double L_turned[SMALL * SMALL];
        small_product(n, n, n, pass->P_prior + k * n * n, H, 0, taken);
        small_product(n, n, n, F, taken, 0, moved);
        for (int a = 0; a < n; a++)
            for (int b = 0; b < n; b++) L_turned[b * n + a] = F[a * n + b] - moved[a * n + b];

        double from_later[SMALL];
        small_product(n, n, 1, L_turned, r, 0, from_later);
        for (int a = 0; a < n; a++) r[a] = news[a] + from_later[a];
        small_carried(n, n, L_turned, N, H, 1, N);
    }
}

INLINED void small_carry(int r, int n, npy_intp count, const double *A, const double *P,
                         const double *Q, double *out)
{
    for (npy_intp k = 0; k < count; k++)
        small_carried(r, n, A + k * r * n, P + k * n * n, Q + k * r * r, 1, out + k * r * r);
}

/* For the smallest matrices the loops cost more than the sums, unless their sizes are constants. */
#define BY_SIZE(function, r, n, ...)                                                              \
    (n == 2 && r == 1   ? function(1, 2, __VA_ARGS__)                                             \
     : n == 2 && r == 2 ? function(2, 2, __VA_ARGS__)                                             \
     : n == 4 && r == 2 ? function(2, 4, __VA_ARGS__)                                             \
                        : function(r, n, __VA_ARGS__))

static int are_small(int r, int n, npy_intp count)
{
    if (r >= 1 && r <= SMALL && n >= 1 && n <= SMALL && count >= 0 && count <= INT32_MAX) return 1;
    return refuse("a size is out of range");
}

/* carry(count, r, n, A, P, Q, out) */
static PyObject *stack_carry(PyObject *module, PyObject *args)
{
    PyObject *given_A, *given_P, *given_Q, *result;
    npy_intp count;
    int r, n;
    if (!PyArg_ParseTuple(args, "niiOOOO", &count, &r, &n, &given_A, &given_P, &given_Q, &result))
        return NULL;
    if (!are_small(r, n, count)) return NULL;

    Holdings held;
    held.count = 0;
    const double *A = hold(&held, given_A, "A", NPY_DOUBLE, count * r * n, READ);
    const double *P = hold(&held, given_P, "P", NPY_DOUBLE, count * n * n, READ);
    const double *Q = hold(&held, given_Q, "Q", NPY_DOUBLE, count * r * r, READ);
    double *out = hold(&held, result, "out", NPY_DOUBLE, count * r * r, WRITE);
    const int is_ready = !PyErr_Occurred();
    if (is_ready) BY_SIZE(small_carry, r, n, count, A, P, Q, out);
    let_go(&held);
    return is_ready ? Py_NewRef(Py_None) : NULL;
}

/* go_backward(count, m, n, backward, shifts, covariances) */
static PyObject *stack_backward(PyObject *module, PyObject *args)
{
    PyObject *given, *shifts, *covariances;
    npy_intp count;
    int m, n;
    if (!PyArg_ParseTuple(args, "niiOOO", &count, &m, &n, &given, &shifts, &covariances))
        return NULL;
    if (!are_small(m, n, count)) return NULL;

    Holdings held;
    held.count = 0;
    Backward pass;
    pass.F = hold_field(&held, given, "F", NPY_DOUBLE, count * n * n, READ);
    pass.P = hold_field(&held, given, "P", NPY_DOUBLE, count * n * n, READ);
    pass.P_prior = hold_field(&held, given, "P_prior", NPY_DOUBLE, count * n * n, READ);
    pass.C = hold_field(&held, given, "C", NPY_DOUBLE, count * m * n, READ);
    pass.Phi = hold_field(&held, given, "Phi", NPY_DOUBLE, count * m * m, READ);
    pass.e = hold_field(&held, given, "e", NPY_DOUBLE, count * m, READ);
    pass.shifts = hold(&held, shifts, "shifts", NPY_DOUBLE, count * n, WRITE);
    pass.covariances = hold(&held, covariances, "covariances", NPY_DOUBLE, count * n * n, WRITE);
    const int is_ready = !PyErr_Occurred();
    if (is_ready) {
        Py_BEGIN_ALLOW_THREADS
        BY_SIZE(small_backward, m, n, count, &pass);
        Py_END_ALLOW_THREADS
    }
    let_go(&held);
    return is_ready ? Py_NewRef(Py_None) : NULL;
}

static PyMethodDef stack_functions[] = {
    {"carry", stack_carry, METH_VARARGS, NULL},
    {"go_backward", stack_backward, METH_VARARGS, NULL},
    {NULL}};

#endif
