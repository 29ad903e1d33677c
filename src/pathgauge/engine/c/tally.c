#include "tally.h"

#include "load_header.h"

#define SNAP_NS (25 * NS_PER_MS)
#define MAX_SNAP_NS (50 * NS_PER_MS)
#define MAX_DELAY_NS (60 * NS_PER_S)
#define STEP_BACK_NS (5 * NS_PER_MS)
#define STEP_FORWARD_NS (500 * NS_PER_MS)

static struct bucket *bucket_at(struct tally *tally, int64_t index) {
    return &tally->buckets[(uint64_t)index % KEPT_INTERVALS];
}

static int64_t oldest_kept(const struct tally *tally) {
    return max64(0, tally->open_index - KEPT_INTERVALS + 1);
}

static int64_t nominal_end_ns(const struct tally *tally, int64_t index) {
    return tally->totals.first_arrival_ns + (index + 1) * tally->config.interval_ns;
}

static void open_bucket(struct tally *tally, int64_t index) {
    *bucket_at(tally, index) =
        (struct bucket){.first_sequence = tally->next_sequence, .last_arrival_ns = -1};
    tally->open_index = index;
}

void tally_init(struct tally *tally, const struct tally_config *config) {
    memset(tally, 0, sizeof *tally);
    tally->config = *config;
    tally->totals.first_arrival_ns = tally->totals.last_arrival_ns = -1;
    tally->totals.least_round_trip_ns = tally->totals.latest_round_trip_ns = -1;
    tally->totals.traffic_class = -1;
    tally->next_sequence = config->first_sequence;
    tally->far_sequence = -1;
    open_bucket(tally, 0);
}

/* The bucket for an arrival, or NULL if it lies before all that are kept. */
static struct bucket *bucket_for(struct tally *tally, int64_t arrival_ns) {
    int64_t open_end_ns = nominal_end_ns(tally, tally->open_index);
    if (arrival_ns <= open_end_ns && arrival_ns > open_end_ns - tally->config.interval_ns)
        return bucket_at(tally, tally->open_index);
    if (arrival_ns <= tally->totals.first_arrival_ns)
        return NULL;
    int64_t index = (arrival_ns - tally->totals.first_arrival_ns - 1) / tally->config.interval_ns;
    for (int64_t next = max64(tally->open_index + 1, index - KEPT_INTERVALS + 1); next <= index;
         next++)
        open_bucket(tally, next);
    return index < oldest_kept(tally) ? NULL : bucket_at(tally, index);
}

static bool is_load(const struct tally *tally, const uint8_t *datagram, size_t length) {
    if (length < LOAD_HEADER_BYTES || get16(datagram + AT_PDU_ID) != LOAD_PDU_ID ||
        get16(datagram + AT_LENGTH) != length)
        return false;
    return !tally->config.checksum || !get16(datagram + AT_CHECKSUM) || !header_checksum(datagram);
}

static bool is_plausible(struct tally *tally, int64_t sequence) {
    int64_t ahead = sequence - tally->next_sequence;
    if (sequence < tally->config.first_sequence || ahead < -SEQUENCE_WINDOW)
        return false;
    if (ahead < SEQUENCE_WINDOW)
        return true;
    int64_t past_far = sequence - tally->far_sequence;
    bool confirmed = tally->far_sequence >= 0 && past_far > 0 && past_far < SEQUENCE_WINDOW;
    tally->far_sequence = confirmed ? -1 : sequence;
    return confirmed;
}

static uint64_t *seen_word(struct tally *tally, int64_t sequence) {
    return &tally->seen[(uint64_t)sequence % SEQUENCE_WINDOW / 64];
}

static uint64_t seen_bit(int64_t sequence) { return UINT64_C(1) << ((uint64_t)sequence % 64); }

static void charge_gap(struct tally *tally, int64_t gap) {
    if (gap >= SEQUENCE_WINDOW)
        memset(tally->seen, 0, sizeof tally->seen);
    else
        for (int64_t missing = tally->next_sequence; missing < tally->next_sequence + gap; missing++)
            *seen_word(tally, missing) &= ~seen_bit(missing);
    struct counts *open = &bucket_at(tally, tally->open_index)->counts;
    int64_t local = min64(gap, tally->unexplained_drops);
    open->lost += gap, open->local_drops += local;
    tally->trial.lost += gap, tally->trial.local_drops += local;
}

