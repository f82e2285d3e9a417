/* From mode names to their numbers.
 *
 * Looking a name up costs about as much as a small step does, so a run remembers the names that it
 * has met. `find_mode` alone says what a name means. The rest only tell which items are alike.
 */
#ifndef JUMPFILTER_MODES_H
#define JUMPFILTER_MODES_H

enum { SLOT_BITS = 8, MEMO_SLOTS = 1 << SLOT_BITS };

/* The name as a str, if it is exactly a str, an int or numpy's text. None stays. Else null. */
static PyObject *name_as_text(PyObject *name)
{
    if (PyUnicode_CheckExact(name) || name == Py_None) return Py_NewRef(name);
    if (PyLong_CheckExact(name)) return PyObject_Str(name);
    if (PyArray_IsScalar(name, Unicode)) return PyUnicode_FromObject(name);
    return NULL;
}

/* The number of a mode, or -1. This runs no Python code, and leaves no error. */
static int32_t find_mode(PyObject *mode_numbers, PyObject *name)
{
    PyObject *text = name_as_text(name);
    PyObject *found = text ? PyDict_GetItemWithError(mode_numbers, text) : NULL;
    const long number = found && PyLong_CheckExact(found) ? PyLong_AsLong(found) : -1;
    Py_XDECREF(text);
    if (number >= 0 && number <= INT32_MAX) return (int32_t)number;
    PyErr_Clear();
    return -1;
}

/* Text that was read from a file is a new object on each row, so its letters tell it apart. */

static inline int is_ascii_text(PyObject *item)
{
    return item && PyUnicode_CheckExact(item) && PyUnicode_IS_COMPACT_ASCII(item);
}

/* From the length and the letters at both ends, which tell most names apart. */
static inline uint8_t text_slot(PyObject *text)
{
    const char *letters = PyUnicode_DATA(text);
    const Py_ssize_t size = PyUnicode_GET_LENGTH(text);
    return size ? (uint8_t)(31 * (size + 31 * letters[0]) + letters[size - 1]) : 0;
}

static inline int same_text(PyObject *a, PyObject *b)
{
    if (a == b) return 1;
    const Py_ssize_t size = PyUnicode_GET_LENGTH(a);
    return size == PyUnicode_GET_LENGTH(b) && !memcmp(PyUnicode_DATA(a), PyUnicode_DATA(b), size);
}

/* Returns 0 unless every item is ASCII text that names a mode. */
static int fill_from_text(PyObject *mode_numbers, PyObject *const *items, npy_intp count,
                          int32_t *out)
{
    struct { PyObject *text; int32_t number; } memo[MEMO_SLOTS] = {{0}};
    for (npy_intp k = 0; k < count; k++) {
        if (!is_ascii_text(items[k])) return 0;
        const uint8_t slot = text_slot(items[k]);
        if (!memo[slot].text || !same_text(memo[slot].text, items[k])) {
            memo[slot].text = items[k];
            memo[slot].number = find_mode(mode_numbers, items[k]);
            if (memo[slot].number < 0) return 0;
        }
        out[k] = memo[slot].number;
    }
    return 1;
}

/* Other items are alike if their bytes are, be they pointers, integers or text of a fixed width. */

/* The first 8 bytes, or as many as there are. */
static inline uint64_t first_word(const char *item, npy_intp size)
{
    uint64_t word = 0;
    if (size >= 8) __builtin_memcpy(&word, item, 8);
    else if (size == 4) __builtin_memcpy(&word, item, 4);
    else for (npy_intp i = 0; i < size; i++) word = word << 8 | (uint8_t)item[i];
    return word;
}

/* By Fibonacci hashing. */
static inline size_t bytes_slot(const char *item, npy_intp size)
{
    const uint64_t golden_ratio = UINT64_C(0x9e3779b97f4a7c15);
    uint64_t hash = 0;
    for (npy_intp i = 0; i < size; i += 8)
        hash = (hash ^ first_word(item + i, size - i)) * golden_ratio;
    return (size_t)(hash >> (64 - SLOT_BITS));
}

