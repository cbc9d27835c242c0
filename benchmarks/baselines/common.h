/* What both samplers for `segments` need. Compile with -DFAMILY=POWER_LAW, for example. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define POWER_LAW 1
#define MUSA_OKUMOTO 2
#define COX_LEWIS 3
#define CONSTANT 4
#define HAS_SHAPE (FAMILY != CONSTANT)
#define MAX_CHANGES 2048

typedef struct { /* mirrored by c_sampler.py */
    const double *times, *log_count_weights, *p_birth, *p_death, *probes;
    double end, rate_shape, rate_rate, shape_shape, shape_rate;
    int64_t num_events, num_probes;
} Problem;

typedef struct { double time, log_time; int index; } Cut;
typedef struct { uint64_t words[4]; } Rng;

static inline uint64_t rotate(uint64_t bits, int by) { return bits << by | bits >> (64 - by); }

static inline double uniform(Rng *rng) { /* xoshiro256+ (Blackman and Vigna 2021), on (0, 1) */
    uint64_t *s = rng->words, result = s[0] + s[3], shifted = s[1] << 17;
    s[2] ^= s[0], s[3] ^= s[1], s[1] ^= s[2], s[0] ^= s[3];
    s[2] ^= shifted, s[3] = rotate(s[3], 45);
    return ((double)(int64_t)(result >> 12) + 0.5) * 0x1p-52;
}

/* Accept with probability min(1, factor * exp(log_ratio)), which saves a log of the factor. */
static inline int accept(Rng *rng, double log_ratio, double factor) {
    return log_ratio > -700 && uniform(rng) < factor * exp(log_ratio);
}

static inline Cut cut_between(const Problem *p, double time, const Cut *start, const Cut *stop) {
    int index = start->index, size = stop->index - index + 1;
    while (size > 1) {
        int half = size / 2;
        index += p->times[index + half - 1] <= time ? half : 0;
        size -= half;
    }
    return (Cut){time, FAMILY == POWER_LAW ? log(time) : 0, index};
}

static inline double exposure(const Cut *a, const Cut *b, double shape) {
    if (FAMILY == CONSTANT) return b->time - a->time;
    if (FAMILY == MUSA_OKUMOTO) return log1p((b->time - a->time) / (a->time + shape));
    if (FAMILY == POWER_LAW && a->time == 0) return exp(shape * b->log_time);
    double low = shape * (FAMILY == POWER_LAW ? a->log_time : a->time);
    double high = shape * (FAMILY == POWER_LAW ? b->log_time : b->time);
    /* expm1 is slower than exp, and needed only where the difference would cancel. */
    double growth = high - low > 1e-4 ? exp(high) - exp(low) : exp(low) * expm1(high - low);
    return FAMILY == POWER_LAW ? growth : growth / shape;
}

/* Running sums over the events of the family's statistic, or NULL if there is no memory. */
static double *running_totals(const Problem *p) {
    double *totals = calloc(p->num_events + 1, sizeof(double));
    for (int64_t i = 0; totals && HAS_SHAPE && i < p->num_events; i++)
        totals[i + 1] = totals[i] + (FAMILY == POWER_LAW ? log(p->times[i]) : p->times[i]);
    return totals;
}
