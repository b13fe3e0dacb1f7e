/* The hit loop of loop.py, compiled: receive a batch, find each ready reply, patch the ID, the
 * spelling, the TTL and the order of the addresses, send the batch, and hand every other packet back.
 *
 * There is no policy here. Python decides what is ready, until when, and for which clients (see
 * ready.py). No call blocks, so the GIL is held throughout, which also guards the static buffers.
 */
#include "_table.h"

#include <arpa/inet.h>
#include <errno.h>
#include <math.h>
#include <netinet/in.h>
#include <string.h>
#include <sys/socket.h>

enum {
    BATCH = 64,
    MAX_BATCHES = 8, /* Then the event loop gets its turn, even under a flood. */
    SEND_TRIES = 8,
    MAX_PACKET = 65535,
    HEADER = 12,
    MAX_NAME = 255,
    QUESTION_TAIL = 5, /* The root label, the type and the class. */
    OPT = 11,
    MAX_KEY = HEADER + MAX_NAME + QUESTION_TAIL + OPT,
};
enum outcome { FAILED = -1, OTHER, FRESH, STALE };

struct slot {
    union {
        struct sockaddr any;
        struct sockaddr_in v4;
        struct sockaddr_in6 v6;
    } sender;
    _Alignas(struct cmsghdr) char control[64];
    size_t key_size, name_end, reply_size;
    uint32_t hash;
    unsigned char key[MAX_KEY], reply[MAX_REPLY];
    unsigned char packet[MAX_PACKET]; /* Only the pages that are touched take memory. */
};

struct round {
    struct table *table;
    PyObject *clients;
    double now;
    unsigned char last_client[16]; /* Most batches come from few clients. */
    size_t last_client_size;
};

/* The headers stand apart from the slots, so that a slot takes no memory until a packet arrives in it. */
static struct slot slots[BATCH];
static struct iovec packet_vectors[BATCH], reply_vectors[BATCH];
static struct mmsghdr received[BATCH], replies[BATCH];

/* As key_for in ready.py. Returns the key's size, or 0 if the packet can have no ready reply. */
static size_t make_key(const unsigned char *packet, size_t size, unsigned char *key, size_t *name_end)
{
    const unsigned char *zero = size > HEADER ? memchr(packet + HEADER, 0, size - HEADER) : NULL;
    if (!zero || zero - packet >= HEADER + MAX_NAME)
        return 0;
    size_t end = (size_t)(zero - packet), offset = end + QUESTION_TAIL + OPT;
    int has_opt = size >= offset;
    size_t kept = has_opt ? offset : size;
    if (has_opt) {
        if ((size_t)(packet[offset - 2] << 8 | packet[offset - 1]) != size - offset)
            return 0;
        while (offset + 4 <= size)
            offset += 4 + (size_t)(packet[offset + 2] << 8 | packet[offset + 3]);
        if (offset != size)
            return 0;
    }
    memcpy(key, packet + 2, kept - 2);
    for (size_t i = HEADER - 2; i < end - 2; i++)
        key[i] |= (unsigned char)((key[i] >= 'A' && key[i] <= 'Z') << 5);
    if (has_opt)
        key[kept - 4] = key[kept - 3] = 0;
    *name_end = end;
    return kept - 2;
}

static int is_known_client(struct round *round, const struct slot *slot)
{
    int is_v4 = slot->sender.any.sa_family == AF_INET;
    const void *address = is_v4 ? (const void *)&slot->sender.v4.sin_addr : &slot->sender.v6.sin6_addr;
    size_t size = is_v4 ? 4 : 16;
    if (size == round->last_client_size && !memcmp(address, round->last_client, size))
        return 1;
    PyObject *packed = PyBytes_FromStringAndSize(address, (Py_ssize_t)size);
    int is_known = packed ? PySet_Contains(round->clients, packed) : -1;
    Py_XDECREF(packed);
    if (is_known > 0) {
        memcpy(round->last_client, address, size);
        round->last_client_size = size;
    }
    return is_known;
}

