#include "reflector.h"

#include <netinet/in.h>
#include <sys/socket.h>

#include "pool.h"

enum { READS_PER_TURN = 32, CONTROL_BYTES = 256 };

union control {
    struct cmsghdr header;
    char bytes[CONTROL_BYTES];
};

struct probe_envelope {
    int64_t wall_ns;
    struct headers headers;
    bool to_many;
    size_t back_bytes;
    union control back; /* so that the reply leaves from the address asked for, and with its marks */
};

static void send_back(struct probe_envelope *envelope, int level, int type, const void *value, size_t size) {
    if (envelope->back_bytes + CMSG_SPACE(size) > CONTROL_BYTES)
        return;
    struct cmsghdr *item = (struct cmsghdr *)(envelope->back.bytes + envelope->back_bytes);
    item->cmsg_len = CMSG_LEN(size), item->cmsg_level = level;
    item->cmsg_type = type;
    memcpy(CMSG_DATA(item), value, size);
    envelope->back_bytes += CMSG_SPACE(size);
}

static bool is(const struct cmsghdr *item, int level, int type) {
    return item->cmsg_level == level && item->cmsg_type == type;
}

/* Packet info goes back without its interface, so that routing picks the way. */
static void read_item(struct probe_envelope *envelope, struct cmsghdr *item) {
    if (is(item, SOL_SOCKET, SCM_TIMESTAMPNS)) {
        struct timespec stamp;
        memcpy(&stamp, CMSG_DATA(item), sizeof stamp);
        envelope->wall_ns = stamp.tv_sec * NS_PER_S + stamp.tv_nsec;
    } else if (is(item, IPPROTO_IP, IP_TTL) || is(item, IPPROTO_IPV6, IPV6_HOPLIMIT)) {
        memcpy(&envelope->headers.hop_limit, CMSG_DATA(item), sizeof(int));
    } else if (is(item, IPPROTO_IP, IP_TOS)) {
        envelope->headers.arrived_class = *CMSG_DATA(item);
    } else if (is(item, IPPROTO_IPV6, IPV6_TCLASS)) {
        int marking;
        memcpy(&marking, CMSG_DATA(item), sizeof marking);
        envelope->headers.arrived_class = (uint8_t)marking;
    } else if (is(item, IPPROTO_IP, IP_PKTINFO)) {
        struct in_pktinfo info;
        memcpy(&info, CMSG_DATA(item), sizeof info);
        envelope->to_many = info.ipi_addr.s_addr != info.ipi_spec_dst.s_addr;
        info.ipi_ifindex = 0;
        memcpy(envelope->headers.destination, &info.ipi_addr, sizeof info.ipi_addr);
        send_back(envelope, IPPROTO_IP, IP_PKTINFO, &info, sizeof info);
    } else if (is(item, IPPROTO_IPV6, IPV6_PKTINFO)) {
        struct in6_pktinfo info;
        memcpy(&info, CMSG_DATA(item), sizeof info);
        envelope->to_many = IN6_IS_ADDR_MULTICAST(&info.ipi6_addr);
        info.ipi6_ifindex = 0;
        memcpy(envelope->headers.destination, &info.ipi6_addr, sizeof info.ipi6_addr);
        send_back(envelope, IPPROTO_IPV6, IPV6_PKTINFO, &info, sizeof info);
    }
}

union address {
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
};

static struct sender_address sender_of(const union address *from) {
    bool is_v4 = from->v4.sin_family == AF_INET;
    struct sender_address sender = {.host_bytes = is_v4 ? 4 : 16, .port = ntohs(from->v4.sin_port)};
    memcpy(sender.host, is_v4 ? (const void *)&from->v4.sin_addr : &from->v6.sin6_addr, sender.host_bytes);
    return sender;
}

/* Each reply is sent alone, straight after it is stamped. In a batch, the later ones would leave
 * after their departure time, and the sender would count that as the path's delay. */
static void answer(struct reflection *reflection, int fd, struct signer *signer, struct mmsghdr *probe,
                   struct reflector_turn *turn) {
    struct msghdr *message = &probe->msg_hdr;
    struct probe_envelope envelope = {.headers = {.hop_limit = 255, .signer = signer}};
    for (struct cmsghdr *item = CMSG_FIRSTHDR(message); item; item = CMSG_NXTHDR(message, item))
        read_item(&envelope, item);
    int64_t wall_ns = envelope.wall_ns ? envelope.wall_ns : clock_ns(CLOCK_REALTIME), now_ns = clock_ns(CLOCK_MONOTONIC);
    struct sender_address sender = sender_of(message->msg_name);
    uint8_t *packet = message->msg_iov->iov_base;
    message->msg_iov->iov_len = probe->msg_len;
    bool is_keyed = signer && probe->msg_len >= KEYED_BYTES && signer->verify(signer, packet, &sender, wall_ns, now_ns);
    enum verdict verdict = BAD_DESTINATION;
    if (!envelope.to_many)
        verdict = reflect(reflection, packet, &message->msg_iov->iov_len, is_keyed, &sender, &envelope.headers,
                          wall_ns, now_ns);
    turn->counts[verdict]++, turn->latest[verdict] = sender;
    if (verdict != ANSWER)
        return;
    int marking = envelope.headers.reply_class;
    if (marking && sender.host_bytes == 4)
        send_back(&envelope, IPPROTO_IP, IP_TOS, &marking, sizeof marking);
    else if (marking)
        send_back(&envelope, IPPROTO_IPV6, IPV6_TCLASS, &marking, sizeof marking);
    struct msghdr reply = *message;
    reply.msg_control = &envelope.back, reply.msg_controllen = envelope.back_bytes;
    put_ntp(packet + (is_keyed ? AT_KEYED_DEPARTURE : AT_DEPARTURE), clock_ns(CLOCK_REALTIME));
    if (!is_keyed || signer->sign(signer, packet))
        (void)sendmsg(fd, &reply, MSG_DONTWAIT); /* a failure is as if it were lost on the way */
}

void reflector_serve(struct reflection *reflection, int fd, struct signer *signer, struct reflector_turn *turn) {
    *turn = (struct reflector_turn){0};
    for (int reads = 0, got = PROBES_PER_READ; reads < READS_PER_TURN && got == PROBES_PER_READ; reads++) {
        struct { union address from; _Alignas(struct cmsghdr) char control[CONTROL_BYTES]; struct iovec vector; } parts[PROBES_PER_READ];
        struct mmsghdr probes[PROBES_PER_READ];
        for (int at = 0; at < PROBES_PER_READ; at++) {
            parts[at].vector = (struct iovec){reflection->probes[at], MAX_PROBE_BYTES};
            probes[at].msg_hdr = (struct msghdr){.msg_name = &parts[at].from, .msg_namelen = sizeof parts[at].from,
                                                 .msg_iov = &parts[at].vector, .msg_iovlen = 1,
                                                 .msg_control = parts[at].control, .msg_controllen = CONTROL_BYTES};
        }
        got = recvmmsg(fd, probes, PROBES_PER_READ, MSG_DONTWAIT, NULL);
        for (int at = 0; at < got; at++)
            answer(reflection, fd, signer, &probes[at], turn);
    }
}
