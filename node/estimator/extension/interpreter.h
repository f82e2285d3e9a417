/* Runs the Programs of gains_store/equations/program.py, which says what each field means.
 *
 * programs.h checks a list before this reads it, so nothing is checked here.
 */
#ifndef JUMPFILTER_INTERPRETER_H
#define JUMPFILTER_INTERPRETER_H

/* As Op. A test holds these against it. */
typedef enum {
    OP_ADD, OP_SUB, OP_MUL, OP_DIV, OP_NEG, OP_POW, OP_SQRT, OP_EXP, OP_LOG, OP_SIN, OP_COS, OP_TAN,
    OP_ASIN, OP_ACOS, OP_ATAN, OP_ATAN2, OP_TANH, OP_ABS, OP_MIN, OP_MAX, OP_LESS, OP_SCALE,
    OP_INTERP, OP_SLOPE, OPS
} Op;

typedef struct {
    int32_t op;
    int32_t a;
    int32_t b;
    int32_t points; /* of a curve, whose xs and then ys lie in the registers from b on */
} Instruction;

/* It owns all its arrays, so that Python cannot change them once they are checked. */
typedef struct {
    ptrdiff_t first_result; /* the register of the first instruction */
    ptrdiff_t instructions;
    ptrdiff_t value_instructions;
    ptrdiff_t rows;
    ptrdiff_t entries;
    Instruction *code;
    int32_t *values;      /* (rows) their registers */
    int32_t *derivatives; /* (entries) likewise */
    double *registers;    /* with the constants in place */
} Program;

typedef struct {
    ptrdiff_t n;
    ptrdiff_t q;
    ptrdiff_t count;
    Program *programs;
} Interpreter;

/* The piece of a curve that serves x. The first and the last run on past its ends. */
static ptrdiff_t find_piece(double x, const double *xs, ptrdiff_t points)
{
    ptrdiff_t first = 0;
    ptrdiff_t last = points - 2;
    while (first < last) {
        const ptrdiff_t middle = (first + last + 1) / 2;
        if (xs[middle] <= x) first = middle;
        else last = middle - 1;
    }
    return first;
}

static double on_curve(Op op, double x, const double *xs, ptrdiff_t points)
{
    const double *ys = xs + points;
    const ptrdiff_t i = find_piece(x, xs, points);
    const double slope = (ys[i + 1] - ys[i]) / (xs[i + 1] - xs[i]);
    return op == OP_SLOPE ? slope : ys[i] + slope * (x - xs[i]);
}

static inline double execute(const Instruction *instruction, const double *registers)
{
    const double a = registers[instruction->a];
    const double b = registers[instruction->b];
    switch (instruction->op) {
    case OP_ADD: return a + b;
    case OP_SUB: return a - b;
    case OP_MUL: return a * b;
    case OP_DIV: return a / b;
    case OP_NEG: return -a;
    case OP_POW: return pow(a, b);
    case OP_SQRT: return __builtin_sqrt(a);
    case OP_EXP: return exp(a);
    case OP_LOG: return log(a);
    case OP_SIN: return sin(a);
    case OP_COS: return cos(a);
    case OP_TAN: return tan(a);
    case OP_ASIN: return asin(a);
    case OP_ACOS: return acos(a);
    case OP_ATAN: return atan(a);
    case OP_ATAN2: return atan2(a, b);
    case OP_TANH: return tanh(a);
    case OP_ABS: return __builtin_fabs(a);
    case OP_MIN: return a < b || a != a ? a : b;
    case OP_MAX: return a > b || a != a ? a : b;
    case OP_LESS: return a < b;
    case OP_SCALE: return a == 0 ? 0 : a * b;
    default: return on_curve(instruction->op, a, registers + instruction->b, instruction->points);
    }
}

/* A jf_evaluator. */
static void interpret(void *context, jf_index number, const double *x, const double *u,
                      double *values, double *derivatives)
{
    const Interpreter *interpreter = context;
    const Program *program = interpreter->programs + number;
    double *registers = program->registers;
    jf_copy(interpreter->n, registers, x);
    jf_copy(interpreter->q, registers + interpreter->n, u);

    const Instruction *code = program->code;
    const ptrdiff_t count = derivatives ? program->instructions : program->value_instructions;
    double *results = registers + program->first_result;
    for (ptrdiff_t k = 0; k < count; k++) results[k] = execute(code + k, registers);

    for (ptrdiff_t row = 0; row < program->rows; row++)
        values[row] = registers[program->values[row]];
    for (ptrdiff_t e = 0; derivatives && e < program->entries; e++)
        derivatives[e] = registers[program->derivatives[e]];
}

#endif
