/* Preloaded, it makes UDP behave as before Linux 4.18: UDP_SEGMENT and UDP_GRO are unknown options,
 * and a send ignores control messages of their level. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <netinet/in.h>
#include <stddef.h>
#include <sys/socket.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

static int unknown(void) { return errno = ENOPROTOOPT, -1; }

int setsockopt(int fd, int level, int name, const void *value, socklen_t length) {
    return level == IPPROTO_UDP ? unknown() : REAL(setsockopt)(fd, level, name, value, length);
}

int getsockopt(int fd, int level, int name, void *value, socklen_t *length) {
    return level == IPPROTO_UDP ? unknown() : REAL(getsockopt)(fd, level, name, value, length);
}

int sendmmsg(int fd, struct mmsghdr *messages, unsigned count, int flags) {
    for (unsigned at = 0; at < count; at++)
        messages[at].msg_hdr.msg_control = NULL, messages[at].msg_hdr.msg_controllen = 0;
    return REAL(sendmmsg)(fd, messages, count, flags);
}
