#include "inbox.h"

#include <sys/epoll.h>
#include <sys/socket.h>
#include <time.h>

#include "load_header.h"

enum { MAX_READY = 1024, PER_SOCKET = 4 };

static void read_socket(int fd, inbox_take take, void *context) {
    uint8_t datagrams[PER_SOCKET][SMALL_BYTES];
    /* The kernel puts the timestamp first, and leaves out what does not fit. */
    _Alignas(struct cmsghdr) char controls[PER_SOCKET][CMSG_SPACE(sizeof(struct timespec))];
    struct iovec vectors[PER_SOCKET];
    struct mmsghdr messages[PER_SOCKET];
    for (int at = 0; at < PER_SOCKET; at++) {
        vectors[at] = (struct iovec){datagrams[at], SMALL_BYTES};
        messages[at].msg_hdr = (struct msghdr){.msg_iov = &vectors[at], .msg_iovlen = 1,
                                               .msg_control = controls[at], .msg_controllen = sizeof controls[at]};
    }
    int got = recvmmsg(fd, messages, PER_SOCKET, MSG_DONTWAIT, NULL);
    for (int at = 0; at < got; at++) {
        struct cmsghdr *item = CMSG_FIRSTHDR(&messages[at].msg_hdr);
        struct timespec stamp = {0};
        if (item && item->cmsg_level == SOL_SOCKET && item->cmsg_type == SCM_TIMESTAMPNS)
            memcpy(&stamp, CMSG_DATA(item), sizeof stamp);
        take(context, fd, datagrams[at], messages[at].msg_len, stamp.tv_sec * NS_PER_S + stamp.tv_nsec);
    }
}

void inbox_read(int epoll_fd, inbox_take take, void *context) {
    struct epoll_event ready[MAX_READY];
    int count = epoll_wait(epoll_fd, ready, MAX_READY, 0);
    for (int at = 0; at < count; at++)
        read_socket(ready[at].data.fd, take, context);
}
