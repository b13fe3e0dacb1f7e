/* The Table of ready.py for the compiled loop. A Ready is copied into one block of memory:
 * as Python objects it spans a dozen cache lines, and fetching them was most of the loop's own cost.
 */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <stdint.h>
#include <string.h>

enum { BUCKETS = 1 << 15, MAX_REPLY = 1232, ID_SIZE = 2, TTL_SIZE = 4 };

struct ready {
    struct ready *next;
    double since, until, expiry;
    PyObject *question;
    uint16_t key_size, reply_size, ttl_count, is_marked;
    uint16_t ttl_offsets[]; /* The key follows them, and then the reply. */
};

struct table {
    PyObject_HEAD
    Py_ssize_t size;
    struct ready *buckets[BUCKETS];
};

static unsigned char *key_of(struct ready *ready)
{
    return (unsigned char *)(ready->ttl_offsets + ready->ttl_count);
}

static unsigned char *reply_of(struct ready *ready)
{
    return key_of(ready) + ready->key_size;
}

/* Python's own keyed hash, so that clients cannot choose names that collide. */
static size_t hash_of(const void *key, size_t size)
{
    return (size_t)PyHash_GetFuncDef()->hash(key, (Py_ssize_t)size);
}

/* The link that points, or would point, to the entry. */
static struct ready **find(struct table *table, const void *key, size_t size, size_t hash)
{
    struct ready **link = &table->buckets[hash % BUCKETS];
    while (*link && ((*link)->key_size != size || memcmp(key_of(*link), key, size)))
        link = &(*link)->next;
    return link;
}

static struct ready **find_bytes(PyObject *table, PyObject *key)
{
    char *bytes;
    Py_ssize_t size;
    if (PyBytes_AsStringAndSize(key, &bytes, &size) < 0)
        return NULL;
    return find((struct table *)table, bytes, (size_t)size, hash_of(bytes, (size_t)size));
}

static void remove_at(PyObject *table, struct ready **link)
{
    struct ready *old = *link;
    *link = old->next;
    ((struct table *)table)->size--;
    Py_DECREF(old->question);
    PyMem_Free(old);
}

static struct ready *copy_ready(PyObject *key, PyObject *value)
{
    struct ready head = {0};
    PyObject *parts;
    if (!PyArg_ParseTuple(value, "O!dddO", &PyTuple_Type, &parts, &head.since, &head.until, &head.expiry,
            &head.question))
        return NULL;
    Py_ssize_t count = PyTuple_GET_SIZE(parts), size = ID_SIZE, key_size = PyBytes_GET_SIZE(key);
    for (Py_ssize_t i = 0; i < count && size <= MAX_REPLY; i++) {
        PyObject *part = PyTuple_GET_ITEM(parts, i);
        size += PyBytes_Check(part) ? PyBytes_GET_SIZE(part) + (i ? TTL_SIZE : 0) : MAX_REPLY;
    }
    if (!count || size > MAX_REPLY || key_size > MAX_REPLY) {
        PyErr_SetString(PyExc_ValueError, "a ready reply must be bytes that fit a datagram");
        return NULL;
    }
    struct ready *ready = PyMem_Calloc(1, sizeof head + (size_t)(count * 2 + key_size + size));
    if (!ready)
        return (struct ready *)PyErr_NoMemory();
    *ready = head;
    Py_INCREF(ready->question);
    ready->ttl_count = (uint16_t)(count - 1);
    ready->key_size = (uint16_t)key_size;
    ready->reply_size = ID_SIZE;
    memcpy(key_of(ready), PyBytes_AS_STRING(key), (size_t)key_size);
    for (Py_ssize_t i = 0; i < count; i++) {
        PyObject *part = PyTuple_GET_ITEM(parts, i);
        if (i) {
            ready->ttl_offsets[i - 1] = ready->reply_size;
            ready->reply_size += TTL_SIZE;
        }
        memcpy(reply_of(ready) + ready->reply_size, PyBytes_AS_STRING(part), (size_t)PyBytes_GET_SIZE(part));
        ready->reply_size += (uint16_t)PyBytes_GET_SIZE(part);
    }
    return ready;
}

/* With no value, deletes. */
static int table_assign(PyObject *table, PyObject *key, PyObject *value)
{
    struct ready **link = find_bytes(table, key);
    struct ready *ready = link && value ? copy_ready(key, value) : NULL;
    if (!link || (value && !ready))
        return -1;
    if (*link)
        remove_at(table, link);
    if (ready) {
        ready->next = *link;
        *link = ready;
        ((struct table *)table)->size++;
    }
    return 0;
}

static Py_ssize_t table_length(PyObject *table)
{
    return ((struct table *)table)->size;
}

static PyObject *table_unmark(PyObject *table, PyObject *key)
{
    struct ready **link = find_bytes(table, key);
    if (link && *link)
        (*link)->is_marked = 0;
    return link ? Py_NewRef(Py_None) : NULL;
}

static PyObject *table_clear(PyObject *table, PyObject *Py_UNUSED(unused))
{
    for (struct ready **link = ((struct table *)table)->buckets; table_length(table); link++)
        while (*link)
            remove_at(table, link);
    Py_RETURN_NONE;
}

static void table_free(PyObject *table)
{
    Py_DECREF(table_clear(table, NULL));
    Py_TYPE(table)->tp_free(table);
}

static PyTypeObject table_type = {
    .ob_base = PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "dnscache.hits._hits.Table",
    .tp_basicsize = sizeof(struct table),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = PyType_GenericNew,
    .tp_dealloc = table_free,
    .tp_as_mapping = &(PyMappingMethods){.mp_length = table_length, .mp_ass_subscript = table_assign},
    .tp_methods = (PyMethodDef[]){
        {"unmark", table_unmark, METH_O, NULL},
        {"clear", table_clear, METH_NOARGS, NULL},
        {NULL, NULL, 0, NULL},
    },
};
