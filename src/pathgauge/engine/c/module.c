/* The only file that knows Python: it checks arguments and converts values. See _native.pyi. */
/* No format here has a "#": with the headers of Python 3.13 or later, it would fail on 3.11. */
#include <Python.h>

#include <errno.h>
#include <stdlib.h>
#include <sys/socket.h>

#include "inbox.h"
#include "receiver.h"
#include "reflector.h"
#include "sender.h"

#define SENDER "pathgauge.sender"
#define REFLECTION "pathgauge.reflection"
#define RECEIVER "pathgauge.receiver"

typedef long long wide;

static struct scratch caller_scratch;
static pthread_mutex_t caller_scratch_lock = PTHREAD_MUTEX_INITIALIZER; /* there may be no GIL */

/* Not Py_RETURN_NONE: Python 3.12's headers leave out the reference that 3.11 needs. */
static PyObject *none(void) { return Py_BuildValue(""); }

static void destroy(PyObject *capsule) {
    struct flow *flow = PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule));
    pool_remove(flow);
    free(flow);
}

static PyObject *launch(struct flow *flow, const char *name) {
    PyObject *capsule = PyCapsule_New(flow, name, destroy);
    if (!capsule) {
        free(flow);
        return NULL;
    }
    int error = flow->fd < 0 ? 0 : pool_add(flow);
    if (!error)
        return capsule;
    Py_DECREF(capsule);
    errno = error;
    return PyErr_SetFromErrno(PyExc_OSError);
}

static int as_sender(PyObject *capsule, void *out) {
    return (*(void **)out = PyCapsule_GetPointer(capsule, SENDER)) != NULL;
}

static int as_receiver(PyObject *capsule, void *out) {
    return (*(void **)out = PyCapsule_GetPointer(capsule, RECEIVER)) != NULL;
}

static PyObject *refuse(const char *why) {
    PyErr_SetString(PyExc_ValueError, why);
    return NULL;
}

static PyObject *open_sender(PyObject *Py_UNUSED(module), PyObject *arguments) {
    int fd, header_bytes, checksum, random_payload;
    wide wall_offset_ns, first_sequence;
    if (!PyArg_ParseTuple(arguments, "iiLLpp", &fd, &header_bytes, &wall_offset_ns, &first_sequence,
                          &checksum, &random_payload))
        return NULL;
    struct sender *sender = malloc(sizeof *sender);
    if (!sender)
        return PyErr_NoMemory();
    sender_init(sender, fd,
                &(struct sender_config){header_bytes, wall_offset_ns, first_sequence, checksum,
                                        random_payload});
    return launch(&sender->flow, SENDER);
}

static PyObject *steer(PyObject *Py_UNUSED(module), PyObject *arguments) {
    struct sender *sender;
    PyObject *streams;
    wide until_ns, echo_ns, echo_arrival_ns;
    int status_gaps, stop, rx_stopped;
    if (!PyArg_ParseTuple(arguments, "O&O!LLLipp", as_sender, &sender, &PyTuple_Type, &streams,
                          &until_ns, &echo_ns, &echo_arrival_ns, &status_gaps, &stop, &rx_stopped))
        return NULL;
    if (PyTuple_Size(streams) > MAX_STREAMS)
        return refuse("too many streams");
    struct steering steering = {.stream_count = (int)PyTuple_Size(streams),
                                .until_ns = until_ns,
                                .echo_ns = echo_ns,
                                .echo_arrival_ns = echo_arrival_ns,
                                .status_gaps = status_gaps,
                                .stop = stop,
                                .rx_stopped = rx_stopped};
    for (int at = 0; at < steering.stream_count; at++) {
        struct stream *stream = &steering.streams[at];
        if (!PyArg_ParseTuple(PyTuple_GetItem(streams, at), "id", &stream->payload_bytes,
                              &stream->datagrams_per_s))
            return NULL;
        if (stream->payload_bytes < LOAD_HEADER_BYTES || stream->payload_bytes > MAX_PAYLOAD_BYTES ||
            !(stream->datagrams_per_s >= 0.01 && stream->datagrams_per_s <= 1e9))
            return refuse("stream out of range");
    }
    sender_steer(sender, &steering);
    return none();
}

static PyObject *append(PyObject *list, PyObject *item) {
    if (!item || PyList_Append(list, item))
        Py_CLEAR(list);
    Py_XDECREF(item);
    return list;
}

