/* A datagram is queued and the wall clock steps, both just after a read has found the socket empty.
 * Prints that datagram's arrival less its true one, in nanoseconds. Usage: PROGRAM STEP_MS */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>

#include "receiver.h"

static int64_t now_ns = 10000 * NS_PER_S, offset_ns = 1800000000 * NS_PER_S, step_ns, stamp_ns;

int clock_gettime(clockid_t clock, struct timespec *now) {
    int64_t read_ns = now_ns + (clock == CLOCK_REALTIME ? offset_ns : 0);
    *now = (struct timespec){read_ns / NS_PER_S, read_ns % NS_PER_S};
    return 0;
}

int recvmmsg(int fd, struct mmsghdr *messages, unsigned wanted, int flags, struct timespec *wait) {
    if (!stamp_ns) {
        stamp_ns = now_ns + offset_ns, offset_ns += step_ns;
        errno = EAGAIN;
        return -1;
    }
    uint8_t *header = memset(messages->msg_hdr.msg_iov->iov_base, 0, LOAD_HEADER_BYTES);
    put16(header + AT_PDU_ID, LOAD_PDU_ID);
    put16(header + AT_LENGTH, (uint16_t)(messages->msg_len = LOAD_HEADER_BYTES));
    struct timespec stamp = {stamp_ns / NS_PER_S, stamp_ns % NS_PER_S};
    struct cmsghdr *item = CMSG_FIRSTHDR(&messages->msg_hdr);
    item->cmsg_level = SOL_SOCKET, item->cmsg_type = SCM_TIMESTAMPNS;
    item->cmsg_len = messages->msg_hdr.msg_controllen = CMSG_LEN(sizeof stamp);
    memcpy(CMSG_DATA(item), &stamp, sizeof stamp);
    return 1;
}

int main(int count, char **arguments) {
    static struct receiver receiver;
    static struct scratch scratch;
    step_ns = atoi(arguments[1]) * NS_PER_MS;
    int64_t true_ns = now_ns;
    receiver_init(&receiver, -1, &(struct tally_config){.interval_ns = NS_PER_S});
    receiver.flow.serve(&receiver.flow, &scratch);
    now_ns += NS_PER_MS;
    receiver.flow.serve(&receiver.flow, &scratch);
    printf("%lld\n", (long long)(receiver.tally.totals.first_arrival_ns - true_ns));
    return 0;
}
