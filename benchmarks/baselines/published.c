/* The published sampler for `segments` (moves P, L, birth and death, corrected), for one chain.
 *
 * Compile with -DFAMILY=POWER_LAW, MUSA_OKUMOTO, COX_LEWIS or CONSTANT. Each change point keeps
 * its log and its place among the events, and each segment its exposure and log density, so a step
 * evaluates only what it alters. Prefix sums make that constant time, except for Musa-Okumoto.
 */
#include "common.h"

typedef struct { double rate, log_rate, shape, log_shape, exposure, logdensity; } Segment;

typedef struct {
    Problem p;
    double *totals, log_constant, log_birth_odds[MAX_CHANGES];
    Rng rng;
    int count;
    Cut cuts[MAX_CHANGES + 2];
    Segment segments[MAX_CHANGES + 1];
} Chain;

/* The segment's log likelihood and the log prior of (log M, log beta), given its exposure. */
static inline void score(const Chain *c, const Cut *a, const Cut *b, Segment *s) {
    double count = b->index - a->index, total = c->totals[b->index] - c->totals[a->index];
    double value = c->log_constant + (count + c->p.rate_shape) * s->log_rate
                   - s->rate * (s->exposure + c->p.rate_rate);
    if (HAS_SHAPE) value += c->p.shape_shape * s->log_shape - c->p.shape_rate * s->shape;
    if (FAMILY == POWER_LAW) value += count * s->log_shape + (s->shape - 1) * total;
    if (FAMILY == COX_LEWIS) value += s->shape * total;
    if (FAMILY == MUSA_OKUMOTO)
        for (int i = a->index; i < b->index; i++) value -= log(c->p.times[i] + s->shape);
    s->logdensity = value;
}

static inline void refresh(const Chain *c, const Cut *a, const Cut *b, Segment *s) {
    s->exposure = exposure(a, b, s->shape);
    score(c, a, b, s);
}

static inline void move_parameters(Chain *c) {
    int j = (int)(uniform(&c->rng) * (c->count + 1));
    Segment s = c->segments[j];
    s.rate = exp(s.log_rate += uniform(&c->rng) - 0.5);
    if (HAS_SHAPE) s.shape = exp(s.log_shape += uniform(&c->rng) - 0.5);
    refresh(c, &c->cuts[j], &c->cuts[j + 1], &s);
    if (accept(&c->rng, s.logdensity - c->segments[j].logdensity, 1)) c->segments[j] = s;
}

static inline void move_location(Chain *c) {
    int j = (int)(uniform(&c->rng) * c->count);
    Cut *a = &c->cuts[j], *old = a + 1, *b = a + 2;
    Segment *pair = &c->segments[j], left = pair[0], right = pair[1];
    Cut cut = cut_between(&c->p, a->time + uniform(&c->rng) * (b->time - a->time), a, b);
    refresh(c, a, &cut, &left);
    refresh(c, &cut, b, &right);
    double gain = left.logdensity + right.logdensity - pair[0].logdensity - pair[1].logdensity;
    double lengths = (cut.time - a->time) * (b->time - cut.time)
                     / ((old->time - a->time) * (b->time - old->time));
    if (accept(&c->rng, gain, lengths)) *old = cut, pair[0] = left, pair[1] = right;
}

/* A birth's prior on the lengths times its Jacobian in logs. A death uses the inverse. */
static inline double birth_factor(const Cut *a, const Cut *cut, const Cut *b, const Segment *left,
                                  const Segment *right) {
    double factor = (cut->time - a->time) * (b->time - cut->time) / (b->time - a->time);
    factor *= 2 + right->rate / left->rate + left->rate / right->rate;
    return HAS_SHAPE ? factor * (2 + right->shape / left->shape + left->shape / right->shape) : factor;
}

