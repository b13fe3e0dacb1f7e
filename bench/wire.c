/* The two ends of the benchmarks that must cost less than the servers between them.
 *
 *   wire echo PORT TTL                    answer every query with one address, looking nothing up;
 *                                         a name whose first label is "dead" gets no answer
 *   wire flood PORT FILE SECONDS FIRST    keep WINDOW queries in flight, looping over FILE from FIRST
 *   wire once PORT FILE SECONDS FIRST     the same, but send no query twice
 *   wire pace PORT FILE SECONDS RATE      send RATE queries a second, and print each latency
 *
 * FILE holds a two-byte size, and then queries of that size.
 */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <netinet/udp.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>

enum { BATCH = 64, WINDOW = 192, SIZE = 512, HEADER = 12 };

static unsigned char packets[BATCH][SIZE], *queries;
static struct sockaddr_in peers[BATCH];
static struct iovec vectors[BATCH];
static struct mmsghdr messages[BATCH];
static long query_size, query_count;

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static int receive(int fd, int flags)
{
    for (int i = 0; i < BATCH; i++) {
        vectors[i] = (struct iovec){packets[i], SIZE - 16};
        messages[i].msg_hdr = (struct msghdr){
            .msg_name = &peers[i], .msg_namelen = sizeof peers[i], .msg_iov = &vectors[i], .msg_iovlen = 1};
    }
    int count = recvmmsg(fd, messages, BATCH, flags, NULL);
    return count < 0 ? 0 : count;
}

static int has_address(const unsigned char *reply)
{
    return (reply[3] & 15) == 0 && reply[7] > 0;
}

static void echo(int fd, unsigned ttl)
{
    unsigned char answer[] = {0xc0, 12, 0, 1, 0, 1, ttl >> 24, ttl >> 16, ttl >> 8, ttl, 0, 4, 198, 51, 100, 1};
    for (;;) {
        int count = receive(fd, MSG_WAITFORONE), answered = 0;
        for (int i = 0; i < count; i++) {
            unsigned char *packet = packets[i];
            if (!memcmp(packet + HEADER, "\4dead", 5))
                continue;
            size_t end = HEADER + strnlen((char *)packet + HEADER, 255) + 5;
            memcpy(packet + 2, "\x81\x80\0\1\0\1\0\0\0\0", 10);
            memcpy(packet + end, answer, sizeof answer);
            vectors[i].iov_len = end + sizeof answer;
            messages[answered++] = messages[i];
        }
        sendmmsg(fd, messages, answered, 0);
    }
}

/* One send carries a whole batch (UDP_SEGMENT), or this client would be slower than the servers. */
static void flood(int fd, double seconds, long next, int is_once)
{
    int segment = query_size;
    setsockopt(fd, SOL_UDP, UDP_SEGMENT, &segment, sizeof segment);
    long in_flight = 0, answered = 0, failed = 0;
    double start = now(), last_reply = start;
    while (now() < start + seconds && (in_flight || next < query_count)) {
        long batch = query_count - next < BATCH / 2 ? query_count - next : BATCH / 2;
        if (batch && in_flight + batch <= WINDOW) {
            send(fd, queries + next * query_size, batch * query_size, 0);
            in_flight += batch;
            next = is_once ? next + batch : (next + batch) % query_count;
            continue;
        }
        int count = receive(fd, MSG_DONTWAIT);
        for (int i = 0; i < count; i++)
            has_address(packets[i]) ? answered++ : failed++;
        in_flight = in_flight > count ? in_flight - count : 0;
        if (count) {
            last_reply = now();
        } else if (now() > last_reply + (is_once ? 5 : 0.2)) {
            failed += in_flight;
            in_flight = 0;
            last_reply = now();
        } else if (is_once) { /* The upstream shares this core. */
            poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, 1);
        }
    }
    printf("%ld %ld %f %ld\n", answered, failed, now() - start, next);
}

/* Sends on time whether or not replies come, so a stall counts against every query that it delays. */
static void pace(int fd, double seconds, double rate)
{
    static double sent_at[65536];
    long sent = 0, answered = 0;
    double start = now();
    while (now() < start + seconds || (answered < sent && now() < start + seconds + 1)) {
        double wait = start + sent / rate - now();
        if (wait <= 0 && now() < start + seconds) {
            unsigned char *query = queries + sent % query_count * query_size;
            query[0] = sent >> 8, query[1] = sent;
            sent_at[sent++ % 65536] = now();
            send(fd, query, query_size, 0);
            continue;
        }
        struct timespec timeout = {0, wait > 0 && wait < 1 ? wait * 1e9 : 1e6};
        ppoll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, &timeout, NULL);
        for (int i = 0, count = receive(fd, MSG_DONTWAIT); i < count; i++, answered++)
            printf("%f\n", has_address(packets[i]) ? now() - sent_at[packets[i][0] << 8 | packets[i][1]] : 1e9);
    }
    for (; answered < sent; answered++)
        puts("inf");
}

static void load(const char *path)
{
    FILE *file = fopen(path, "rb");
    if (!file)
        perror(path), exit(1);
    fseek(file, 0, SEEK_END);
    long size = ftell(file) - 2;
    rewind(file);
    query_size = fgetc(file) << 8;
    query_size |= fgetc(file);
    queries = malloc(size);
    query_count = fread(queries, query_size, size / query_size, file);
}

int main(int count, char **words)
{
    if (count != 4 && count != 6)
        return 2;
    struct sockaddr_in address = {
        .sin_family = AF_INET, .sin_port = htons(atoi(words[2])), .sin_addr = {htonl(INADDR_LOOPBACK)}};
    int fd = socket(AF_INET, SOCK_DGRAM, 0), buffer = 4 << 20;
    setsockopt(fd, SOL_SOCKET, SO_RCVBUF, &buffer, sizeof buffer);
    if ((count == 4 ? bind : connect)(fd, (struct sockaddr *)&address, sizeof address))
        return perror("wire"), 1;
    if (count == 4)
        echo(fd, atoi(words[3]));
    load(words[3]);
    if (!strcmp(words[1], "pace"))
        pace(fd, atof(words[4]), atof(words[5]));
    else
        flood(fd, atof(words[4]), atol(words[5]), !strcmp(words[1], "once"));
    return 0;
}