/* A lookup mostly waits for memory, so the memory for the whole batch is fetched ahead, all at once. */
static void prepare_batch(struct table *table, int count)
{
    for (int i = 0; i < count; i++) {
        struct slot *slot = &slots[i];
        slot->key_size = make_key(slot->packet, received[i].msg_len, slot->key, &slot->name_end);
        slot->hash = hash_key(slot->key, slot->key_size);
        __builtin_prefetch(bucket_of(table, slot->hash));
    }
    for (int i = 0; i < count; i++) {
        const char *first = (const char *)*bucket_of(table, slots[i].hash);
        for (int line = 0; first && line < 4; line++)
            __builtin_prefetch(first + 64 * line);
    }
}

/* As HeldReply.rotated in table.py. */
static void rotate_addresses(struct ready *ready, unsigned char *reply)
{
    size_t count = ready->addresses, stride = BEFORE_ADDRESS + (size_t)ready->address_size;
    const unsigned char *run = reply_of(ready) + ready->run_start;
    ready->turn = (uint8_t)((ready->turn + 1u) % count);
    for (size_t i = 0; i < count; i++)
        memcpy(reply + ready->run_start + i * stride, run + (i + ready->turn) % count * stride, ready->address_size);
}

static enum outcome answer(struct round *round, struct slot *slot)
{
    struct ready *ready = slot->key_size ? *find(round->table, slot->key, slot->key_size, slot->hash) : NULL;
    if (!ready || ready->reply_size <= slot->name_end || ready->generation != current_generation(round->table, ready))
        return OTHER;
    double left = ceil(ready->expiry - round->now);
    if (!(ready->since <= round->now && round->now < ready->until && left <= UINT32_MAX))
        return OTHER;
    int is_known = is_known_client(round, slot);
    if (is_known <= 0)
        return is_known ? FAILED : OTHER;

    uint32_t ttl = htonl(left > 0 ? (uint32_t)left : 0);
    memcpy(slot->reply, reply_of(ready), ready->reply_size);
    memcpy(slot->reply, slot->packet, 2);
    memcpy(slot->reply + HEADER, slot->packet + HEADER, slot->name_end - HEADER);
    for (size_t i = 0; i < ready->ttl_count; i++)
        memcpy(slot->reply + ready->ttl_offsets[i], &ttl, sizeof ttl);
    if (ready->addresses)
        rotate_addresses(ready, slot->reply);
    slot->reply_size = ready->reply_size;
    if (!ready->is_marked) {
        leave_queue(ready);
        join_queue(round->table, ready, 1);
    }
    return left > 0 ? FRESH : STALE;
}

/* As _source_control in net/datagrams.py: the packet info that came in goes out again, less the interface. */
static void reply_from_address_asked(struct msghdr *header)
{
    struct cmsghdr *control = CMSG_FIRSTHDR(header);
    if (!control)
        return;
    if (control->cmsg_level == IPPROTO_IP && control->cmsg_type == IP_PKTINFO) {
        struct in_pktinfo *info = (struct in_pktinfo *)CMSG_DATA(control);
        info->ipi_ifindex = 0;
        if (!info->ipi_spec_dst.s_addr)
            info->ipi_spec_dst = info->ipi_addr;
    } else if (control->cmsg_level == IPPROTO_IPV6 && control->cmsg_type == IPV6_PKTINFO) {
        struct in6_pktinfo *info = (struct in6_pktinfo *)CMSG_DATA(control);
        if (!IN6_IS_ADDR_LINKLOCAL(&info->ipi6_addr))
            info->ipi6_ifindex = 0;
    }
}

/* The sender's address, in the form that socket.recvfrom gives. */
static PyObject *sender_of(const struct slot *slot)
{
    char host[INET6_ADDRSTRLEN] = "";
    const struct sockaddr_in6 *v6 = &slot->sender.v6;
    if (slot->sender.any.sa_family == AF_INET) {
        inet_ntop(AF_INET, &slot->sender.v4.sin_addr, host, sizeof host);
        return Py_BuildValue("si", host, ntohs(slot->sender.v4.sin_port));
    }
    inet_ntop(AF_INET6, &v6->sin6_addr, host, sizeof host);
    return Py_BuildValue("siII", host, ntohs(v6->sin6_port), ntohl(v6->sin6_flowinfo), v6->sin6_scope_id);
}