static inline int same_bytes(const char *a, const char *b, npy_intp size)
{
    uint64_t difference = 0;
    for (npy_intp i = 0; i < size; i += 8)
        difference |= first_word(a + i, size - i) ^ first_word(b + i, size - i);
    return !difference;
}

typedef struct {
    PyArrayObject *array; /* or null for a list or a tuple, whose items are pointers */
    const char *data;
    npy_intp count;
    npy_intp size; /* of one item */
} Items;

static int32_t find_item(PyObject *mode_numbers, const Items *items, const char *item)
{
    if (!items->array) return find_mode(mode_numbers, *(PyObject *const *)item);
    PyObject *name = PyArray_GETITEM(items->array, item);
    const int32_t number = name ? find_mode(mode_numbers, name) : -1;
    Py_XDECREF(name);
    return number;
}

/* Returns 0 at an item that is no mode's name. `size` is the items', and best a constant. */
static inline __attribute__((always_inline)) int
fill_from_bytes(PyObject *mode_numbers, const Items *items, npy_intp size, int32_t *out)
{
    struct { const char *item; int32_t number; } memo[MEMO_SLOTS] = {{0}};
    for (npy_intp k = 0; k < items->count; k++) {
        const char *item = items->data + k * size;
        const size_t slot = bytes_slot(item, size);
        if (!memo[slot].item || !same_bytes(memo[slot].item, item, size)) {
            memo[slot].item = item;
            memo[slot].number = find_item(mode_numbers, items, item);
            if (memo[slot].number < 0) return 0;
        }
        out[k] = memo[slot].number;
    }
    return 1;
}

static int fill(PyObject *mode_numbers, const Items *items, int32_t *out)
{
    PyObject *const *objects = (PyObject *const *)items->data;
    const int has_objects = !items->array || PyArray_ISOBJECT(items->array);
    if (has_objects && fill_from_text(mode_numbers, objects, items->count, out)) return 1;
    if (items->size == 8) return fill_from_bytes(mode_numbers, items, 8, out);
    if (items->size == 4) return fill_from_bytes(mode_numbers, items, 4, out);
    return fill_from_bytes(mode_numbers, items, items->size, out);
}

/* Returns 0 for anything but a list, a tuple, or a contiguous vector that could hold names. */
static int read_items(PyObject *modes, Items *items)
{
    if (PyList_CheckExact(modes) || PyTuple_CheckExact(modes)) {
        *items = (Items){.data = (const char *)PySequence_Fast_ITEMS(modes),
                         .count = PySequence_Fast_GET_SIZE(modes),
                         .size = sizeof(PyObject *)};
        return 1;
    }
    PyArrayObject *array = (PyArrayObject *)modes;
    if (!PyArray_CheckExact(modes) || PyArray_NDIM(array) != 1) return 0;
    const int is_text = PyArray_TYPE(array) == NPY_UNICODE;
    if (!is_text && !PyArray_ISINTEGER(array) && !PyArray_ISOBJECT(array)) return 0;
    *items = (Items){.array = array,
                     .data = PyArray_DATA(array),
                     .count = PyArray_DIM(array, 0),
                     .size = PyArray_ITEMSIZE(array)};
    return PyArray_IS_C_CONTIGUOUS(array);
}

/* An array of numbers. With None, Python must convert the items, or say what is wrong with one. */
static PyObject *find_modes(PyObject *mode_numbers, PyObject *modes)
{
    Items items;
    if (!read_items(modes, &items)) Py_RETURN_NONE;
    PyObject *numbers = PyArray_SimpleNew(1, &items.count, NPY_INT32);
    if (!numbers) return NULL;
    if (fill(mode_numbers, &items, PyArray_DATA((PyArrayObject *)numbers))) return numbers;
    PyErr_Clear();
    Py_DECREF(numbers);
    Py_RETURN_NONE;
}

#endif