static PyObject *read_sender(PyObject *Py_UNUSED(module), PyObject *arguments) {
    struct sender *sender;
    wide first_slot;
    if (!PyArg_ParseTuple(arguments, "O&L", as_sender, &sender, &first_slot))
        return NULL;
    struct sender_reading reading;
    sender_read(sender, first_slot, &reading);
    PyObject *slots = PyList_New(0);
    for (int at = 0; slots && at < reading.slot_count; at++)
        slots = append(slots, Py_BuildValue("LL", (wide)reading.slots[at].sent_bytes,
                                            (wide)reading.slots[at].missed_bytes));
    const struct sender_totals *totals = &reading.totals;
    return Py_BuildValue("LNLLLLLN", (wide)reading.first_slot, slots, (wide)totals->datagrams,
                         (wide)totals->ip_bytes, (wide)totals->stop_datagrams,
                         (wide)totals->refused_sends, (wide)totals->oversize_sends,
                         PyBool_FromLong(totals->expired));
}

/* Two logs follow a receiver that keeps rows: the worker fills one while the other is copied. */
static struct row_log *logs_of(struct receiver *receiver) { return (struct row_log *)(receiver + 1); }

static PyObject *open_receiver(PyObject *Py_UNUSED(module), PyObject *arguments) {
    int fd, checksum, keeps_rows, every_datagram;
    wide interval_ns, wall_offset_ns, first_sequence;
    if (!PyArg_ParseTuple(arguments, "iLLLppp", &fd, &interval_ns, &wall_offset_ns, &first_sequence,
                          &checksum, &keeps_rows, &every_datagram))
        return NULL;
    if (interval_ns <= 0)
        return refuse("the sub-interval must be positive");
    struct receiver *receiver = calloc(1, sizeof *receiver + (keeps_rows ? 2 : 0) * sizeof(struct row_log));
    if (!receiver)
        return PyErr_NoMemory();
    receiver_init(receiver, fd,
                  &(struct tally_config){interval_ns, wall_offset_ns, first_sequence, checksum});
    if (keeps_rows) {
        struct row_log *logs = receiver->tally.log = logs_of(receiver);
        logs[0].every_datagram = logs[1].every_datagram = every_datagram;
    }
    return launch(&receiver->flow, RECEIVER);
}

static PyObject *take_rows(PyObject *Py_UNUSED(module), PyObject *capsule) {
    struct receiver *receiver;
    if (!as_receiver(capsule, &receiver))
        return NULL;
    struct row_log *full = receiver->tally.log, *logs = logs_of(receiver);
    if (!full)
        return Py_BuildValue("yi", "", 0);
    struct row_log *spare = full == logs ? logs + 1 : logs;
    spare->count = spare->dropped = 0;
    pthread_mutex_lock(&receiver->lock);
    receiver->tally.log = spare;
    pthread_mutex_unlock(&receiver->lock);
    Py_ssize_t size_bytes = (Py_ssize_t)full->count * (Py_ssize_t)sizeof(struct row);
    PyObject *rows = PyBytes_FromStringAndSize((const char *)full->rows, size_bytes);
    return Py_BuildValue("NL", rows, (wide)full->dropped);
}

static PyObject *feed(PyObject *Py_UNUSED(module), PyObject *arguments) {
    struct receiver *receiver;
    PyObject *bytes;
    char *datagram;
    Py_ssize_t length;
    wide arrival_ns, drops;
    int traffic_class;
    if (!PyArg_ParseTuple(arguments, "O&SLiL", as_receiver, &receiver, &bytes, &arrival_ns,
                          &traffic_class, &drops) ||
        PyBytes_AsStringAndSize(bytes, &datagram, &length))
        return NULL;
    pthread_mutex_lock(&receiver->lock);
    tally_note_drops(&receiver->tally, drops);
    tally_add(&receiver->tally, (const uint8_t *)datagram, (size_t)length, arrival_ns, traffic_class);
    pthread_mutex_unlock(&receiver->lock);
    return none();
}

static PyObject *from_spread(const struct spread *spread) {
    return Py_BuildValue("LLLK", (wide)spread->count, (wide)spread->min_ns, (wide)spread->max_ns,
                         (unsigned long long)spread->sum_ns);
}

static PyObject *from_counts(const struct counts *counts) {
    return Py_BuildValue("(LLLLLLL)NN", (wide)counts->datagrams, (wide)counts->payload_bytes,
                         (wide)counts->lost, (wide)counts->reordered, (wide)counts->duplicates,
                         (wide)counts->local_drops, (wide)counts->ce_marks,
                         from_spread(&counts->delay_variation), from_spread(&counts->round_trip));
}