static inline void move_birth(Chain *c) {
    double time = uniform(&c->rng) * c->p.end;
    int j = 0;
    while (c->cuts[j + 1].time < time) j++;
    Cut *a = &c->cuts[j], *b = a + 1, cut = cut_between(&c->p, time, a, b);
    Segment *old = &c->segments[j], left = *old, right = *old;
    if (HAS_SHAPE) {
        double ratio = 1 / uniform(&c->rng) - 1, log_ratio = log(ratio);
        left.log_shape -= (b->time - time) / (b->time - a->time) * log_ratio;
        left.shape = exp(left.log_shape);
        right.log_shape = left.log_shape + log_ratio, right.shape = left.shape * ratio;
    }
    double ratio = 1 / uniform(&c->rng) - 1;
    left.exposure = exposure(a, &cut, left.shape), right.exposure = exposure(&cut, b, right.shape);
    left.rate = old->rate * old->exposure / (left.exposure + ratio * right.exposure);
    right.rate = ratio * left.rate;
    left.log_rate = log(left.rate), right.log_rate = log(right.rate);
    score(c, a, &cut, &left);
    score(c, &cut, b, &right);
    double gain = left.logdensity + right.logdensity - old->logdensity + c->log_birth_odds[c->count];
    if (!accept(&c->rng, gain, birth_factor(a, &cut, b, &left, &right))) return;
    memmove(b + 1, b, (c->count + 1 - j) * sizeof(Cut));
    memmove(old + 2, old + 1, (c->count - j) * sizeof(Segment));
    *b = cut, old[0] = left, old[1] = right, c->count++;
}

static inline void move_death(Chain *c) {
    int j = (int)(uniform(&c->rng) * c->count);
    Cut *a = &c->cuts[j], *cut = a + 1, *b = a + 2;
    Segment *left = &c->segments[j], *right = left + 1, s = *left;
    if (HAS_SHAPE) {
        double share = (cut->time - a->time) / (b->time - a->time);
        s.shape = exp(s.log_shape = share * left->log_shape + (1 - share) * right->log_shape);
    }
    s.exposure = exposure(a, b, s.shape);
    s.rate = (left->rate * left->exposure + right->rate * right->exposure) / s.exposure;
    s.log_rate = log(s.rate);
    score(c, a, b, &s);
    double gain = s.logdensity - left->logdensity - right->logdensity - c->log_birth_odds[c->count - 1];
    if (!accept(&c->rng, gain, 1 / birth_factor(a, cut, b, left, right))) return;
    memmove(cut, b, (c->count - j) * sizeof(Cut));
    memmove(right, right + 1, (c->count - j - 1) * sizeof(Segment));
    *left = s, c->count--;
}

static inline void step(Chain *c) {
    double u = uniform(&c->rng), birth = c->p.p_birth[c->count], jump = birth + c->p.p_death[c->count];
    if (u < birth) move_birth(c);
    else if (u < jump) move_death(c);
    else if (c->count == 0 || u < (1 + jump) / 2) move_parameters(c);
    else move_location(c);
}

static inline double log_intensity(const Chain *c, double time) {
    int j = 0;
    while (c->cuts[j + 1].time < time) j++;
    const Segment *s = &c->segments[j];
    if (FAMILY == POWER_LAW) return s->log_rate + s->log_shape + (s->shape - 1) * log(time);
    if (FAMILY == MUSA_OKUMOTO) return s->log_rate - log(time + s->shape);
    return s->log_rate + (FAMILY == COX_LEWIS ? s->shape * time : 0);
}

/* Start with no change. Each row of `out` gets the count and the log intensity at each probe. */
int run_chain(const Problem *p, int64_t max_changes, const uint64_t *seed, int64_t warmup,
              int64_t draws, int64_t thin, double *out) {
    Chain chain = {.p = *p, .totals = running_totals(p)}, *c = &chain;
    if (!c->totals) return 1;
    memcpy(&c->rng, seed, sizeof c->rng);
    c->log_constant = p->rate_shape * log(p->rate_rate) - lgamma(p->rate_shape);
    if (HAS_SHAPE) c->log_constant += p->shape_shape * log(p->shape_rate) - lgamma(p->shape_shape);
    for (int k = 0; k < max_changes; k++)
        c->log_birth_odds[k] = p->log_count_weights[k + 1] - p->log_count_weights[k]
                               + log(p->p_death[k + 1] * p->end / (p->p_birth[k] * (k + 1)));

    c->cuts[1] = (Cut){p->end, log(p->end), (int)p->num_events};
    Segment *first = c->segments;
    first->log_shape = log(first->shape = FAMILY == COX_LEWIS ? 1 / p->end : 1);
    first->rate = (p->num_events + 1) / exposure(c->cuts, c->cuts + 1, first->shape);
    first->log_rate = log(first->rate);
    refresh(c, c->cuts, c->cuts + 1, first);

    for (int64_t draw = -1; draw < draws; draw++) {
        for (int64_t left = draw < 0 ? warmup : thin; left > 0; left--) step(c);
        if (draw < 0) continue;
        *out++ = c->count;
        for (int64_t i = 0; i < p->num_probes; i++) *out++ = log_intensity(c, p->probes[i]);
    }
    free(c->totals);
    return 0;
}
