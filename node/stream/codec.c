/* The usual `meas` and `est` messages of wire.py, straight from and to msgpack.
 *
 * Both functions return None for whatever is unusual or wrong, and wire.py then does the work.
 */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <math.h>

#define HUGE_VALUE 1e100
enum { K, Y, MODE, U_PREV, U, T, RUN, KNOWN, MEASUREMENT_FIELDS = 9 }; /* of a Measurement */

typedef struct {
    const uint8_t *at, *end;
} Reader;

static int read_bytes(Reader *in, int size, uint64_t *value)
{
    if (in->end - in->at < size) return 0;
    for (*value = 0; size--;) *value = *value << 8 | *in->at++;
    return 1;
}

static int skip(Reader *in, uint8_t tag)
{
    const int found = in->at < in->end && *in->at == tag;
    in->at += found;
    return found;
}

/* The count in a header whose tag holds it, up to `most`. */
static int read_count(Reader *in, uint8_t first_tag, int most)
{
    return in->at < in->end && (uint8_t)(*in->at - first_tag) <= most ? *in->at++ - first_tag : -1;
}

static PyObject *read_step(Reader *in)
{
    uint64_t k;
    const int small = read_count(in, 0, 127), wide = small < 0 ? read_count(in, 0xcc, 3) : -1;
    if (small >= 0) return PyLong_FromLong(small);
    return wide >= 0 && read_bytes(in, 1 << wide, &k) && k <= 1ull << 62 ? PyLong_FromLongLong(k)
                                                                         : NULL;
}

static PyObject *read_real(Reader *in)
{
    union { uint64_t bits; double real; } value;
    return skip(in, 0xcb) && read_bytes(in, 8, &value.bits) && fabs(value.real) <= HUGE_VALUE
               ? PyFloat_FromDouble(value.real)
               : NULL;
}

static PyObject *read_reals(Reader *in, Py_ssize_t size, int may_lack)
{
    PyObject *list = read_count(in, 0x90, 15) == size ? PyList_New(size) : NULL;
    for (Py_ssize_t i = 0; list && i < size; i++) {
        PyObject *item = may_lack && skip(in, 0xc0) ? Py_NewRef(Py_None) : read_real(in);
        if (item) PyList_SET_ITEM(list, i, item);
        else Py_CLEAR(list);
    }
    return list;
}

/* Which of the texts comes next, or -1. */
static int read_choice(Reader *in, PyObject *texts, int count)
{
    const int size = read_count(in, 0xa0, 31);
    for (int i = 0; size >= 0 && size <= in->end - in->at && i < count; i++) {
        Py_ssize_t length;
        const char *text = PyUnicode_AsUTF8AndSize(PyTuple_GET_ITEM(texts, i), &length);
        if (text && length == size && !memcmp(text, in->at, size)) return in->at += size, i;
    }
    return -1;
}

static PyObject *read_text(Reader *in)
{
    const int size = read_count(in, 0xa0, 31);
    if (size < 0 || size > in->end - in->at) return NULL;
    in->at += size;
    return PyUnicode_DecodeUTF8((const char *)in->at - size, size, NULL);
}

/* measurement(payload, (the class, its fields, the modes, the outputs, the inputs)) */
static PyObject *measurement(PyObject *module, PyObject *const *args, Py_ssize_t count)
{
    PyTypeObject *type;
    PyObject *names, *modes, *outputs, *inputs;
    if (count != 2 || !PyBytes_Check(args[0]) ||
        !PyArg_ParseTuple(args[1], "O!O!O!O!O!", &PyType_Type, &type, &PyTuple_Type, &names,
                          &PyTuple_Type, &modes, &PyTuple_Type, &outputs, &PyTuple_Type, &inputs) ||
        !PyType_IsSubtype(type, &PyTuple_Type) || PyTuple_GET_SIZE(names) != MEASUREMENT_FIELDS)
        return PyErr_Format(PyExc_TypeError, "expected bytes, and the form of a measurement");
    const uint8_t *start = (const uint8_t *)PyBytes_AS_STRING(args[0]);
    Reader in = {start, start + PyBytes_GET_SIZE(args[0])};
    PyObject *values[MEASUREMENT_FIELDS] = {0}, *result = NULL;
    int left = read_count(&in, 0x80, 15);
    for (; left > 0; left--) {
        const int key = read_choice(&in, names, KNOWN);
        if (key < 0 || values[key]) break;
        const int mode = key == MODE ? read_choice(&in, modes, PyTuple_GET_SIZE(modes)) : -1;
        values[key] = key == K      ? read_step(&in)
                      : key == Y    ? read_reals(&in, PyTuple_GET_SIZE(outputs), 1)
                      : key == MODE ? (mode < 0 ? NULL : Py_NewRef(PyTuple_GET_ITEM(modes, mode)))
                      : key == T    ? read_real(&in)
                      : key == RUN  ? read_text(&in)
                                    : read_reals(&in, PyTuple_GET_SIZE(inputs), 0);
        if (!values[key]) break;
    }
    if (!left && in.at == in.end && values[K] && values[Y])
        result = type->tp_alloc(type, MEASUREMENT_FIELDS);
    for (int i = 0; i < MEASUREMENT_FIELDS; i++) {
        if (result) PyTuple_SET_ITEM(result, i, values[i] ? values[i] : Py_NewRef(Py_None));
        else Py_XDECREF(values[i]);
    }
    PyErr_Clear();
    return result ? result : Py_NewRef(Py_None);
}