static void cancel_one_loss(struct counts *counts) {
    counts->lost = max64(0, counts->lost - 1);
    counts->local_drops = min64(counts->local_drops, counts->lost);
}

static void cancel_loss(struct tally *tally, int64_t sequence) {
    cancel_one_loss(&tally->trial);
    for (int64_t index = tally->open_index; index >= oldest_kept(tally); index--)
        if (bucket_at(tally, index)->first_sequence <= sequence) {
            cancel_one_loss(&bucket_at(tally, index)->counts);
            return;
        }
}

static void add_sample(struct spread *spread, int64_t value_ns) {
    if (!spread->count++ || value_ns < spread->min_ns)
        spread->min_ns = value_ns;
    spread->max_ns = max64(spread->max_ns, value_ns);
    spread->sum_ns += (uint64_t)value_ns;
}

static int64_t delay_variation_ns(struct tally *tally, int64_t sent_ns, int64_t wall_ns,
                                  int64_t ahead) {
    struct totals *totals = &tally->totals;
    int64_t transit_ns = wall_ns - sent_ns;
    if (!totals->datagrams) {
        totals->least_transit_ns = transit_ns;
    } else if ((ahead >= 0 && sent_ns < tally->last_sent_ns - STEP_BACK_NS) ||
               (ahead == 0 && transit_ns < tally->last_transit_ns - STEP_FORWARD_NS)) {
        totals->clock_steps++;
        int64_t before_ns = max64(0, tally->last_transit_ns - totals->least_transit_ns);
        totals->least_transit_ns = transit_ns - min64(before_ns, MAX_DELAY_NS);
    }
    if (ahead >= 0) {
        tally->last_sent_ns = sent_ns, tally->last_transit_ns = transit_ns;
        totals->least_transit_ns = min64(totals->least_transit_ns, transit_ns);
    }
    return min64(max64(0, transit_ns - totals->least_transit_ns), MAX_DELAY_NS);
}

static void sample_round_trip(struct tally *tally, const uint8_t *header, int64_t wall_ns,
                              struct counts *counts) {
    int64_t echo_ns = get_time_ns(header + AT_ECHO_TIME);
    if (echo_ns <= tally->last_echo_ns || echo_ns > wall_ns || wall_ns - echo_ns > MAX_DELAY_NS)
        return;
    tally->last_echo_ns = echo_ns;
    int64_t sample_ns = max64(0, wall_ns - echo_ns - get16(header + AT_ECHO_HELD_MS) * NS_PER_MS);
    struct totals *totals = &tally->totals;
    if (totals->least_round_trip_ns < 0 || sample_ns < totals->least_round_trip_ns)
        totals->least_round_trip_ns = sample_ns;
    totals->latest_round_trip_ns = sample_ns;
    add_sample(&counts->round_trip, sample_ns);
    add_sample(&tally->trial.round_trip, sample_ns);
}

static void add_datagram(struct counts *counts, size_t length, int64_t variation_ns, bool late,
                         bool marked) {
    counts->datagrams++;
    counts->payload_bytes += (int64_t)length;
    counts->reordered += late;
    counts->ce_marks += marked;
    add_sample(&counts->delay_variation, variation_ns);
}

static void log_row(struct tally *tally, const uint8_t *header, int64_t wall_ns, int traffic_class,
                    bool is_sample) {
    row_log_add(tally->log,
                &(struct row){get32(header + AT_SEQUENCE), get16(header + AT_LENGTH), traffic_class,
                              get_time_ns(header + AT_SEND_TIME), wall_ns,
                              is_sample ? tally->last_echo_ns : 0, get16(header + AT_ECHO_HELD_MS),
                              get16(header + AT_STATUS_GAPS)});
}

