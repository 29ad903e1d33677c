/* For ThreadSanitizer: threads open, steer, read and close flows on loopback, all at once.
 * Usage: races SECONDS */
#include <fcntl.h>
#include <linux/sock_diag.h>
#include <stdatomic.h>
#include <sys/socket.h>
#include <unistd.h>

#include "receiver.h"
#include "require.h"
#include "sender.h"

enum { OWNERS = 4, HEADER_BYTES = 28, MAX_STEERINGS = 12 };

struct pair {
    struct sender sender;
    struct receiver receiver;
    struct scratch *onlooker_scratch;
    atomic_bool closing;
};

static int64_t until_ns;
static atomic_long pairs_done, datagrams_done;

static void nap_us(int micros) { nanosleep(&(struct timespec){0, micros * NS_PER_US}, NULL); }

static void open_sockets(int fds[2]) {
    struct sockaddr_in addresses[2];
    for (int at = 0; at < 2; at++) {
        struct sockaddr *address = (struct sockaddr *)&addresses[at];
        addresses[at] = (struct sockaddr_in){.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
        REQUIRE((fds[at] = socket(AF_INET, SOCK_DGRAM, 0)) >= 0);
        REQUIRE(!bind(fds[at], address, sizeof *addresses));
        REQUIRE(!getsockname(fds[at], address, &(socklen_t){sizeof *addresses}));
    }
    for (int at = 0; at < 2; at++)
        REQUIRE(!connect(fds[at], (struct sockaddr *)&addresses[!at], sizeof *addresses));
    REQUIRE(!setsockopt(fds[1], SOL_SOCKET, SO_TIMESTAMPNS, &(int){1}, sizeof(int)));
}

/* The kernel's own count, since a busy host may let the socket overflow. */
static uint32_t socket_drops(int fd) {
    uint32_t memory[SK_MEMINFO_VARS];
    REQUIRE(!getsockopt(fd, SOL_SOCKET, SO_MEMINFO, memory, &(socklen_t){sizeof memory}));
    return memory[SK_MEMINFO_DROPS];
}

/* Two readers on one socket would show as reordering. */
static int64_t count_received(struct pair *pair, struct scratch *scratch) {
    struct tally_reading reading;
    receiver_read(&pair->receiver, scratch, 0, &reading);
    REQUIRE(!reading.trial.reordered && !reading.trial.duplicates && !reading.totals.strays);
    return reading.totals.datagrams;
}

static int64_t count_sent(struct pair *pair) {
    struct sender_reading reading;
    sender_read(&pair->sender, 0, &reading);
    return reading.totals.datagrams;
}

static void *look_on(void *argument) {
    struct pair *pair = argument;
    while (!atomic_load(&pair->closing)) {
        count_received(pair, pair->onlooker_scratch);
        count_sent(pair);
        nap_us(700);
    }
    return NULL;
}

static void steer(struct pair *pair, int stream_count, unsigned *seed) {
    struct steering steering = {.stream_count = stream_count, .until_ns = INT64_MAX};
    int most_per_s = rand_r(seed) & 1 ? 150 : 2500; /* so that flows also move while they send */
    for (int at = 0; at < stream_count; at++)
        steering.streams[at] = (struct stream){32 + rand_r(seed) % 200, 100 + rand_r(seed) % most_per_s};
    sender_steer(&pair->sender, &steering);
}

/* A lost wake-up would leave the sender asleep for good. */
static void await_sending(struct pair *pair) {
    int64_t before = count_sent(pair), give_up_ns = clock_ns(CLOCK_MONOTONIC) + 30 * NS_PER_S;
    for (; count_sent(pair) == before; nap_us(300))
        REQUIRE(clock_ns(CLOCK_MONOTONIC) < give_up_ns);
}

static void check_all_arrived(struct pair *pair, struct scratch *scratch) {
    int64_t sent = count_sent(pair), give_up_ns = clock_ns(CLOCK_MONOTONIC) + 30 * NS_PER_S;
    for (; count_received(pair, scratch) != sent && !socket_drops(pair->receiver.flow.fd); nap_us(300))
        REQUIRE(clock_ns(CLOCK_MONOTONIC) < give_up_ns);
    atomic_fetch_add(&datagrams_done, sent);
}

static void run_pair(struct scratch scratches[2], unsigned *seed) {
    int fds[2];
    open_sockets(fds);
    /* On the heap, so that a worker that touches a removed flow is a use after free. */
    struct pair *pair = calloc(1, sizeof *pair);
    REQUIRE(pair);
    pair->onlooker_scratch = &scratches[1];
    int64_t offset_ns = clock_ns(CLOCK_REALTIME) - clock_ns(CLOCK_MONOTONIC);
    sender_init(&pair->sender, fds[0],
                &(struct sender_config){HEADER_BYTES, offset_ns, 1, true, rand_r(seed) & 1});
    receiver_init(&pair->receiver, fds[1], &(struct tally_config){5 * NS_PER_MS, offset_ns, 1, true});
    REQUIRE(!pool_add(&pair->receiver.flow) && !pool_add(&pair->sender.flow));
    pthread_t onlooker;
    REQUIRE(!pthread_create(&onlooker, NULL, look_on, pair));
    for (int left = rand_r(seed) % MAX_STEERINGS; left; left--) {
        int stream_count = rand_r(seed) % (MAX_STREAMS + 1);
        steer(pair, stream_count, seed);
        if (stream_count)
            await_sending(pair);
        count_received(pair, scratches);
        nap_us(rand_r(seed) % 2000);
    }
    pool_remove(&pair->sender.flow);
    pool_remove(&pair->receiver.flow);
    atomic_store(&pair->closing, true);
    pthread_join(onlooker, NULL);
    check_all_arrived(pair, scratches);
    free(pair);
    close(fds[0]), close(fds[1]);
    atomic_fetch_add(&pairs_done, 1);
}

static void *own_pairs(void *argument) {
    unsigned seed = (unsigned)clock_ns(CLOCK_MONOTONIC);
    struct scratch *scratches = calloc(2, sizeof *scratches);
    REQUIRE(scratches);
    while (clock_ns(CLOCK_MONOTONIC) < until_ns) {
        run_pair(scratches, &seed);
        nap_us(rand_r(&seed) % 30000); /* so that workers often lose their last flow, and end */
    }
    free(scratches);
    return NULL;
}

static int count_descriptors(void) {
    int count = 0;
    for (int fd = 0; fd < 1024; fd++)
        count += fcntl(fd, F_GETFD) >= 0;
    return count;
}

int main(int count, char **arguments) {
    REQUIRE(count == 2 && atoi(arguments[1]) > 0);
    unsigned seconds = (unsigned)atoi(arguments[1]);
    alarm(seconds + 60); /* a deadlock must fail, not hang */
    until_ns = clock_ns(CLOCK_MONOTONIC) + seconds * NS_PER_S;
    int descriptors = count_descriptors();
    pthread_t owners[OWNERS];
    for (int at = 0; at < OWNERS; at++)
        REQUIRE(!pthread_create(&owners[at], NULL, own_pairs, NULL));
    for (int at = 0; at < OWNERS; at++)
        pthread_join(owners[at], NULL);
    REQUIRE(count_descriptors() == descriptors); /* each worker holds one until it ends */
    printf("%ld pairs of flows, %ld datagrams\n", atomic_load(&pairs_done), atomic_load(&datagrams_done));
    return 0;
}