/* Once anything has not fitted, `size` is past the end. */
typedef struct {
    size_t size;
    char data[8192];
} Writer;

static void give_up(Writer *out) { out->size = sizeof out->data + 1; }

static void write_raw(Writer *out, const void *data, size_t size)
{
    if (out->size + size > sizeof out->data) return give_up(out);
    memcpy(out->data + out->size, data, size);
    out->size += size;
}

static void write_tag(Writer *out, uint8_t tag, uint64_t value, int size)
{
    uint8_t bytes[9] = {tag};
    for (int i = size; i; i--, value >>= 8) bytes[i] = (uint8_t)value;
    write_raw(out, bytes, 1 + size);
}

static void write_header(Writer *out, Py_ssize_t items)
{
    if (items < 16) write_tag(out, (uint8_t)(0x90 + items), 0, 0);
    else write_tag(out, 0xdc, items, 2);
}

static void write_real(Writer *out, double real)
{
    const union { double real; uint64_t bits; } value = {real};
    write_tag(out, 0xcb, value.bits, 8);
}

/* None, a float, a whole number that is not negative, short text, or a tuple of those. */
static void write_object(Writer *out, PyObject *object, int nested)
{
    Py_ssize_t size;
    const char *text;
    if (object == Py_None) {
        write_tag(out, 0xc0, 0, 0);
    } else if (PyFloat_CheckExact(object)) {
        write_real(out, PyFloat_AS_DOUBLE(object));
    } else if (PyLong_CheckExact(object)) {
        const uint64_t k = PyLong_AsUnsignedLongLong(object);
        const int wide = (k > 0xff) + (k > 0xffff) + (k > 0xffffffff);
        write_tag(out, (uint8_t)(k < 128 ? k : 0xccu + wide), k, k < 128 ? 0 : 1 << wide);
    } else if (PyUnicode_CheckExact(object) && (text = PyUnicode_AsUTF8AndSize(object, &size)) &&
               size < 32) {
        write_tag(out, (uint8_t)(0xa0 + size), 0, 0), write_raw(out, text, size);
    } else if (PyTuple_CheckExact(object) && !nested) {
        write_header(out, size = PyTuple_GET_SIZE(object));
        for (Py_ssize_t i = 0; i < size; i++) write_object(out, PyTuple_GET_ITEM(object, i), 1);
    } else {
        give_up(out);
    }
}

#define KEY(name) write_tag(out, 0xa0 + sizeof name - 1, 0, 0), write_raw(out, name, sizeof name - 1)

enum { X, X_NEXT, OWN, DETAILS, ARRAYS, ENTRY = ARRAYS, NIS, SOURCE, SENSING, PARTS };
static PyObject *part_names[PARTS]; /* of an Estimate; estimate.py describes its rows of details */

static void write_sensors(Writer *out, PyObject *names, PyObject *owners, const double *own_nis,
                          const double *pivots, int rejected)
{
    PyObject *chosen[100];
    Py_ssize_t count = 0;
    for (Py_ssize_t s = 0; s < PyTuple_GET_SIZE(names) && s < 100; s++) {
        int present = 0;
        for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(owners); i++)
            present |= pivots[i] != 0 && PyLong_AsLong(PyTuple_GET_ITEM(owners, i)) == s;
        if (present && (own_nis[s] < 0) == rejected) chosen[count++] = PyTuple_GET_ITEM(names, s);
    }
    write_header(out, count);
    for (Py_ssize_t s = 0; s < count; s++) write_object(out, chosen[s], 1);
}

