/* An access link between two TUN devices, `down` and `up`. emulator.py lists the keys of a spec.
 *
 *     linkemu DOWN_SPEC UP_SPEC SECONDS
 *
 * A packet read from `up` crosses UP_SPEC and leaves by `down`, and the reverse. The link's own clock
 * (trace, outage) starts with the first load packet, so that every tool meets the same link.
 */
#define _GNU_SOURCE
#include <fcntl.h>
#include <linux/if_tun.h>
#include <math.h>
#include <net/if.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

enum { FLOWS = 64, MTU = 1500 };

typedef struct Packet { struct Packet *next; double at_ms; int size, foreign; unsigned char bytes[]; } Packet;
typedef struct { Packet *head, *tail; long bytes; } Fifo;
typedef struct { Fifo fifo; double above_ms, drop_ms, credit, served_bytes; int drops, dropping; } Queue;
typedef struct {
    double rate, delay, queue, slot, jitter, loss, run, offset, scale, outage, outage_for;
    double codel, fq, lanes, skew, cross;
    int *trace, trace_length, cursor, losing, in, out;
    double served_ms, next_slot_ms, next_foreign_ms, credit, fair_bytes;
    long bytes, sent;
    Queue queues[FLOWS];
    Fifo wires[2];
} Link;

static double started_ms = -1;

static double now_ms(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec * 1e3 + t.tv_nsec / 1e6;
}

static void push(Fifo *f, Packet *p) {
    p->next = NULL;
    *(f->head ? &f->tail->next : &f->head) = p;
    f->tail = p;
    f->bytes += p->size;
}

static Packet *pop(Fifo *f) {
    Packet *p = f->head;
    f->head = p->next;
    f->bytes -= p->size;
    return p;
}

static void die(const char *what) { perror(what); exit(2); }

static void read_trace(Link *l, const char *path) {
    FILE *file = fopen(path, "r");
    if (!file) die(path);
    l->trace = malloc(sizeof(int) << 22);
    while (l->trace_length < 1 << 22 && fscanf(file, "%d", &l->trace[l->trace_length]) == 1) l->trace_length++;
    fclose(file);
}

static void parse(Link *l, char *spec) {
    struct { const char *name; double *value; } keys[] = {
        {"rate", &l->rate}, {"delay", &l->delay}, {"queue", &l->queue}, {"slot", &l->slot},
        {"jitter", &l->jitter}, {"loss", &l->loss}, {"run", &l->run}, {"offset", &l->offset},
        {"scale", &l->scale}, {"outage", &l->outage}, {"for", &l->outage_for}, {"codel", &l->codel},
        {"fq", &l->fq}, {"lanes", &l->lanes}, {"skew", &l->skew}, {"cross", &l->cross}};
    l->rate = 100, l->queue = 100, l->scale = l->run = 1;
    for (char *word = strtok(spec, ","); word; word = strtok(NULL, ",")) {
        char *value = strchr(word, '=');
        size_t i = 0, n = sizeof keys / sizeof *keys;
        if (!value) die(word);
        *value++ = 0;
        if (!strcmp(word, "trace")) { read_trace(l, value); continue; }
        while (i < n && strcmp(word, keys[i].name)) i++;
        if (i == n) die(word);
        *keys[i].value = atof(value);
    }
    while (l->cursor < l->trace_length && l->trace[l->cursor] < l->offset * 1e3) l->cursor++;
}

static int open_tun(const char *name) {
    struct ifreq request = {.ifr_flags = IFF_TUN | IFF_NO_PI};
    int fd = open("/dev/net/tun", O_RDWR | O_NONBLOCK);
    strcpy(request.ifr_name, name);
    if (fd < 0 || ioctl(fd, TUNSETIFF, &request)) die(name);
    return fd;
}

static int header_size(const Packet *p) { return p->bytes[0] >> 4 == 6 ? 40 : 20; }

static Queue *queue_of(Link *l, const Packet *p) {
    unsigned ports;
    memcpy(&ports, p->bytes + header_size(p), 4);
    return &l->queues[(ports * 2654435761u >> 16) % (l->fq ? FLOWS : l->lanes ? (int)l->lanes : 1)];
}

static void enqueue(Link *l, Packet *p) {
    if (started_ms >= 0) l->losing = drand48() < (l->losing && l->run > 1 ? 1 - 1 / l->run : l->loss / 100 / l->run);
    Queue *q = queue_of(l, p), *longest = q;
    push(&q->fifo, p);
    l->bytes += p->size;
    if (l->fq) for (Queue *other = l->queues; other < l->queues + FLOWS; other++)
        if (other->fifo.bytes > longest->fifo.bytes) longest = other;
    double room = fmax(l->queue * l->rate * 125 / fmax(l->lanes, 1), 2 * MTU);
    if (l->fq && l->bytes > room) {
        Packet *victim = pop(&longest->fifo);
        l->bytes -= victim->size;
        free(victim);
    } else if (l->losing || q->fifo.bytes > room) {
        q->fifo.bytes -= p->size, l->bytes -= p->size;
        p->size = 0; /* a tail drop: it stays in the list, and takes no room and no time */
    }
}

static Packet *new_packet(int size, double now) {
    Packet *p = calloc(1, sizeof *p + size + 64);
    p->size = size, p->at_ms = now;
    return p;
}

