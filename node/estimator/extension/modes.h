/* From mode names to their indices. */
#ifndef JUMPFILTER_MODES_H
#define JUMPFILTER_MODES_H

#define HASH_BITS 10

/* The index of a mode given as exactly a str or an int, or -1. Runs no Python code. */
static int32_t find_mode(PyObject *indices, PyObject *name)
{
    PyObject *text = PyUnicode_CheckExact(name) ? Py_NewRef(name)
                     : PyLong_CheckExact(name)  ? PyObject_Str(name)
                     : PyArray_IsScalar(name, Unicode) ? PyUnicode_FromObject(name)
                                                       : NULL;
    PyObject *found = text ? PyDict_GetItemWithError(indices, text) : NULL;
    const long index = found && PyLong_CheckExact(found) ? PyLong_AsLong(found) : -1;
    Py_XDECREF(text);
    if (index < 0) PyErr_Clear();
    return index >= 0 && index <= INT32_MAX ? (int32_t)index : -1;
}

/* The first 8 bytes, or as many as there are. */
static inline uint64_t first_word(const char *item, npy_intp size)
{
    uint64_t word = 0;
    if (size >= 8) __builtin_memcpy(&word, item, 8);
    else if (size == 4) __builtin_memcpy(&word, item, 4);
    else for (npy_intp i = 0; i < size; i++) word = word << 8 | (uint8_t)item[i];
    return word;
}

static inline size_t hash_bytes(const char *item, npy_intp size)
{
    uint64_t hash = 0;
    for (npy_intp at = 0; at < size; at += 8)
        hash = (hash ^ first_word(item + at, size - at)) * UINT64_C(0x9e3779b97f4a7c15);
    return (size_t)(hash >> (64 - HASH_BITS));
}

static inline int same_bytes(const char *a, const char *b, npy_intp size)
{
    uint64_t difference = 0;
    for (npy_intp at = 0; at < size; at += 8)
        difference |= first_word(a + at, size - at) ^ first_word(b + at, size - at);
    return !difference;
}

/* Text that was read from a file is a new object on each row, so it is told apart by its letters.
 * Returns 0 unless every item is ASCII text that names a mode. */
static int fill_from_text(PyObject *by_name, PyObject *const *items, npy_intp count, int32_t *out)
{
    struct { PyObject *text; int32_t index; } seen[256] = {{0}};
    for (npy_intp k = 0; k < count; k++) {
        PyObject *text = items[k];
        if (!text || !PyUnicode_CheckExact(text) || !PyUnicode_IS_COMPACT_ASCII(text)) return 0;
        const char *letters = PyUnicode_DATA(text);
        const Py_ssize_t size = PyUnicode_GET_LENGTH(text);
        const uint8_t slot = size ? 31 * (size + 31 * letters[0]) + letters[size - 1] : 0;
        PyObject *known = seen[slot].text;
        if (known != text && !(known && PyUnicode_GET_LENGTH(known) == size &&
                               !memcmp(PyUnicode_DATA(known), letters, size))) {
            seen[slot].text = text;
            if ((seen[slot].index = find_mode(by_name, text)) < 0) return 0;
        }
        out[k] = seen[slot].index;
    }
    return 1;
}

/* Items with the same bytes are the same mode, be they pointers, integers or fixed-width text, so
 * each is looked up once. Returns 0 at an item that is no mode's name. */
static inline __attribute__((always_inline)) int
fill(PyObject *by_name, PyArrayObject *array, const char *items, npy_intp size, npy_intp count,
     int32_t *out)
{
    struct { const char *item; int32_t index; } seen[1 << HASH_BITS] = {{0}};
    for (npy_intp k = 0; k < count; k++) {
        const char *item = items + k * size;
        const size_t slot = hash_bytes(item, size);
        if (!seen[slot].item || !same_bytes(seen[slot].item, item, size)) {
            PyObject *name =
                array ? PyArray_GETITEM(array, item) : Py_NewRef(*(PyObject *const *)item);
            seen[slot].item = item;
            seen[slot].index = name ? find_mode(by_name, name) : -1;
            Py_XDECREF(name);
            if (seen[slot].index < 0) return 0;
        }
        out[k] = seen[slot].index;
    }
    return 1;
}

/* An array of indices, or None. */
static PyObject *find_modes(PyObject *by_name, PyObject *modes)
{
    PyArrayObject *array = PyArray_CheckExact(modes) ? (PyArrayObject *)modes : NULL;
    npy_intp count, size = sizeof(PyObject *);
    const char *items;
    if (array && PyArray_NDIM(array) == 1 && PyArray_IS_C_CONTIGUOUS(array) &&
        (PyArray_ISINTEGER(array) || PyArray_TYPE(array) == NPY_UNICODE ||
         PyArray_ISOBJECT(array))) {
        count = PyArray_DIM(array, 0), size = PyArray_ITEMSIZE(array), items = PyArray_DATA(array);
    } else if (PyList_CheckExact(modes) || PyTuple_CheckExact(modes)) {
        count = PySequence_Fast_GET_SIZE(modes), items = (const char *)PySequence_Fast_ITEMS(modes);
    } else {
        Py_RETURN_NONE;
    }
    PyObject *indices = PyArray_SimpleNew(1, &count, NPY_INT32);
    if (!indices) return NULL;
    int32_t *out = PyArray_DATA((PyArrayObject *)indices);
    const int objects = !array || PyArray_ISOBJECT(array);
    const int filled = objects && fill_from_text(by_name, (PyObject *const *)items, count, out) ? 1
                       : size == 8 ? fill(by_name, array, items, 8, count, out)
                       : size == 4 ? fill(by_name, array, items, 4, count, out)
                                   : fill(by_name, array, items, size, count, out);
    if (filled) return indices;
    PyErr_Clear(); /* Python will convert the item, or say what is wrong with it */
    Py_DECREF(indices);
    Py_RETURN_NONE;
}

#endif
