/* Preloaded, it shifts a process's wall clock and the kernel's stamps by the seconds in the file
 * $CLOCK_ERROR_FILE. The monotonic clocks stay as they are, as on a host whose clock is wrong. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <time.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

static const volatile int64_t *error_s;

__attribute__((constructor)) static void map_file(void) {
    int file = open(getenv("CLOCK_ERROR_FILE"), O_RDONLY | O_CLOEXEC);
    error_s = mmap(NULL, sizeof *error_s, PROT_READ, MAP_SHARED, file, 0);
}

int clock_gettime(clockid_t clock, struct timespec *now) {
    static __typeof__(&clock_gettime) real;
    int code = (real ? real : (real = REAL(clock_gettime)))(clock, now);
    if (clock == CLOCK_REALTIME && error_s)
        now->tv_sec += *error_s;
    return code;
}

static void shift_stamps(struct msghdr *message) {
    for (struct cmsghdr *each = CMSG_FIRSTHDR(message); each; each = CMSG_NXTHDR(message, each))
        if (each->cmsg_level == SOL_SOCKET &&
            (each->cmsg_type == SO_TIMESTAMPNS || each->cmsg_type == SO_TIMESTAMPING))
            ((struct timespec *)CMSG_DATA(each))->tv_sec += *error_s;
}

ssize_t recvmsg(int sock, struct msghdr *message, int flags) {
    ssize_t size = REAL(recvmsg)(sock, message, flags);
    if (size >= 0)
        shift_stamps(message);
    return size;
}

int recvmmsg(int sock, struct mmsghdr *messages, unsigned most, int flags, struct timespec *wait) {
    int count = REAL(recvmmsg)(sock, messages, most, flags, wait);
    for (int at = 0; at < count; at++)
        shift_stamps(&messages[at].msg_hdr);
    return count;
}