static PyObject *unless_negative(int64_t value) {
    return value < 0 ? none() : PyLong_FromLongLong(value);
}

static PyObject *from_totals(const struct totals *totals) {
    return Py_BuildValue(
        "LLLLLNNLNNNNNL", (wide)totals->datagrams, (wide)totals->payload_bytes,
        (wide)totals->strays, (wide)totals->clock_steps, (wide)totals->not_ect,
        unless_negative(totals->first_arrival_ns),
        unless_negative(totals->last_arrival_ns), (wide)totals->least_transit_ns,
        unless_negative(totals->least_round_trip_ns), unless_negative(totals->latest_round_trip_ns),
        unless_negative(totals->traffic_class), PyBool_FromLong(totals->stop_seen),
        PyBool_FromLong(totals->peer_rx_stopped), (wide)totals->largest_payload_bytes);
}

static PyObject *read_receiver(PyObject *Py_UNUSED(module), PyObject *arguments) {
    struct receiver *receiver;
    wide first_index;
    int may_skip = 0;
    if (!PyArg_ParseTuple(arguments, "O&L|p", as_receiver, &receiver, &first_index, &may_skip))
        return NULL;
    struct tally_reading reading;
    pthread_mutex_lock(&caller_scratch_lock);
    int64_t drained_ns = receiver_read(receiver, &caller_scratch, first_index, &reading);
    pthread_mutex_unlock(&caller_scratch_lock);
    size_t size = (size_t)reading.interval_count * sizeof(struct interval);
    bool is_same = may_skip && reading.interval_count <= 1 && reading.interval_count == receiver->read_count &&
                   !memcmp(&receiver->read_interval, reading.intervals, size);
    if ((receiver->read_count = reading.interval_count) == 1)
        receiver->read_interval = reading.intervals[0];
    PyObject *intervals = is_same ? none() : PyList_New(0);
    for (int at = 0; intervals && !is_same && at < reading.interval_count; at++) {
        const struct interval *interval = &reading.intervals[at];
        intervals = append(intervals,
                           Py_BuildValue("LLN", (wide)interval->index, (wide)interval->duration_ns,
                                         from_counts(&interval->counts)));
    }
    return Py_BuildValue("NNNL", from_totals(&reading.totals), from_counts(&reading.trial), intervals,
                         (wide)drained_ns);
}

static PyObject *close_flow(PyObject *Py_UNUSED(module), PyObject *capsule) {
    if (!PyCapsule_IsValid(capsule, SENDER) && !PyCapsule_IsValid(capsule, RECEIVER))
        return refuse("not a sender or a receiver");
    struct flow *flow = PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule));
    pool_remove(flow);
    flow->fd = -1;
    return none();
}

static void destroy_reflection(PyObject *capsule) { free(PyCapsule_GetPointer(capsule, REFLECTION)); }

static int as_reflection(PyObject *capsule, void *out) {
    return (*(void **)out = PyCapsule_GetPointer(capsule, REFLECTION)) != NULL;
}

static PyObject *open_reflection(PyObject *Py_UNUSED(module), PyObject *arguments) {
    double max_per_s;
    unsigned long long hash_seed;
    int needs_key;
    unsigned short port;
    unsigned char max_dscp;
    if (!PyArg_ParseTuple(arguments, "dKpHb", &max_per_s, &hash_seed, &needs_key, &port, &max_dscp))
        return NULL;
    struct reflection *reflection = calloc(1, sizeof *reflection);
    if (!reflection)
        return PyErr_NoMemory();
    reflection->max_per_s = max_per_s, reflection->hash_seed = hash_seed, reflection->needs_key = needs_key;
    reflection->port = port, reflection->max_dscp = max_dscp;
    PyObject *capsule = PyCapsule_New(reflection, REFLECTION, destroy_reflection);
    if (!capsule)
        free(reflection);
    return capsule;
}

struct python_signer {
    struct signer signer; /* first, so that a pointer to it is one to the whole */
    PyObject *find_secret, *signature, *tlv_signature, *secret;
};

static PyObject *new_bytes(const uint8_t *data, size_t size) {
    return PyBytes_FromStringAndSize((const char *)data, (Py_ssize_t)size);
}