static void write_estimate(Writer *out, PyObject *const *result, PyObject *const *parts,
                           const Py_buffer *arrays)
{
    PyObject *names, *owners;
    int inferred;
    if (!PyTuple_Check(parts[SENSING]) ||
        !PyArg_ParseTuple(parts[SENSING], "O!O!p", &PyTuple_Type, &names, &PyTuple_Type, &owners,
                          &inferred) ||
        inferred)
        return give_up(out);
    const Py_ssize_t n = arrays[X].len / 8, m = PyTuple_GET_SIZE(owners);
    const Py_ssize_t sensors = PyTuple_GET_SIZE(names), width = n * (n + 1) / 2 + m;
    const Py_ssize_t entry = PyLong_AsSsize_t(parts[ENTRY]), own_size = arrays[OWN].len / 8;
    const double *own = arrays[OWN].buf, *row = own + m + sensors;
    const double nis = PyFloat_AsDouble(parts[NIS]);
    if (arrays[X_NEXT].len != arrays[X].len || !width) return give_up(out);
    if (own_size != m + sensors + width) {
        if (own_size != m + sensors || entry < 0 || entry >= arrays[DETAILS].len / 8 / width)
            return give_up(out);
        row = (const double *)arrays[DETAILS].buf + entry * width;
    }
    write_tag(out, (uint8_t)(0x89 + (result[5] != Py_None) + 2 * (sensors > 0)), 0, 0);
    KEY("k"), write_object(out, result[0], 0);
    KEY("t"), write_object(out, result[1], 0);
    KEY("mode"), write_object(out, result[2], 0);
    KEY("x"), write_header(out, n);
    for (Py_ssize_t a = 0; a < n; a++) write_real(out, ((const double *)arrays[X].buf)[a]);
    KEY("x_next"), write_header(out, n);
    for (Py_ssize_t a = 0; a < n; a++) write_real(out, ((const double *)arrays[X_NEXT].buf)[a]);
    KEY("sd"), write_header(out, n);
    for (Py_ssize_t a = 0; a < n; a++) write_real(out, sqrt(row[a * (a + 3) / 2]));
    KEY("nis"), write_object(out, isfinite(nis) ? parts[NIS] : Py_None, 0);
    KEY("source"), write_object(out, parts[SOURCE], 0);
    KEY("flags"), write_object(out, result[4], 0);
    if (result[5] != Py_None) KEY("run"), write_object(out, result[5], 0);
    if (!sensors) return;
    KEY("sensors"), write_sensors(out, names, owners, own + m, row + width - m, 0);
    KEY("rejected"), write_sensors(out, names, owners, own + m, row + width - m, 1);
}

/* estimate(result), without `cov`, `runs` and `probabilities` */
static PyObject *estimate(PyObject *module, PyObject *result)
{
    if (!PyTuple_Check(result) || PyTuple_GET_SIZE(result) < 6)
        return PyErr_Format(PyExc_TypeError, "expected a Result");
    PyObject *parts[PARTS], *const *items = &PyTuple_GET_ITEM(result, 0);
    Py_buffer arrays[ARRAYS];
    Writer out;
    int found = 0, held = 0;
    while (found < PARTS && (parts[found] = PyObject_GetAttr(items[3], part_names[found]))) found++;
    while (found == PARTS && held < ARRAYS &&
           !PyObject_GetBuffer(parts[held], arrays + held, PyBUF_SIMPLE))
        held++;
    out.size = 0;
    if (held == ARRAYS) write_estimate(&out, items, parts, arrays);
    const int failed = PyErr_Occurred() || out.size > sizeof out.data;
    PyErr_Clear();
    while (held) PyBuffer_Release(arrays + --held);
    while (found) Py_DECREF(parts[--found]);
    return failed ? Py_NewRef(Py_None) : PyBytes_FromStringAndSize(out.data, out.size);
}

PyMODINIT_FUNC PyInit__codec(void)
{
    static const char *const names[PARTS] = {"x",      "x_next", "_own",   "_details",
                                             "_entry", "nis",    "source", "sensing"};
    static PyMethodDef methods[] = {
        {"measurement", (PyCFunction)(void (*)(void))measurement, METH_FASTCALL, NULL},
        {"estimate", estimate, METH_O, NULL},
        {NULL}};
    static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_codec", NULL, -1, methods};
    for (int i = 0; i < PARTS; i++)
        if (!(part_names[i] = PyUnicode_InternFromString(names[i]))) return NULL;
    return PyModule_Create(&definition);
}
