/* Reversible jump for `segments` with the rates integrated out, for one chain.
 *
 * Compile with -DFAMILY=CONSTANT or POWER_LAW. Each segment keeps its evidence given its shape, so
 * a step evaluates only the one or two segments that it makes. A birth keeps the old shape on one
 * side, and draws the other near the prior. Rates are drawn only where they are to be stored.
 */
#include "common.h"

#define SHAPE_STEP_RANGE 4.0 /* in nats, between the longest step and the shortest */

typedef struct { double shape, log_shape, log_evidence; } Segment;

typedef struct {
    Problem p;
    Rng rng;
    double *totals, *log_gamma, log_birth_odds[MAX_CHANGES + 1], shape_centre, shape_spread;
    int count;
    Cut cuts[MAX_CHANGES + 2];
    Segment segments[MAX_CHANGES + 1];
} Chain;

/* The log of g summed over a segment's events. */
static inline double log_g_sum(const Chain *c, const Cut *a, const Cut *b, const Segment *s) {
    if (!HAS_SHAPE) return 0;
    double total = c->totals[b->index] - c->totals[a->index];
    return (b->index - a->index) * s->log_shape + (s->shape - 1) * total;
}

/* The segment's evidence given its shape, times the prior of its log shape. */
static inline void score(const Chain *c, const Cut *a, const Cut *b, Segment *s) {
    int events = b->index - a->index;
    double rate = c->p.rate_rate + exposure(a, b, s->shape);
    s->log_evidence = c->log_gamma[events] - (c->p.rate_shape + events) * log(rate);
    if (HAS_SHAPE)
        s->log_evidence += log_g_sum(c, a, b, s) + c->p.shape_shape * s->log_shape
                           - c->p.shape_rate * s->shape;
}

/* The prior on the lengths with a change at `cut`, over that with none. */
static inline double split_factor(const Cut *a, const Cut *cut, const Cut *b) {
    return (cut->time - a->time) * (b->time - cut->time) / (b->time - a->time);
}

static inline void move_birth(Chain *c) {
    if (c->log_birth_odds[c->count] == -INFINITY) return;
    double time = uniform(&c->rng) * c->p.end, density = 1;
    int j = 0;
    for (int size = c->count + 1, half; size > 1; size -= half) /* bisection */
        half = size / 2, j += c->cuts[j + half].time < time ? half : 0;
    Cut *a = &c->cuts[j], *b = a + 1, cut = cut_between(&c->p, time, a, b);
    Segment *old = &c->segments[j], pair[2] = {*old, *old};
    if (HAS_SHAPE) { /* a logistic draw */
        Segment *fresh = &pair[uniform(&c->rng) < 0.5];
        double u = uniform(&c->rng);
        fresh->log_shape = c->shape_centre + c->shape_spread * log(u / (1 - u));
        fresh->shape = exp(fresh->log_shape), density = u * (1 - u) / c->shape_spread;
    }
    score(c, a, &cut, &pair[0]);
    score(c, &cut, b, &pair[1]);
    double gain = pair[0].log_evidence + pair[1].log_evidence - old->log_evidence;
    if (!accept(&c->rng, gain + c->log_birth_odds[c->count], split_factor(a, &cut, b) / density)) return;
    memmove(b + 1, b, (c->count + 1 - j) * sizeof(Cut));
    memmove(old + 2, old + 1, (c->count - j) * sizeof(Segment));
    *b = cut, old[0] = pair[0], old[1] = pair[1], c->count++;
}

static inline void move_death(Chain *c) {
    int j = (int)(uniform(&c->rng) * c->count), lost = HAS_SHAPE && uniform(&c->rng) < 0.5;
    Cut *a = &c->cuts[j], *cut = a + 1, *b = a + 2;
    Segment *pair = &c->segments[j], whole = pair[!lost];
    double density = 1;
    if (HAS_SHAPE) {
        double odds = exp(-fabs(pair[lost].log_shape - c->shape_centre) / c->shape_spread);
        density = odds / ((1 + odds) * (1 + odds) * c->shape_spread);
    }
    score(c, a, b, &whole);
    double gain = whole.log_evidence - pair[0].log_evidence - pair[1].log_evidence;
    if (!accept(&c->rng, gain - c->log_birth_odds[c->count - 1], density / split_factor(a, cut, b))) return;
    memmove(cut, b, (c->count - j) * sizeof(Cut));
    memmove(pair + 1, pair + 2, (c->count - j - 1) * sizeof(Segment));
    *pair = whole, c->count--;
}

/* Half of the shifts go anywhere between the neighbours, and half go a few events either way. */
static inline void move_shift(Chain *c) {
    int j = (int)(uniform(&c->rng) * c->count);
    Cut *a = &c->cuts[j], *old = a + 1, *b = a + 2;
    double span = b->time - a->time, u = uniform(&c->rng), time = a->time + 2 * u * span;
    if (u > 0.5) time = old->time + (u - 0.75) * 80 * span / (b->index - a->index + 20);
    if (time <= a->time || time >= b->time) return;
    Segment *pair = &c->segments[j], left = pair[0], right = pair[1];
    Cut cut = cut_between(&c->p, time, a, b);
    score(c, a, &cut, &left);
    score(c, &cut, b, &right);
    double gain = left.log_evidence + right.log_evidence - pair[0].log_evidence - pair[1].log_evidence;
    if (accept(&c->rng, gain, split_factor(a, &cut, b) / split_factor(a, old, b)))
        *old = cut, pair[0] = left, pair[1] = right;
}

