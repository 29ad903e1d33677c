#include "inbox.h"

#include <stdbool.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <time.h>

#include "load_header.h"

enum { MAX_READY = 1024, PER_CALL = 4, MAX_CALLS = 16 }; /* for one socket: the reports of a 3 s stall */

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

void inbox_read(int epoll_fd, inbox_take take, void *context) {
    struct epoll_event ready[MAX_READY];
    int count = epoll_wait(epoll_fd, ready, MAX_READY, 0);
    for (int at = 0; at < count; at++)
        for (int calls = 1; read_socket(ready[at].data.fd, take, context) && calls < MAX_CALLS; calls++)
            continue;
}