static int hand_over(PyObject *others, const struct slot *slot, struct mmsghdr *message)
{
    struct cmsghdr *control = CMSG_FIRSTHDR(&message->msg_hdr);
    PyObject *datagram = Py_BuildValue("y#Ny#", slot->packet, (Py_ssize_t)message->msg_len, sender_of(slot),
        control ? CMSG_DATA(control) : NULL, (Py_ssize_t)(control ? control->cmsg_len - CMSG_LEN(0) : 0));
    int status = datagram ? PyList_Append(others, datagram) : -1;
    Py_XDECREF(datagram);
    return status;
}

static int receive_batch(int descriptor, int is_wildcard)
{
    for (int i = 0; i < BATCH; i++) {
        received[i].msg_hdr.msg_namelen = sizeof slots[i].sender;
        received[i].msg_hdr.msg_controllen = is_wildcard ? sizeof slots[i].control : 0;
    }
    return recvmmsg(descriptor, received, BATCH, MSG_DONTWAIT, NULL);
}

/* As send in net/datagrams.py: a failure may concern an earlier datagram, so the reply is tried again. */
static void send_batch(int descriptor, int count)
{
    for (int done = 0, tries = 0; done < count;) {
        int sent = sendmmsg(descriptor, replies + done, (unsigned)(count - done), MSG_DONTWAIT);
        if (sent <= 0 && errno != EAGAIN && ++tries < SEND_TRIES)
            continue;
        done += sent > 0 ? sent : 1; /* A reply that cannot be sent is dropped, and the client asks again. */
        tries = 0;
    }
}

static PyObject *serve(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    struct round round = {0};
    PyObject *listening;
    int is_wildcard;
    if (!PyArg_ParseTuple(arguments, "OpO!O!d", &listening, &is_wildcard, &table_type, &round.table,
            &PySet_Type, &round.clients, &round.now))
        return NULL;
    int descriptor = PyObject_AsFileDescriptor(listening);
    PyObject *others = descriptor < 0 ? NULL : PyList_New(0);
    if (!others)
        return NULL;

    int counts[STALE + 1] = {0};
    for (int batch = 0; batch < MAX_BATCHES; batch++) {
        int count = receive_batch(descriptor, is_wildcard), answered = 0;
        if (count < 0 && errno != EAGAIN)
            continue; /* The error concerns a datagram that was sent earlier. */
        if (count <= 0)
            break;
        prepare_batch(round.table, count);
        for (int i = 0; i < count; i++) {
            enum outcome outcome = answer(&round, &slots[i]);
            if (outcome == FAILED || (outcome == OTHER && hand_over(others, &slots[i], &received[i]) < 0)) {
                Py_DECREF(others);
                return NULL;
            }
            counts[outcome]++;
            if (outcome != OTHER) {
                struct msghdr *reply = &replies[answered++].msg_hdr;
                *reply = received[i].msg_hdr;
                reply_vectors[i] = (struct iovec){slots[i].reply, slots[i].reply_size};
                reply->msg_iov = &reply_vectors[i];
                reply_from_address_asked(reply);
            }
        }
        send_batch(descriptor, answered);
        if (counts[OTHER] && count < BATCH)
            break; /* The socket is empty, and Python has work to do. */
    }
    return Py_BuildValue("iiN", counts[FRESH], counts[STALE], others);
}

static PyMethodDef methods[] = {
    {"serve", serve, METH_VARARGS, "As dnscache.hits.loop.serve."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {
    .m_base = PyModuleDef_HEAD_INIT, .m_name = "_hits", .m_size = -1, .m_methods = methods,
};

PyMODINIT_FUNC PyInit__hits(void)
{
    for (int i = 0; i < BATCH; i++) {
        struct slot *slot = &slots[i];
        packet_vectors[i] = (struct iovec){slot->packet, sizeof slot->packet};
        received[i].msg_hdr = (struct msghdr){
            .msg_name = &slot->sender, .msg_iov = &packet_vectors[i], .msg_iovlen = 1, .msg_control = slot->control,
        };
    }
    PyObject *module = PyModule_Create(&definition);
    if (module && PyModule_AddType(module, &table_type) < 0)
        Py_CLEAR(module);
    return module;
}
