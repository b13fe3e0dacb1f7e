/* The Table of table.py for the compiled loop. Each reply is one block of memory, with no Python objects.
 *
 * Only the name is hashed, so all replies for one name share a bucket and can be found by that name.
 * The buckets grow one at a time (linear hashing), so adding a reply never stalls the daemon.
 */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <stddef.h>
#include <stdint.h>
#include <string.h>

enum { MAX_REPLY = 1232, NAME_IN_KEY = 10, TTL_SIZE = 4, BEFORE_ADDRESS = 12, BUCKETS_PER_REPLY = 2 };

/* A place in a queue. Each queue is a ring that passes through the table. */
struct place {
    struct place *older, *newer;
};

struct ready {
    struct place place;
    struct ready *next; /* In the same bucket. */
    double since, until, expiry;
    uint32_t hash, generation;
    uint16_t key_size, reply_size, ttl_count, run_start;
    uint8_t addresses, address_size, turn, is_marked;
    uint16_t ttl_offsets[]; /* The key follows them, and then the reply. */
};

struct table {
    PyObject_HEAD
    size_t count, size;
    struct ready **buckets;
    size_t bucket_count, mask; /* There is room for mask + 1 buckets, which is a power of two. */
    struct place queues[2];    /* Of unmarked and of marked replies. */
    uint32_t generations[2];   /* Of fresh and of stale replies. Older ones are retired. */
};

static unsigned char *key_of(struct ready *ready)
{
    return (unsigned char *)(ready->ttl_offsets + ready->ttl_count);
}

static unsigned char *reply_of(struct ready *ready)
{
    return key_of(ready) + ready->key_size;
}

/* The allocator hands out multiples of 16 bytes. */
static size_t size_of(struct ready *ready)
{
    return ((size_t)(reply_of(ready) - (unsigned char *)ready) + ready->reply_size + 15) / 16 * 16;
}

static uint32_t current_generation(const struct table *table, const struct ready *ready)
{
    return table->generations[ready->expiry <= ready->since];
}

/* Python's own keyed hash, so that clients cannot choose names that collide. */
static uint32_t hash_name(const char *name, size_t most)
{
    return (uint32_t)PyHash_GetFuncDef()->hash(name, (Py_ssize_t)strnlen(name, most));
}

static uint32_t hash_key(const void *key, size_t size)
{
    return size > NAME_IN_KEY ? hash_name((const char *)key + NAME_IN_KEY, size - NAME_IN_KEY) : 0;
}

static struct ready **bucket_of(struct table *table, uint32_t hash)
{
    size_t index = hash & table->mask;
    return &table->buckets[index < table->bucket_count ? index : index & table->mask >> 1];
}

/* The link that points, or would point, to the reply. */
static struct ready **find(struct table *table, const void *key, size_t size, uint32_t hash)
{
    struct ready **link = bucket_of(table, hash);
    while (*link && ((*link)->hash != hash || (*link)->key_size != size || memcmp(key_of(*link), key, size)))
        link = &(*link)->next;
    return link;
}

static struct ready **find_bytes(PyObject *table, PyObject *key)
{
    char *bytes;
    Py_ssize_t size;
    if (PyBytes_AsStringAndSize(key, &bytes, &size) < 0)
        return NULL;
    return find((struct table *)table, bytes, (size_t)size, hash_key(bytes, (size_t)size));
}

/* The new bucket takes its share of the replies from the one bucket that held them so far. */
static int add_bucket(struct table *table)
{
    if (table->bucket_count > table->mask) {
        struct ready **larger = PyMem_Realloc(table->buckets, 2 * table->bucket_count * sizeof *larger);
        if (!larger)
            return -1;
        table->buckets = larger;
        table->mask = 2 * table->bucket_count - 1;
    }
    size_t added = table->bucket_count++;
    table->buckets[added] = NULL;
    for (struct ready **link = &table->buckets[added & table->mask >> 1], *ready; (ready = *link);) {
        if ((ready->hash & table->mask) == added) {
            *link = ready->next;
            ready->next = table->buckets[added];
            table->buckets[added] = ready;
        } else {
            link = &ready->next;
        }
    }
    return 0;
}

