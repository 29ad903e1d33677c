/* The tally against a ledger that keeps every datagram, with no window and no ring. */
#include "scenario.h"
#include "tally.h"

enum { MAX_ENTRIES = 512 };

struct entry {
    int64_t sequence, payload_bytes;
    int64_t index; /* the sub-interval of its arrival; -1 for none */
    int64_t gap, gap_index; /* the numbers skipped just before it and still missing */
    bool duplicate, late;
};

static struct tally tally;
static struct {
    struct entry entries[MAX_ENTRIES];
    int count, read_count;
    int64_t next_sequence, far_sequence, origin_ns, open_index, strays, drops;
    bool stopped;
} ledger;

static bool believes(int64_t sequence) {
    int64_t ahead = sequence - ledger.next_sequence, past_far = sequence - ledger.far_sequence;
    if (ahead < SEQUENCE_WINDOW)
        return ahead >= -SEQUENCE_WINDOW && sequence >= tally.config.first_sequence;
    bool confirmed = ledger.far_sequence >= 0 && past_far > 0 && past_far < SEQUENCE_WINDOW;
    ledger.far_sequence = confirmed ? -1 : sequence;
    return confirmed;
}

static void enter(int64_t sequence, int64_t length, int64_t arrival_ns, bool stop) {
    if (ledger.origin_ns < 0)
        ledger.origin_ns = arrival_ns;
    int64_t since_ns = arrival_ns - ledger.origin_ns;
    struct entry entry = {.sequence = sequence,
                          .payload_bytes = length,
                          .index = since_ns > 0 ? (since_ns - 1) / tally.config.interval_ns : -1,
                          .late = sequence < ledger.next_sequence};
    entry.gap_index = ledger.open_index = max64(ledger.open_index, entry.index);
    if ((ledger.stopped = stop))
        return;
    struct entry *gap_owner = NULL;
    for (struct entry *old = ledger.entries; old < ledger.entries + ledger.count; old++) {
        entry.duplicate |= old->sequence == sequence;
        if (!gap_owner && old->sequence > sequence)
            gap_owner = old;
    }
    if (!entry.late)
        entry.gap = sequence - ledger.next_sequence, ledger.next_sequence = sequence + 1;
    else if (!entry.duplicate)
        gap_owner->gap--;
    ledger.entries[ledger.count++] = entry;
}

static void put_wild_time(uint8_t *at, int64_t wall_ns) {
    int64_t manner = take(1) % 4;
    if (manner == 3)
        put32(at, (uint32_t)take(4)), put32(at + 4, (uint32_t)take(4));
    else
        put_time_ns(at, max64(0, wall_ns + (manner ? (2 * manner - 3) * take_span_ns() : 0)));
}

static void arrive(void) {
    enum { SHORT = 1, WRONG_ID, WRONG_LENGTH, WRONG_CHECKSUM, STOP, CHECKSUM };
    int64_t quirk = take(1) % 16, length = quirk == SHORT ? take(1) % 32 : 32 + take(1) * 255;
    int64_t jump = PICK(0, 0, 0, SEQUENCE_WINDOW, -SEQUENCE_WINDOW, 30000, 1 << 30, INT32_MAX);
    int64_t ahead = (int32_t)(uint32_t)(jump + (int8_t)take(1));
    int64_t sequence = ledger.next_sequence + ahead;
    int64_t direction = PICK(1, 1, 1, -1);
    int64_t arrival_ns = monotonic_now_ns = max64(0, monotonic_now_ns + direction * take_span_ns());

    uint8_t header[LOAD_HEADER_BYTES] = {0};
    put16(header + AT_PDU_ID, LOAD_PDU_ID ^ (quirk == WRONG_ID));
    header[AT_ACTION] = quirk == STOP ? ACTION_STOP2 : 0;
    put32(header + AT_SEQUENCE, (uint32_t)sequence);
    put16(header + AT_LENGTH, (uint16_t)(length + (quirk == WRONG_LENGTH)));
    put_wild_time(header + AT_SEND_TIME, arrival_ns + wall_offset_now_ns);
    put_wild_time(header + AT_ECHO_TIME, arrival_ns + wall_offset_now_ns);
    put16(header + AT_ECHO_HELD_MS, (uint16_t)PICK(0, 5, UINT16_MAX));
    if (quirk == CHECKSUM || quirk == WRONG_CHECKSUM)
        put16(header + AT_CHECKSUM, header_checksum(header));
    header[AT_RX_STOPPED] = quirk == WRONG_CHECKSUM;

    /* The receiver may hold nothing but the header, so a read past it must trip the sanitizer. */
    size_t held_bytes = (size_t)min64(length, LOAD_HEADER_BYTES);
    uint8_t *held = memcpy(malloc(held_bytes), header, held_bytes);
    tally_add(&tally, held, (size_t)length, arrival_ns, (int)take(1) - 1);
    free(held);

    bool corrupt = quirk == WRONG_CHECKSUM && tally.config.checksum && get16(header + AT_CHECKSUM);
    if (ledger.stopped)
        return;
    if (quirk == SHORT || quirk == WRONG_ID || quirk == WRONG_LENGTH || corrupt || !believes(sequence))
        ledger.strays++;
    else
        enter(sequence, length, arrival_ns, quirk == STOP);
}

