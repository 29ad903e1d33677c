/* The pacer through changes of rate, stalls and refused sends, against what the rates allow. */
#include "scenario.h"

enum { HEADER_BYTES = 28 };

static struct pacer pacer;
static struct {
    struct stream streams[MAX_STREAMS];
    int count;
    double earned[MAX_STREAMS];   /* datagrams that the rate has allowed, less those sent */
    double catch_up[MAX_STREAMS]; /* the same at twice the rate, never saved up beyond a burst */
    int64_t started_ns, next_slot, unread_bytes;
    bool skipped_slots;
} books;

static double burst_datagrams(int lane) {
    return 1 + books.streams[lane].datagrams_per_s / 1000;
}

static void pass(int64_t span_ns) {
    monotonic_now_ns += span_ns;
    for (int lane = 0; lane < books.count; lane++) {
        double datagrams = books.streams[lane].datagrams_per_s * (double)span_ns / 1e9;
        books.earned[lane] += datagrams;
        books.catch_up[lane] += 2 * datagrams;
        if (books.catch_up[lane] > 2 * burst_datagrams(lane))
            books.catch_up[lane] = 2 * burst_datagrams(lane);
    }
}

static void set_streams(void) {
    bool restart = take(1) & 1;
    int count = take_streams(books.streams);
    pacer_set(&pacer, books.streams, count, restart, monotonic_now_ns);
    for (int lane = 0; lane < count; lane++) {
        if (restart || lane >= books.count)
            books.earned[lane] = restart && lane == 0;
        books.catch_up[lane] = 2 * burst_datagrams(lane);
    }
    books.count = count;
}

/* Returns whether anything was due. */
static bool send_due(bool refusing) {
    bool any = false;
    for (int lane = 0; lane < MAX_STREAMS; lane++) {
        int due = pacer_due(&pacer, lane, monotonic_now_ns);
        if (!due)
            continue;
        any = true;
        REQUIRE(lane < books.count && due > 0 && due <= MAX_BATCH && due <= burst_datagrams(lane));
        REQUIRE(due <= books.earned[lane] * (1 + 1e-9) + 1e-3);
        REQUIRE(due <= books.catch_up[lane] + 1e-3);
        int sent = refusing ? (int)(take(1) % due) : due, size = books.streams[lane].payload_bytes;
        pacer_spend(&pacer, lane, sent, size, monotonic_now_ns);
        books.earned[lane] -= sent;
        /* The pacer rounds each pause down to a whole nanosecond. */
        books.catch_up[lane] -= sent - 2e-9 * books.streams[lane].datagrams_per_s;
        books.unread_bytes += sent * (size + HEADER_BYTES);
    }
    return any;
}

/* A wake-up with nothing due is a spin, and one long after something was due is a late packet. */
static void sleep_as_told(void) {
    int64_t wait_ns = pacer_next_ns(&pacer) - monotonic_now_ns;
    int64_t leeway_ns = 2 * NS_PER_MS + NS_PER_US; /* the grid of slow streams */
    if (wait_ns > leeway_ns) {
        pass(wait_ns - leeway_ns);
        REQUIRE(!send_due(false));
        wait_ns = leeway_ns;
    }
    pass(max64(0, wait_ns));
    /* Credit that falls short by a rounding error costs one more turn. */
    if (!send_due(false)) {
        pass(NS_PER_US);
        REQUIRE(send_due(false));
    }
}

static void read_slots(void) {
    struct slot slots[KEPT_SLOTS];
    int64_t first = books.next_slot;
    int count = pacer_read(&pacer, &first, slots);
    REQUIRE(first >= books.next_slot);
    REQUIRE((first + count) * 50 * NS_PER_MS <= monotonic_now_ns - books.started_ns);
    books.skipped_slots |= first > books.next_slot;
    books.next_slot = first + count;
    for (int at = 0; at < count; at++) {
        REQUIRE(slots[at].sent_bytes >= 0 && slots[at].missed_bytes >= 0);
        books.unread_bytes -= slots[at].sent_bytes;
    }
}

void play_pacer(void) {
    memset(&books, 0, sizeof books);
    pacer_init(&pacer, HEADER_BYTES, books.started_ns = monotonic_now_ns);
    while (has_input() && monotonic_now_ns - books.started_ns < 600 * NS_PER_S) {
        int64_t step = take(1) % 8;
        if (step == 0)
            set_streams();
        else if (step == 1)
            pass(take_span_ns());
        else if (step == 2)
            read_slots();
        else if (step <= 4)
            send_due(step == 4);
        else if (books.count)
            sleep_as_told();
        else
            REQUIRE(pacer_next_ns(&pacer) == WHEN_POKED);
    }
    pass(50 * NS_PER_MS);
    pacer_set(&pacer, NULL, 0, false, monotonic_now_ns);
    read_slots();
    REQUIRE(books.skipped_slots ? books.unread_bytes >= 0 : books.unread_bytes == 0);
}
