/* From a design's Programs to the interpreter's own copies, which are checked before they run.
 *
 * Each function that returns an int returns 0 with an error set, if it fails.
 */
#ifndef JUMPFILTER_PROGRAMS_H
#define JUMPFILTER_PROGRAMS_H

enum { MAX_INSTRUCTIONS = 20000, MAX_CONSTANTS = 50000 }; /* as in program.py */
enum { ROW, COLUMN, REGISTER, ENTRY_FIELDS };             /* of a row of `derivatives` there */

static int is_below(int32_t index, ptrdiff_t end) { return index >= 0 && index < end; }

/* An instruction reads only earlier registers, and a curve only constants. */
static int check_code(const Program *program, ptrdiff_t first_constant)
{
    for (ptrdiff_t k = 0; k < program->instructions; k++) {
        const Instruction *instruction = program->code + k;
        const ptrdiff_t own = program->first_result + k;
        if (!is_below(instruction->op, OPS)) return refuse("an instruction is unknown");
        if (!is_below(instruction->a, own) || !is_below(instruction->b, own))
            return refuse("an instruction reads a register that is not written yet");
        if (instruction->op != OP_INTERP && instruction->op != OP_SLOPE) continue;
        const ptrdiff_t room = program->first_result - instruction->b;
        const int fits = instruction->points >= 2 && instruction->points <= room / 2;
        if (instruction->b < first_constant || !fits)
            return refuse("a curve does not lie among the constants");
    }
    return 1;
}

static int check_results(const Program *program)
{
    for (ptrdiff_t row = 0; row < program->rows; row++)
        if (!is_below(program->values[row], program->first_result + program->value_instructions))
            return refuse("a value's register is out of range");
    for (ptrdiff_t e = 0; e < program->entries; e++)
        if (!is_below(program->derivatives[e], program->first_result + program->instructions))
            return refuse("a derivative's register is out of range");
    return 1;
}

/* The program's rows and entries are set already. */
static int copy_program(PyObject *source, ptrdiff_t first_constant, Program *program,
                        Holdings *held)
{
    const npy_intp constants = field_size(source, "constants");
    const npy_intp count = field_size(source, "code") / INTEGERS(Instruction);
    if (constants > MAX_CONSTANTS || count > MAX_INSTRUCTIONS)
        return refuse("a program is too long");
    program->instructions = count;
    program->first_result = first_constant + constants;
    program->value_instructions = read_count(source, "value_instructions", count);

#define HOLD(name, type, size) hold_field(held, source, name, type, size, READ)
    const double *numbers = HOLD("constants", NPY_DOUBLE, constants);
    const Instruction *code = HOLD("code", NPY_INT32, count * INTEGERS(Instruction));
    const int32_t *values = HOLD("values", NPY_INT32, program->rows);
    const int32_t *entries = HOLD("derivatives", NPY_INT32, program->entries * ENTRY_FIELDS);
#undef HOLD
    if (PyErr_Occurred()) return 0;

    program->registers = PyMem_Calloc(program->first_result + count, sizeof(double));
    program->code = PyMem_Calloc(count, sizeof(Instruction));
    program->values = PyMem_Calloc(program->rows, sizeof(int32_t));
    program->derivatives = PyMem_Calloc(program->entries, sizeof(int32_t));
    if (!program->registers || !program->code || !program->values || !program->derivatives) {
        PyErr_NoMemory();
        return 0;
    }
    jf_copy(constants, program->registers + first_constant, numbers);
    for (npy_intp k = 0; k < count; k++) program->code[k] = code[k];
    for (ptrdiff_t row = 0; row < program->rows; row++) program->values[row] = values[row];
    for (ptrdiff_t e = 0; e < program->entries; e++)
        program->derivatives[e] = entries[e * ENTRY_FIELDS + REGISTER];
    return 1;
}

/* One of the design's programs, which has so many rows. */
static int read_program(PyObject *source, const jf_design *design, jf_index number, jf_index rows,
                        Program *program)
{
    const jf_index first_constant = design->n + design->q;
    const int32_t *starts = design->derivative_starts + number;
    const jf_place *places = (const jf_place *)design->derivative_places + starts[0];
    program->rows = rows;
    program->entries = starts[1] - starts[0];
    for (ptrdiff_t e = 0; e < program->entries; e++)
        if (!is_below(places[e].row, rows) || !is_below(places[e].column, first_constant))
            return refuse("derivative_places is out of range");

    Holdings held;
    held.count = 0;
    const int is_copied = copy_program(source, first_constant, program, &held);
    let_go(&held);
    return is_copied && check_code(program, first_constant) && check_results(program);
}

static int read_programs(PyObject *source, jf_design *design, Interpreter *interpreter)
{
    if (!jf_is_extended(design)) return 1;
    const jf_index count = 2 * design->modes;
    interpreter->n = design->n;
    interpreter->q = design->q;
    interpreter->programs = PyMem_Calloc(count, sizeof(Program));
    if (!interpreter->programs) {
        PyErr_NoMemory();
        return 0;
    }
    interpreter->count = count;
    design->evaluate = interpret;
    design->interpreter = interpreter;

    PyObject *programs = get_field(source, "programs");
    if (programs && !(PyTuple_CheckExact(programs) && PyTuple_GET_SIZE(programs) == count))
        refuse("programs has the wrong type or size");
    for (jf_index number = 0; number < count && !PyErr_Occurred(); number++) {
        const int is_motion = number < design->modes;
        if (!(is_motion ? design->nonlinear_motion : design->nonlinear_measurement)) continue;
        read_program(PyTuple_GET_ITEM(programs, number), design, number,
                     is_motion ? design->n : design->m, interpreter->programs + number);
    }
    Py_XDECREF(programs);
    return !PyErr_Occurred();
}

/* The most derivatives that any program has. */
static npy_intp most_entries(const Interpreter *interpreter)
{
    npy_intp most = 0;
    for (ptrdiff_t number = 0; number < interpreter->count; number++)
        most = Py_MAX(most, interpreter->programs[number].entries);
    return most;
}

static void free_programs(Interpreter *interpreter)
{
    for (ptrdiff_t number = 0; number < interpreter->count; number++) {
        Program *program = interpreter->programs + number;
        PyMem_Free(program->registers);
        PyMem_Free(program->code);
        PyMem_Free(program->values);
        PyMem_Free(program->derivatives);
    }
    PyMem_Free(interpreter->programs);
}

#endif
