/* Loaded with LD_PRELOAD, this breaks one chosen call on the files in one folder, in Python and LevelDB alike. */
#define _GNU_SOURCE
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

enum { ANY = 1, NEEDS_ROOM = 2, NEEDS_DESCRIPTOR = 4 };
enum { DEATH = -1, EXIT_CODE = 77 };

static char root[4096];
static atomic_int kinds, countdown, fault, is_lasting, has_struck;

/* Let `skip` calls of these kinds pass, and break the next. A lasting fault breaks all later ones too. */
void faults_arm(const char *folder, int of_kinds, int skip, int error, int lasting) {
    snprintf(root, sizeof root, "%s", folder);
    countdown = skip, fault = error, is_lasting = lasting, has_struck = 0, kinds = of_kinds;
}

int faults_disarm(void) {
    kinds = 0;
    return has_struck;
}

/* The path may be relative to the descriptor, or NULL. */
static int is_chosen(int kind, int descriptor, const char *path) {
    char link[40], target[4096] = "";
    if (!(kinds & (kind | ANY))) return 0;
    if (!path || path[0] != '/') {
        snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
        if (readlink(link, target, sizeof target - 1) < 0) return 0;
        path = target;
    }
    if (strncmp(path, root, strlen(root)) != 0) return 0;
    int left = countdown--;
    return left == 0 || (left < 0 && is_lasting);
}

static int strike(void) {
    if (fault == DEATH) _exit(EXIT_CODE);
    has_struck = 1, errno = fault;
    return -1;
}

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))
#define WRAP(type, name, parameters, arguments, kind, descriptor, path, failure) \
    type name parameters { return is_chosen(kind, descriptor, path) ? (strike(), failure) : REAL(name) arguments; }
#define WRAP_OPEN(name, descriptor, parameters, ...)                                          \
    int name parameters {                                                                     \
        va_list rest;                                                                         \
        va_start(rest, flags);                                                                \
        mode_t mode = va_arg(rest, mode_t);                                                   \
        va_end(rest);                                                                         \
        int kind = NEEDS_DESCRIPTOR | (flags & O_CREAT && access(p, F_OK) ? NEEDS_ROOM : 0);  \
        return is_chosen(kind, descriptor, p) ? strike() : REAL(name)(__VA_ARGS__, mode);     \
    }

WRAP_OPEN(open, -1, (const char *p, int flags, ...), p, flags)
WRAP_OPEN(open64, -1, (const char *p, int flags, ...), p, flags)
WRAP_OPEN(openat64, d, (int d, const char *p, int flags, ...), d, p, flags)
WRAP(FILE *, fopen, (const char *p, const char *m), (p, m), NEEDS_DESCRIPTOR | NEEDS_ROOM, -1, p, NULL)
WRAP(DIR *, opendir, (const char *p), (p), NEEDS_DESCRIPTOR, -1, p, NULL)
WRAP(int, mkdir, (const char *p, mode_t m), (p, m), NEEDS_ROOM, -1, p, -1)
WRAP(int, link, (const char *p, const char *q), (p, q), NEEDS_ROOM, -1, p, -1)
WRAP(int, posix_fallocate64, (int d, off64_t o, off64_t n), (d, o, n), NEEDS_ROOM, d, NULL, fault)
WRAP(int, fsync, (int d), (d), 0, d, NULL, -1)
WRAP(int, fdatasync, (int d), (d), 0, d, NULL, -1)
WRAP(int, rename, (const char *p, const char *q), (p, q), 0, -1, p, -1)
WRAP(int, unlink, (const char *p), (p), 0, -1, p, -1)
WRAP(int, unlinkat, (int d, const char *p, int f), (d, p, f), 0, d, p, -1)
WRAP(int, rmdir, (const char *p), (p), 0, -1, p, -1)
WRAP(ssize_t, read, (int d, void *b, size_t n), (d, b, n), 0, d, NULL, -1)
WRAP(void *, mmap, (void *a, size_t n, int p, int f, int d, off_t o), (a, n, p, f, d, o), 0, d, NULL, MAP_FAILED)

/* A write that fails is torn: its first half reaches the file. */
ssize_t write(int descriptor, const void *data, size_t size) {
    if (!is_chosen(NEEDS_ROOM, descriptor, NULL)) return REAL(write)(descriptor, data, size);
    if (!has_struck) REAL(write)(descriptor, data, size / 2);
    return strike();
}
