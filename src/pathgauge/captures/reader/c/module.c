/* The only file here that knows Python. See _native.pyi. */
/* No format here has a "#": with the headers of Python 3.13 or later, it would fail on 3.11. */
#include <Python.h>

#include <string.h>

#include "columns.h"
#include "records.h"

struct batch {
    struct sink sink; /* first, so that a pointer to it is one to the batch */
    PyObject *rows, *pieces;
};

static PyObject *new_bytes(struct bytes data) {
    return PyBytes_FromStringAndSize((const char *)data.at, (Py_ssize_t)data.size);
}

static struct bytes bytes_of(PyObject *object) {
    return (struct bytes){(const uint8_t *)PyBytes_AsString(object), (size_t)PyBytes_Size(object)};
}

static bool append_row(PyObject *rows, PyObject *key, struct bytes row) {
    PyObject *known = PyDict_GetItemWithError(rows, key);
    if (!known) {
        PyObject *made = PyErr_Occurred() ? NULL : PyByteArray_FromStringAndSize((const char *)row.at, (Py_ssize_t)row.size);
        bool is_added = made && !PyDict_SetItem(rows, key, made);
        Py_XDECREF(made);
        return is_added;
    }
    if (!PyByteArray_Check(known))
        return PyErr_BadArgument();
    Py_ssize_t size = PyByteArray_Size(known);
    if (PyByteArray_Resize(known, size + (Py_ssize_t)row.size))
        return false;
    memcpy(PyByteArray_AsString(known) + size, row.at, row.size);
    return true;
}

static void add_row(struct sink *sink, struct bytes key, struct bytes row) {
    PyObject *name = sink->has_failed ? NULL : new_bytes(key);
    sink->has_failed = !name || !append_row(((struct batch *)sink)->rows, name, row);
    Py_XDECREF(name);
}

static void add_piece(struct sink *sink, enum content content, struct bytes key, int64_t time_ns,
                      uint32_t position, size_t sent_bytes, struct bytes payload) {
    if (sink->has_failed)
        return;
    PyObject *piece = Py_BuildValue("iNLInN", (int)content, new_bytes(key), (long long)time_ns,
                                    (unsigned)position, (Py_ssize_t)sent_bytes, new_bytes(payload));
    sink->has_failed = !piece || PyList_Append(((struct batch *)sink)->pieces, piece);
    Py_XDECREF(piece);
}

static PyObject *scan(PyObject *Py_UNUSED(module), PyObject *arguments) {
    struct batch batch = {.sink = {.row = add_row, .piece = add_piece}};
    PyObject *data, *interfaces;
    Py_ssize_t start;
    int is_pcapng, is_big_endian, wants_tcp;
    if (!PyArg_ParseTuple(arguments, "SnppSpO!O!", &data, &start, &is_pcapng, &is_big_endian, &interfaces,
                          &wants_tcp, &PyDict_Type, &batch.rows, &PyList_Type, &batch.pieces))
        return NULL;
    struct bytes whole = bytes_of(data);
    if (start < 0 || (size_t)start > whole.size)
        return PyErr_Format(PyExc_ValueError, "the start is outside the data");
    batch.sink.wants_tcp = wants_tcp;
    struct layout layout = {is_pcapng, is_big_endian, bytes_of(interfaces)};
    uint64_t counts[CONTENTS] = {0};
    size_t used = scan_records((struct bytes){whole.at + start, whole.size - (size_t)start}, &layout, &batch.sink, counts);
    if (batch.sink.has_failed)
        return NULL;
    return Py_BuildValue("nN", start + (Py_ssize_t)used, new_bytes((struct bytes){(const uint8_t *)counts, sizeof counts}));
}

/* The functions of columns.py. Each takes a buffer first, and most return a column. */
static struct bytes view(const Py_buffer *buffer) { return (struct bytes){buffer->buf, (size_t)buffer->len}; }

static void *room_for(const Py_buffer *input) { return PyMem_Malloc((size_t)input->len + 1); }

static PyObject *column(Py_buffer *input, void *values, size_t count) {
    PyObject *made = values ? new_bytes((struct bytes){values, 8 * count}) : PyErr_NoMemory();
    PyMem_Free(values);
    PyBuffer_Release(input);
    return made;
}

