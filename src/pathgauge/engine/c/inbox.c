#include "inbox.h"

#include <poll.h>
#include <stdbool.h>
#include <sys/socket.h>
#include <time.h>

#include "load_header.h"

enum { PER_POLL = 256 };
enum { PER_CALL = 4, MAX_CALLS = 16 }; /* for one socket: the reports of a 3 s stall */

/* Returns whether more may be waiting. */
static bool read_socket(int fd, inbox_take take, void *context) {
    uint8_t datagrams[PER_CALL][SMALL_BYTES];
    /* The kernel puts the timestamp first, and leaves out what does not fit. */
    _Alignas(struct cmsghdr) char controls[PER_CALL][CMSG_SPACE(sizeof(struct timespec))];
    struct iovec vectors[PER_CALL];
    struct mmsghdr messages[PER_CALL];
    for (int at = 0; at < PER_CALL; at++) {
        vectors[at] = (struct iovec){datagrams[at], SMALL_BYTES};
        messages[at].msg_hdr = (struct msghdr){.msg_iov = &vectors[at], .msg_iovlen = 1,
                                               .msg_control = controls[at], .msg_controllen = sizeof controls[at]};
    }
    int got = recvmmsg(fd, messages, PER_CALL, MSG_DONTWAIT, NULL);
    for (int at = 0; at < got; at++) {
        struct cmsghdr *item = CMSG_FIRSTHDR(&messages[at].msg_hdr);
        struct timespec stamp = {0};
        if (item && item->cmsg_level == SOL_SOCKET && item->cmsg_type == SCM_TIMESTAMPNS)
            memcpy(&stamp, CMSG_DATA(item), sizeof stamp);
        take(context, fd, datagrams[at], messages[at].msg_len, stamp.tv_sec * NS_PER_S + stamp.tv_nsec);
    }
    return got == PER_CALL;
}

/* Not epoll: the kernel would call that for each packet that leaves one of these sockets. */
void inbox_read(const int *fds, int count, inbox_take take, void *context) {
    struct pollfd polled[PER_POLL];
    for (; count > 0; fds += PER_POLL, count -= PER_POLL) {
        int used = (int)min64(count, PER_POLL);
        for (int at = 0; at < used; at++)
            polled[at] = (struct pollfd){.fd = fds[at], .events = POLLIN};
        bool has_failed = poll(polled, (nfds_t)used, 0) < 0;
        for (int at = 0; at < used; at++)
            if (polled[at].revents || has_failed)
                for (int calls = 1; read_socket(fds[at], take, context) && calls < MAX_CALLS; calls++)
                    continue;
    }
}