static inline void move_shape(Chain *c) {
    int j = (int)(uniform(&c->rng) * (c->count + 1));
    Segment s = c->segments[j];
    double size = 6 * c->shape_spread * exp(-SHAPE_STEP_RANGE * pow(uniform(&c->rng), 2));
    s.shape = exp(s.log_shape += size * (uniform(&c->rng) - 0.5));
    score(c, &c->cuts[j], &c->cuts[j + 1], &s);
    if (accept(&c->rng, s.log_evidence - c->segments[j].log_evidence, 1)) c->segments[j] = s;
}

static inline void step(Chain *c) {
    double u = uniform(&c->rng) * (HAS_SHAPE ? 1.15 : 1);
    if (u < 0.4) move_birth(c);
    else if (u >= 1) move_shape(c);
    else if (c->count && u < 0.8) move_death(c);
    else if (c->count) move_shift(c);
}

static inline double normal(Rng *rng) { /* Marsaglia's polar method */
    for (;;) {
        double x = 2 * uniform(rng) - 1, y = 2 * uniform(rng) - 1, square = x * x + y * y;
        if (square < 1) return x * sqrt(-2 * log(square) / square);
    }
}

static double gamma_draw(Rng *rng, double shape) { /* Marsaglia and Tsang (2000) */
    if (shape < 1) return gamma_draw(rng, shape + 1) * pow(uniform(rng), 1 / shape);
    for (double scale = shape - 1.0 / 3;;) {
        double z = normal(rng), root = 1 + z / sqrt(9 * scale), cube = root * root * root;
        double u = uniform(rng);
        if (root <= 0) continue;
        if (u < 1 - 0.0331 * z * z * z * z || log(u) < z * z / 2 + scale * (1 - cube + log(cube)))
            return scale * cube;
    }
}

/* Draw the rates of the segments that hold a probe, and write the log intensity at each probe. */
static inline double *write_probes(Chain *c, double *out) {
    double log_rate = 0;
    for (int i = 0, j = 0, drawn = -1; i < c->p.num_probes; i++) {
        while (c->cuts[j + 1].time < c->p.probes[i]) j++;
        const Cut *a = &c->cuts[j], *b = a + 1;
        const Segment *s = &c->segments[j];
        if (drawn != j)
            log_rate = log(gamma_draw(&c->rng, c->p.rate_shape + b->index - a->index)
                           / (c->p.rate_rate + exposure(a, b, s->shape)));
        drawn = j;
        *out++ = log_rate + (HAS_SHAPE ? s->log_shape + (s->shape - 1) * log(c->p.probes[i]) : 0);
    }
    return out;
}

/* Start with no change. Each row of `out` gets the count and the log intensity at each probe. */
int run_chain(const Problem *p, int64_t max_changes, const uint64_t *seed, int64_t warmup,
              int64_t draws, int64_t thin, double *out) {
    Chain chain = {.p = *p, .totals = running_totals(p)}, *c = &chain;
    c->log_gamma = malloc((p->num_events + 1) * sizeof(double));
    if (!c->totals || !c->log_gamma) return free(c->totals), free(c->log_gamma), 1;
    memcpy(&c->rng, seed, sizeof c->rng);
    c->log_gamma[0] = p->rate_shape * log(p->rate_rate);
    if (HAS_SHAPE) c->log_gamma[0] += p->shape_shape * log(p->shape_rate) - lgamma(p->shape_shape);
    for (int64_t i = 0; i < p->num_events; i++)
        c->log_gamma[i + 1] = c->log_gamma[i] + log(p->rate_shape + i);
    for (int k = 0; k < max_changes; k++)
        c->log_birth_odds[k] = p->log_count_weights[k + 1] - p->log_count_weights[k] + log(p->end / (k + 1));
    c->log_birth_odds[max_changes] = -INFINITY;
    c->shape_centre = log(p->shape_shape / p->shape_rate) - 0.3 / p->shape_shape;
    c->shape_spread = 0.55 * sqrt((p->shape_shape + 0.5) / (p->shape_shape * p->shape_shape));

    c->cuts[1] = (Cut){p->end, log(p->end), (int)p->num_events};
    c->segments[0].shape = 1;
    score(c, c->cuts, c->cuts + 1, c->segments);
    for (int64_t draw = -1; draw < draws; draw++) {
        for (int64_t left = draw < 0 ? warmup : thin; left > 0; left--) step(c);
        if (draw < 0) continue;
        *out++ = c->count;
        out = write_probes(c, out);
    }
    return free(c->totals), free(c->log_gamma), 0;
}