static PyObject *py_estimate_jitter(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer rows;
    double tick_ns, jitter_ns, limit_ns;
    if (!PyArg_ParseTuple(arguments, "y*ddd", &rows, &tick_ns, &jitter_ns, &limit_ns))
        return NULL;
    struct jitter found = estimate_jitter(view(&rows), tick_ns, jitter_ns, limit_ns);
    PyBuffer_Release(&rows);
    return Py_BuildValue("Lddd", (long long)found.count, found.total_ns, found.last_ns, found.most_ns);
}

static PyObject *py_find_breaks(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer rows;
    long long most_step, clock_step_ns;
    if (!PyArg_ParseTuple(arguments, "y*LL", &rows, &most_step, &clock_step_ns))
        return NULL;
    void *out = room_for(&rows);
    return column(&rows, out, out ? find_breaks(view(&rows), most_step, clock_step_ns, out) : 0);
}

static PyObject *py_extend_sequences(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer rows;
    long long base;
    if (!PyArg_ParseTuple(arguments, "y*L", &rows, &base))
        return NULL;
    void *out = room_for(&rows);
    return column(&rows, out, out ? extend_sequences(view(&rows), base, out) : 0);
}

static PyObject *py_timestamp_steps(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer rows;
    unsigned previous;
    if (!PyArg_ParseTuple(arguments, "y*I", &rows, &previous))
        return NULL;
    void *out = room_for(&rows);
    return column(&rows, out, out ? timestamp_steps(view(&rows), previous, out) : 0);
}

static PyObject *py_transits(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer rows, steps;
    long long origin_ns;
    double ticks, tick_ns;
    if (!PyArg_ParseTuple(arguments, "y*y*Ldd", &rows, &steps, &origin_ns, &ticks, &tick_ns))
        return NULL;
    void *out = room_for(&rows);
    size_t count = out ? transits(view(&rows), view(&steps), origin_ns, &ticks, tick_ns, out) : 0;
    PyBuffer_Release(&steps);
    return Py_BuildValue("Nd", column(&rows, out, count), ticks);
}

static PyObject *py_find_changes(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer values;
    if (!PyArg_ParseTuple(arguments, "y*", &values))
        return NULL;
    void *out = room_for(&values);
    return column(&values, out, out ? find_changes(view(&values), out) : 0);
}

static PyObject *py_find_outside(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer values;
    double low, high;
    if (!PyArg_ParseTuple(arguments, "y*dd", &values, &low, &high))
        return NULL;
    void *out = room_for(&values);
    return column(&values, out, out ? find_outside(view(&values), low, high, out) : 0);
}

static PyObject *py_extremes(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer values;
    double least, most;
    if (!PyArg_ParseTuple(arguments, "y*", &values))
        return NULL;
    extremes(view(&values), &least, &most);
    PyBuffer_Release(&values);
    return Py_BuildValue("dd", least, most);
}

static PyObject *py_arrival_range(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer rows;
    int64_t first_ns, last_ns;
    if (!PyArg_ParseTuple(arguments, "y*", &rows))
        return NULL;
    arrival_range(view(&rows), &first_ns, &last_ns);
    PyBuffer_Release(&rows);
    return Py_BuildValue("LL", (long long)first_ns, (long long)last_ns);
}

#define METHOD(name) {#name, py_##name, METH_VARARGS, NULL}

static PyMethodDef methods[] = {
    {"scan", scan, METH_VARARGS, NULL},
    METHOD(estimate_jitter), METHOD(find_breaks), METHOD(extend_sequences), METHOD(timestamp_steps),
    METHOD(transits), METHOD(find_changes), METHOD(find_outside), METHOD(extremes), METHOD(arrival_range),
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_native", .m_size = -1,
                                        .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void) {
    PyObject *module = PyModule_Create(&definition);
#ifdef Py_GIL_DISABLED
    /* It keeps no state, and a batch belongs to one thread. */
    if (module)
        PyUnstable_Module_SetGIL(module, Py_MOD_GIL_NOT_USED);
#endif
    return module;
}