static bool verify(struct signer *signer, const uint8_t *packet, const struct sender_address *sender,
                   int64_t wall_ns, int64_t now_ns) {
    struct python_signer *own = (struct python_signer *)signer;
    Py_CLEAR(own->secret);
    if (!PyErr_Occurred())
        own->secret = PyObject_CallFunction(own->find_secret, "NNLL", new_bytes(packet, KEYED_BYTES),
                                            new_bytes(sender->host, sender->host_bytes), (wide)wall_ns, (wide)now_ns);
    return own->secret && PyBytes_Check(own->secret);
}

static bool put_digest(PyObject *function, PyObject *secret, const uint8_t *text, size_t size, uint8_t *out) {
    PyObject *digest = PyErr_Occurred() ? NULL : PyObject_CallFunction(function, "ON", secret, new_bytes(text, size));
    bool is_good = digest && PyBytes_Size(digest) == HMAC_BYTES;
    if (is_good)
        memcpy(out, PyBytes_AsString(digest), HMAC_BYTES);
    Py_XDECREF(digest);
    return is_good;
}

static bool sign(struct signer *signer, uint8_t *packet) {
    struct python_signer *own = (struct python_signer *)signer;
    return put_digest(own->signature, own->secret, packet, SIGNED_BYTES, packet + SIGNED_BYTES);
}

static bool digest_tlvs(struct signer *signer, const uint8_t *packet, size_t hmac_at, uint8_t *digest) {
    struct python_signer *own = (struct python_signer *)signer;
    return put_digest(own->tlv_signature, own->secret, packet, hmac_at, digest);
}

static PyObject *reflect_waiting(PyObject *Py_UNUSED(module), PyObject *arguments) {
    struct reflection *reflection;
    struct python_signer keys = {.signer = {verify, sign, digest_tlvs}};
    int fd;
    unsigned short error_estimate;
    if (!PyArg_ParseTuple(arguments, "O&iH|OOO", as_reflection, &reflection, &fd, &error_estimate,
                          &keys.find_secret, &keys.signature, &keys.tlv_signature))
        return NULL;
    reflection->error_estimate = error_estimate;
    struct reflector_turn turn;
    if (keys.tlv_signature) {
        reflector_serve(reflection, fd, &keys.signer, &turn);
        Py_XDECREF(keys.secret);
        if (PyErr_Occurred())
            return NULL;
    } else {
        Py_BEGIN_ALLOW_THREADS
        reflector_serve(reflection, fd, NULL, &turn);
        Py_END_ALLOW_THREADS
    }
    PyObject *drops = PyList_New(0);
    for (int verdict = ANSWER + 1; drops && verdict < VERDICTS; verdict++) {
        const struct sender_address *sender = &turn.latest[verdict];
        if (!turn.counts[verdict])
            continue;
        PyObject *host = new_bytes(sender->host, sender->host_bytes);
        drops = append(drops, Py_BuildValue("iiNi", verdict, turn.counts[verdict], host, (int)sender->port));
    }
    return drops;
}

static void keep_datagram(void *context, int fd, const uint8_t *datagram, size_t length, int64_t wall_ns) {
    PyObject **list = context;
    if (*list)
        *list = append(*list, Py_BuildValue("iNL", fd, new_bytes(datagram, length), (wide)wall_ns));
}

static PyObject *read_inbox(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer fds;
    if (!PyArg_ParseTuple(arguments, "y*", &fds))
        return NULL;
    PyObject *list = PyList_New(0);
    inbox_read(fds.buf, (int)(fds.len / (Py_ssize_t)sizeof(int)), keep_datagram, &list);
    PyBuffer_Release(&fds);
    return list;
}

static PyMethodDef methods[] = {
    {"open_sender", open_sender, METH_VARARGS, NULL},
    {"steer", steer, METH_VARARGS, NULL},
    {"read_sender", read_sender, METH_VARARGS, NULL},
    {"open_receiver", open_receiver, METH_VARARGS, NULL},
    {"feed", feed, METH_VARARGS, NULL},
    {"read_receiver", read_receiver, METH_VARARGS, NULL},
    {"open_reflection", open_reflection, METH_VARARGS, NULL},
    {"reflect_waiting", reflect_waiting, METH_VARARGS, NULL},
    {"read_inbox", read_inbox, METH_VARARGS, NULL},
    {"take_rows", take_rows, METH_O, NULL},
    {"close", close_flow, METH_O, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_native", .m_size = -1,
                                        .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void) {
    PyObject *module = PyModule_Create(&definition);
#ifdef Py_GIL_DISABLED
    /* Each flow has its own locks, and its owner uses it from one thread. */
    if (module)
        PyUnstable_Module_SetGIL(module, Py_MOD_GIL_NOT_USED);
#endif
    return module;
}