/* Another host's packets, at random times: they take room and time, and reach neither end. */
static void add_foreign(Link *l, double now, double chance) {
    if (!l->cross || started_ms < 0) return;
    l->next_foreign_ms = fmax(l->next_foreign_ms, started_ms);
    while (l->next_foreign_ms <= now && drand48() < chance) {
        Packet *p = new_packet(MTU, now);
        p->foreign = 1;
        enqueue(l, p);
        l->next_foreign_ms -= log(1 - drand48()) * MTU / (l->cross * 125);
    }
}

static void accept_packets(Link *l, double now) {
    unsigned char buffer[MTU];
    for (int size, n = 0; n < 256 && (size = read(l->in, buffer, MTU)) > 0; n++) {
        Packet *p = new_packet(size, now);
        memcpy(p->bytes, buffer, size);
        if (started_ms < 0 && (size > 600 || !memcmp(p->bytes + header_size(p) + 8, "\xbe\xef", 2))) started_ms = now;
        add_foreign(l, now, 0.5);
        enqueue(l, p);
    }
    add_foreign(l, now, 1);
}

/* RFC 8289, with a target of `codel` ms and an interval of 100 ms. */
static int codel_drops(Link *l, Queue *q, double now) {
    if (now - q->fifo.head->at_ms < l->codel || q->fifo.bytes <= MTU) return q->above_ms = q->dropping = 0;
    if (!q->above_ms) q->above_ms = now + 100;
    if (now < (q->dropping ? q->drop_ms : q->above_ms)) return 0;
    if (!q->dropping) q->drops = now - q->drop_ms < 1600 && q->drops > 2 ? q->drops - 2 : 0, q->drop_ms = now;
    q->drop_ms += 100 / sqrt(++q->drops);
    return q->dropping = 1;
}

static int serve_one(Link *l, Queue *q, double *credit, double now) {
    while (q->fifo.head && (!q->fifo.head->size || (l->codel && codel_drops(l, q, now)))) {
        l->bytes -= q->fifo.head->size;
        free(pop(&q->fifo));
    }
    if (!q->fifo.head || *credit < q->fifo.head->size) return 0;
    Packet *p = pop(&q->fifo);
    int wire = l->skew && l->sent++ % 2;
    *credit -= p->size, l->bytes -= p->size;
    p->at_ms = now + l->delay + wire * l->skew;
    push(&l->wires[wire], p);
    return 1;
}

static double new_credit(Link *l, double now) {
    double bytes = (now - l->served_ms) * l->rate * 125, age = now - started_ms;
    l->served_ms = now;
    if (started_ms < 0) return 1e6;
    if (l->trace)
        for (bytes = 0; l->cursor < l->trace_length && l->trace[l->cursor] <= l->offset * 1e3 + age; l->cursor++)
            bytes += MTU * l->scale;
    if (age >= l->outage * 1e3 && age < (l->outage + l->outage_for) * 1e3) return l->credit = 0;
    return bytes;
}

/* The waiting flow that has had the fewest bytes. A flow earns nothing while it is idle. */
static Queue *next_queue(Link *l) {
    Queue *next = NULL;
    for (Queue *q = l->queues; q < l->queues + (l->fq ? FLOWS : 1); q++) {
        if (!q->fifo.head) continue;
        q->served_bytes = fmax(q->served_bytes, l->fair_bytes);
        if (!next || q->served_bytes < next->served_bytes) next = q;
    }
    return next;
}

static void serve(Link *l, double now) {
    if (now < l->next_slot_ms) return;
    if (l->slot) l->next_slot_ms = now + l->slot * (1 + l->jitter * (2 * drand48() - 1));
    double bytes = new_credit(l, now);
    if (l->lanes) {
        for (Queue *q = l->queues; q < l->queues + (int)l->lanes; q++) {
            q->credit += bytes / l->lanes;
            while (serve_one(l, q, &q->credit, now)) continue;
            q->credit = fmin(q->credit, MTU);
        }
        return;
    }
    l->credit += bytes;
    for (Queue *q; (q = next_queue(l));) {
        double before = l->credit;
        if (serve_one(l, q, &l->credit, now)) l->fair_bytes = q->served_bytes, q->served_bytes += before - l->credit;
        else if (q->fifo.head) break;
    }
    l->credit = fmin(l->credit, MTU); /* an idle link saves nothing up */
}

int main(int argc, char **argv) {
    static Link links[2];
    if (argc != 4) return fputs("usage: linkemu DOWN_SPEC UP_SPEC SECONDS\n", stderr), 2;
    parse(&links[0], argv[1]), parse(&links[1], argv[2]);
    links[0].in = links[1].out = open_tun("down");
    links[1].in = links[0].out = open_tun("up");
    puts("ready"), fflush(stdout);
    for (double end = now_ms() + atof(argv[3]) * 1e3, now; (now = now_ms()) < end;) {
        int busy = 0;
        for (Link *l = links; l < links + 2; l++) {
            serve(l, now);
            accept_packets(l, now);
            for (Fifo *wire = l->wires; wire < l->wires + 2; wire++)
                while (wire->head && wire->head->at_ms <= now) {
                    Packet *p = pop(wire);
                    if (!p->foreign) (void)!write(l->out, p->bytes, p->size);
                    free(p);
                }
            busy |= l->bytes || l->wires[0].head || l->wires[1].head || started_ms >= 0;
        }
        struct pollfd fds[] = {{links[0].in, POLLIN, 0}, {links[1].in, POLLIN, 0}};
        ppoll(fds, busy ? 0 : 2, &(struct timespec){0, busy ? 300000 : 5000000}, NULL);
    }
}