static void count_entry(struct counts *counts, const struct entry *entry) {
    counts->duplicates += entry->duplicate;
    counts->datagrams += !entry->duplicate;
    counts->reordered += entry->late && !entry->duplicate;
    counts->payload_bytes += entry->duplicate ? 0 : entry->payload_bytes;
}

static void check_spread(const struct spread *spread) {
    REQUIRE(0 <= spread->min_ns && spread->min_ns <= spread->max_ns);
    REQUIRE(spread->max_ns <= 60 * NS_PER_S);
    REQUIRE(spread->sum_ns >= (uint64_t)(spread->count * spread->min_ns));
    REQUIRE(spread->sum_ns <= (uint64_t)(spread->count * spread->max_ns));
}

static void check_counts(const struct counts *got, const struct counts *expected) {
    REQUIRE(got->datagrams == expected->datagrams && got->payload_bytes == expected->payload_bytes);
    REQUIRE(got->reordered == expected->reordered && got->duplicates == expected->duplicates);
    REQUIRE(0 <= got->local_drops && got->local_drops <= min64(got->lost, ledger.drops));
    REQUIRE(got->delay_variation.count == got->datagrams);
    REQUIRE(got->round_trip.count <= got->datagrams - got->reordered);
    REQUIRE(got->ce_marks <= got->datagrams);
    check_spread(&got->delay_variation);
    check_spread(&got->round_trip);
}

/* An edge moves back by up to 25 ms. On a slow link, by up to 1.5 gaps between packets or 50 ms. */
static int64_t most_snap_ns(int64_t index) {
    int64_t datagrams = 0, nominal_ns = tally.config.interval_ns;
    for (const struct entry *entry = ledger.entries; entry < ledger.entries + ledger.count; entry++)
        datagrams += entry->index == index && !entry->duplicate;
    int64_t gaps_ns = nominal_ns * 3 / 2 / max64(1, datagrams);
    return min64(nominal_ns / 4, max64(25 * NS_PER_MS, min64(gaps_ns, 50 * NS_PER_MS)));
}

static void check_interval(const struct interval *interval) {
    struct counts expected = {0};
    for (const struct entry *entry = ledger.entries; entry < ledger.entries + ledger.count; entry++) {
        if (entry->index == interval->index)
            count_entry(&expected, entry);
        expected.lost += entry->gap_index == interval->index ? entry->gap : 0;
    }
    check_counts(&interval->counts, &expected);
    REQUIRE(interval->counts.lost == expected.lost);
    int64_t longer_ns = interval->duration_ns - tally.config.interval_ns;
    REQUIRE(-most_snap_ns(interval->index) <= longer_ns && longer_ns <= most_snap_ns(interval->index - 1));
}

static void read_and_check(int64_t first_index) {
    static struct tally_reading reading;
    tally_read(&tally, first_index, &reading);
    struct counts all = {0}, trial = {0};
    for (int at = 0; at < ledger.count; at++) {
        count_entry(&all, &ledger.entries[at]);
        if (at >= ledger.read_count)
            count_entry(&trial, &ledger.entries[at]);
    }
    ledger.read_count = ledger.count;
    check_counts(&reading.trial, &trial);
    const struct totals *totals = &reading.totals;
    REQUIRE(totals->datagrams == all.datagrams && totals->payload_bytes == all.payload_bytes);
    REQUIRE(totals->strays == ledger.strays && totals->stop_seen == ledger.stopped);
    REQUIRE(totals->first_arrival_ns == ledger.origin_ns);
    REQUIRE(totals->least_round_trip_ns <= totals->latest_round_trip_ns);
    int64_t finished = max64(0, ledger.open_index - max64(0, first_index));
    REQUIRE(reading.interval_count == min64(finished, KEPT_INTERVALS - 2));
    for (int at = 0; at < reading.interval_count; at++) {
        REQUIRE(reading.intervals[at].index == ledger.open_index - reading.interval_count + at);
        check_interval(&reading.intervals[at]);
    }
}

void play_tally(void) {
    struct tally_config config = {.wall_offset_ns = wall_offset_now_ns};
    config.interval_ns = PICK(100 * NS_PER_MS, NS_PER_S, 60 * NS_PER_S, 1);
    config.first_sequence = PICK(1, 0, INT32_MAX - 5, UINT32_MAX - 5);
    config.checksum = take(1) & 1;
    tally_init(&tally, &config);
    ledger.count = ledger.read_count = ledger.stopped = 0;
    ledger.open_index = ledger.strays = ledger.drops = 0;
    ledger.next_sequence = config.first_sequence, ledger.far_sequence = ledger.origin_ns = -1;
    while (has_input() && ledger.count < MAX_ENTRIES) {
        int64_t step = take(1) % 16;
        if (step == 15) {
            read_and_check(ledger.open_index - (int8_t)take(1));
        } else if (step == 14) {
            int64_t drops = take_span_ns();
            tally_note_drops(&tally, drops);
            ledger.drops += drops;
        } else {
            arrive();
        }
    }
    read_and_check(0);
}