static void join_queue(struct table *table, struct ready *ready, uint8_t is_marked)
{
    struct place *queue = &table->queues[is_marked];
    ready->place = (struct place){.older = queue->older, .newer = queue};
    queue->older->newer = &ready->place;
    queue->older = &ready->place;
    ready->is_marked = is_marked;
}

static void leave_queue(struct ready *ready)
{
    ready->place.older->newer = ready->place.newer;
    ready->place.newer->older = ready->place.older;
}

/* Returns whether the reply was marked. */
static uint8_t remove_at(struct table *table, struct ready **link)
{
    struct ready *old = *link;
    uint8_t was_marked = old->is_marked;
    *link = old->next;
    leave_queue(old);
    table->count--;
    table->size -= size_of(old);
    PyMem_Free(old);
    return was_marked;
}

/* Makes a block from the arguments of put. Every offset is checked here, so the loop can trust it. */
static struct ready *new_ready(PyObject *arguments)
{
    struct ready head = {0};
    const char *key, *reply;
    Py_ssize_t key_size, size, start;
    PyObject *offsets;
    if (!PyArg_ParseTuple(arguments, "y#(y#O!(nbb)ddd)", &key, &key_size, &reply, &size, &PyList_Type, &offsets,
            &start, &head.addresses, &head.address_size, &head.since, &head.until, &head.expiry))
        return NULL;
    Py_ssize_t count = PyList_GET_SIZE(offsets);
    Py_ssize_t run_size = head.addresses * (BEFORE_ADDRESS + head.address_size) - BEFORE_ADDRESS;
    int fits = key_size <= MAX_REPLY && size <= MAX_REPLY && count <= size && 0 <= start && start <= size - run_size;
    for (Py_ssize_t i = 0; fits && i < count; i++) {
        Py_ssize_t offset = PyLong_AsSsize_t(PyList_GET_ITEM(offsets, i));
        fits = 0 <= offset && offset <= size - TTL_SIZE;
    }
    if (!fits) {
        PyErr_SetString(PyExc_ValueError, "a ready reply must fit a datagram, and hold all its offsets");
        return NULL;
    }
    head.key_size = (uint16_t)key_size;
    head.reply_size = (uint16_t)size;
    head.ttl_count = (uint16_t)count;
    head.run_start = (uint16_t)start;
    head.hash = hash_key(key, head.key_size);
    size_t needed = offsetof(struct ready, ttl_offsets) + (size_t)(count * 2 + key_size + size);
    struct ready *ready = PyMem_Malloc(Py_MAX(needed, sizeof head));
    if (!ready)
        return (struct ready *)PyErr_NoMemory();
    *ready = head;
    for (Py_ssize_t i = 0; i < count; i++)
        ready->ttl_offsets[i] = (uint16_t)PyLong_AsSsize_t(PyList_GET_ITEM(offsets, i));
    memcpy(key_of(ready), key, head.key_size);
    memcpy(reply_of(ready), reply, head.reply_size);
    return ready;
}

static PyObject *table_put(PyObject *self, PyObject *arguments)
{
    struct table *table = (struct table *)self;
    while (table->bucket_count < BUCKETS_PER_REPLY * table->count)
        if (add_bucket(table) < 0)
            return PyErr_NoMemory();
    struct ready *ready = new_ready(arguments);
    if (!ready)
        return NULL;
    struct ready **link = find(table, key_of(ready), ready->key_size, ready->hash);
    join_queue(table, ready, *link && remove_at(table, link));
    ready->generation = current_generation(table, ready);
    ready->next = *link;
    *link = ready;
    table->count++;
    table->size += size_of(ready);
    Py_RETURN_NONE;
}

static PyObject *table_remove(PyObject *table, PyObject *key)
{
    struct ready **link = find_bytes(table, key);
    return link ? PyBool_FromLong(*link && remove_at((struct table *)table, link)) : NULL;
}