void tally_add(struct tally *tally, const uint8_t *datagram, size_t length, int64_t arrival_ns,
               int traffic_class) {
    struct totals *totals = &tally->totals;
    if (totals->stop_seen)
        return;
    if (!is_load(tally, datagram, length)) {
        totals->strays++;
        return;
    }
    int64_t ahead = (int32_t)(get32(datagram + AT_SEQUENCE) - (uint32_t)tally->next_sequence);
    int64_t sequence = tally->next_sequence + ahead;
    if (!is_plausible(tally, sequence)) {
        totals->strays++;
        return;
    }
    if (totals->first_arrival_ns < 0)
        totals->first_arrival_ns = arrival_ns;
    totals->last_arrival_ns = max64(totals->last_arrival_ns, arrival_ns);
    struct bucket *bucket = bucket_for(tally, arrival_ns);
    if (datagram[AT_ACTION] == ACTION_STOP2) {
        totals->stop_seen = true;
        return;
    }
    struct bucket unreported;
    if (!bucket) {
        unreported = (struct bucket){0};
        bucket = &unreported;
    }
    int64_t wall_ns = arrival_ns + tally->config.wall_offset_ns;
    if (ahead < 0 && (*seen_word(tally, sequence) & seen_bit(sequence))) {
        bucket->counts.duplicates++, tally->trial.duplicates++;
        if (tally->log)
            log_row(tally, datagram, wall_ns, traffic_class, false);
        return;
    }
    int64_t echo_before_ns = tally->last_echo_ns;
    if (ahead < 0) {
        cancel_loss(tally, sequence);
    } else {
        if (ahead)
            charge_gap(tally, ahead);
        tally->next_sequence = sequence + 1;
        tally->unexplained_drops = 0;
        sample_round_trip(tally, datagram, wall_ns, &bucket->counts);
    }
    if (tally->log)
        log_row(tally, datagram, wall_ns, traffic_class, tally->last_echo_ns != echo_before_ns);
    *seen_word(tally, sequence) |= seen_bit(sequence);
    int64_t variation_ns =
        delay_variation_ns(tally, get_time_ns(datagram + AT_SEND_TIME), wall_ns, ahead);
    bool marked = traffic_class >= 0 && (traffic_class & ECN_MASK) == ECN_CE;
    add_datagram(&bucket->counts, length, variation_ns, ahead < 0, marked);
    add_datagram(&tally->trial, length, variation_ns, ahead < 0, marked);
    bucket->last_arrival_ns = max64(bucket->last_arrival_ns, arrival_ns);
    totals->datagrams++;
    totals->payload_bytes += (int64_t)length;
    totals->largest_payload_bytes = max64(totals->largest_payload_bytes, (int64_t)length);
    totals->not_ect += traffic_class >= 0 && !(traffic_class & ECN_MASK);
    totals->traffic_class = traffic_class;
    totals->peer_rx_stopped |= datagram[AT_RX_STOPPED] != 0;
}

void tally_note_drops(struct tally *tally, int64_t datagrams) {
    tally->unexplained_drops += datagrams;
}

static int64_t edge_ns(struct tally *tally, int64_t index) {
    int64_t end_ns = nominal_end_ns(tally, index);
    int64_t last_ns = index < 0 ? -1 : bucket_at(tally, index)->last_arrival_ns;
    int64_t datagrams = index < 0 ? 0 : bucket_at(tally, index)->counts.datagrams;
    int64_t gap_ns = tally->config.interval_ns * 3 / 2 / max64(datagrams, 1);
    int64_t snap_ns = min64(max64(SNAP_NS, min64(gap_ns, MAX_SNAP_NS)), tally->config.interval_ns / 4);
    return last_ns >= 0 && end_ns - last_ns <= snap_ns ? last_ns : end_ns;
}

void tally_read(struct tally *tally, int64_t first_index, struct tally_reading *reading) {
    reading->totals = tally->totals;
    reading->trial = tally->trial;
    tally->trial = (struct counts){0};
    reading->interval_count = 0;
    /* A sub-interval starts at its predecessor's edge, so that one must still be kept. */
    int64_t index = max64(first_index, max64(0, tally->open_index - KEPT_INTERVALS + 2));
    for (; index < tally->open_index; index++)
        reading->intervals[reading->interval_count++] = (struct interval){
            index, edge_ns(tally, index) - edge_ns(tally, index - 1), bucket_at(tally, index)->counts};
}