static PyObject *table_unmark(PyObject *table, PyObject *key)
{
    struct ready **link = find_bytes(table, key);
    if (!link)
        return NULL;
    if (!*link || !(*link)->is_marked)
        Py_RETURN_FALSE;
    leave_queue(*link);
    join_queue((struct table *)table, *link, 0);
    Py_RETURN_TRUE;
}

static PyObject *table_keys_of(PyObject *table, PyObject *name)
{
    char *bytes;
    Py_ssize_t size;
    PyObject *keys = PyBytes_AsStringAndSize(name, &bytes, &size) < 0 ? NULL : PyList_New(0);
    struct ready *ready = keys ? *bucket_of((struct table *)table, hash_name(bytes, (size_t)size)) : NULL;
    for (; keys && ready; ready = ready->next) {
        if (ready->key_size < NAME_IN_KEY + size || memcmp(key_of(ready) + NAME_IN_KEY, bytes, (size_t)size))
            continue;
        PyObject *key = PyBytes_FromStringAndSize((char *)key_of(ready), ready->key_size);
        if (!key || PyList_Append(keys, key) < 0)
            Py_CLEAR(keys);
        Py_XDECREF(key);
    }
    return keys;
}

static PyObject *table_oldest(PyObject *table, PyObject *is_marked)
{
    struct place *queue = &((struct table *)table)->queues[Py_IsTrue(is_marked)];
    if (queue->newer == queue)
        Py_RETURN_NONE;
    struct ready *ready = (struct ready *)queue->newer;
    return PyBytes_FromStringAndSize((char *)key_of(ready), ready->key_size);
}

static PyObject *table_retire(PyObject *table, PyObject *is_stale)
{
    ((struct table *)table)->generations[Py_IsTrue(is_stale)]++;
    Py_RETURN_NONE;
}

static PyObject *table_size(PyObject *self, PyObject *Py_UNUSED(unused))
{
    struct table *table = (struct table *)self;
    return PyLong_FromSize_t(table->size + table->count * BUCKETS_PER_REPLY * sizeof *table->buckets);
}

static Py_ssize_t table_length(PyObject *table)
{
    return (Py_ssize_t)((struct table *)table)->count;
}

static PyObject *table_new(PyTypeObject *type, PyObject *Py_UNUSED(arguments), PyObject *Py_UNUSED(keywords))
{
    struct table *table = (struct table *)type->tp_alloc(type, 0);
    if (!table)
        return NULL;
    if (!(table->buckets = PyMem_Calloc(1, sizeof *table->buckets))) {
        Py_DECREF(table);
        return PyErr_NoMemory();
    }
    table->bucket_count = 1;
    for (int i = 0; i < 2; i++)
        table->queues[i].older = table->queues[i].newer = &table->queues[i];
    return (PyObject *)table;
}

static void table_free(PyObject *self)
{
    struct table *table = (struct table *)self;
    for (size_t i = 0; i < table->bucket_count; i++)
        while (table->buckets[i])
            remove_at(table, &table->buckets[i]);
    PyMem_Free(table->buckets);
    Py_TYPE(self)->tp_free(self);
}

static PyTypeObject table_type = {
    .ob_base = PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "dnscache.hits._hits.Table",
    .tp_basicsize = sizeof(struct table),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = table_new,
    .tp_dealloc = table_free,
    .tp_as_mapping = &(PyMappingMethods){.mp_length = table_length},
    .tp_methods = (PyMethodDef[]){
        {"size", table_size, METH_NOARGS, NULL},
        {"put", table_put, METH_VARARGS, NULL},
        {"remove", table_remove, METH_O, NULL},
        {"unmark", table_unmark, METH_O, NULL},
        {"keys_of", table_keys_of, METH_O, NULL},
        {"oldest", table_oldest, METH_O, NULL},
        {"retire", table_retire, METH_O, NULL},
        {NULL, NULL, 0, NULL},
    },
};
