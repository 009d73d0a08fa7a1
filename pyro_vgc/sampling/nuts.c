/* One chain of the sampler in nuts.py, on a compiled density. The two have the same tests.
   It follows density/native/prelude.h. */

#define SUMMING _Pragma("omp simd reduction(+:total)")

/* As `_Chain` in native_nuts.py. */
typedef struct {
    void (*density)(double *, const double *, const int *);
    double *cells;
    const double *constants;
    const int *tables;
    double *point, *value, *gradient;
    double (*uniform)(void *);
    void *generator;
    /* Once this is set, nothing more is evaluated. */
    const volatile int *stop;
    const double *loc, *scale, *directions, *stretch, *rates, *shifts;
    /* Room for the vectors of all phases. */
    double *room;
    long size, rank, flows, flow_steps, max_depth, most_halvings;
    double energy_error, acceptance, rate, step_size;
} Chain;

typedef struct {
    double *position, *momentum, *gradient, log_p, energy;
} Phase;

/* Who holds a phase. One that no one holds is free. FIRST + d begins the open subtree of depth d. */
enum { START, BACK, FRONT, CHOSEN, CANDIDATE, EDGE, END, FIRST, HOLDERS = FIRST + 16, PHASES };

typedef struct {
    Chain *chain;
    Phase phases[PHASES], *held[HOLDERS];
    long steps, leapfrogs;
    double accepted;
    int diverged, met_wall;
} Trajectory;

const long vectors_needed = 3 * PHASES, most_depth = HOLDERS - FIRST - 1;

static int is_finite(double x) { return x - x == 0; }

static double dot(long n, const double *a, const double *b) {
    double total = 0;
    SUMMING for (long i = 0; i < n; i++) total += a[i] * b[i];
    return total;
}

static void copy(long n, const double *from, double *to) {
    __builtin_memcpy(to, from, n * sizeof(double));
}

static void add(long n, double factor, const double *a, const double *b, double *out) {
    SIMD for (long i = 0; i < n; i++) out[i] = a[i] + factor * b[i];
}

/* In place, which is right because the directions are orthonormal. */
static void stretch(const Chain *c, double *x, int is_inverse) {
    for (long k = 0; k < c->rank; k++) {
        const double *direction = c->directions + k * c->size;
        double factor = is_inverse ? 1 / c->stretch[k] : c->stretch[k];
        add(c->size, (factor - 1) * dot(c->size, direction, x), x, direction, x);
    }
}

static void colour(const Chain *c, const double *white, double *x) {
    copy(c->size, white, x);
    stretch(c, x, 0);
    SIMD for (long i = 0; i < c->size; i++) x[i] = c->loc[i] + c->scale[i] * x[i];
}

static void evaluate(const Chain *c, Phase *at) {
    if (*c->stop) {
        at->log_p = NAN;
        return;
    }
    colour(c, at->position, c->point);
    c->density(c->cells, c->constants, c->tables);
    double total = 0, *slope = at->gradient;
    SUMMING for (long i = 0; i < c->size; i++) total += slope[i] = c->scale[i] * c->gradient[i];
    stretch(c, slope, 0);
    at->log_p = is_finite(total) || !is_finite(*c->value) ? *c->value : NAN;
}

static Phase *free_phase(Trajectory *t) {
    unsigned long taken = 0;
    for (int i = 0; i < HOLDERS; i++)
        if (t->held[i]) taken |= 1ul << (t->held[i] - t->phases);
    return t->phases + __builtin_ctzl(~taken);
}

static Phase *leapfrogs(Trajectory *t, const Phase *from, double length, long halvings) {
    const long n = t->chain->size;
    const double size = length / (1 << halvings);
    Phase *end = free_phase(t);
    for (long left = 1 << halvings; left--; from = end) {
        add(n, size / 2, from->momentum, from->gradient, end->momentum);
        add(n, size, from->position, end->momentum, end->position);
        evaluate(t->chain, end);
        add(n, size / 2, end->momentum, end->gradient, end->momentum);
        t->leapfrogs++;
        if (!is_finite(end->log_p)) break;
    }
    end->energy = dot(n, end->momentum, end->momentum) / 2 - end->log_p;
    return end;
}

static int keeps_energy(const Trajectory *t, const Phase *from, const Phase *to) {
    return fabs(to->energy - from->energy) <= t->chain->energy_error;
}

static Phase *step(Trajectory *t, const Phase *from, double length) {
    long halvings = 0;
    Phase *end;
    t->steps++;
    while (!keeps_energy(t, from, end = leapfrogs(t, from, length, halvings)))
        if (halvings++ == t->chain->most_halvings) {
            t->diverged = is_finite(end->log_p);
            t->accepted += t->met_wall = !t->diverged;
            return 0;
        }
    double rise = end->energy - t->held[START]->energy;
    t->accepted += halvings ? 0 : rise > 0 ? exp(-rise) : 1;
    t->held[END] = end;
    while (halvings--)
        if (keeps_energy(t, end, leapfrogs(t, end, -length, halvings))) return 0;
    return end;
}

static int turns(long n, const Phase *first, const Phase *last, double direction) {
    double at_first = 0, at_last = 0;
    _Pragma("omp simd reduction(+:at_first, at_last)")
    for (long i = 0; i < n; i++) {
        double span = last->position[i] - first->position[i];
        at_first += span * first->momentum[i];
        at_last += span * last->momentum[i];
    }
    return direction * at_first < 0 || direction * at_last < 0;
}

/* Leaf by leaf from EDGE, which it moves. It gives the log weight, or NaN if the tree is refused. */
static double tree(Trajectory *t, double length, long depth) {
    const Chain *c = t->chain;
    double total = 0;
    for (long leaf = 0; leaf < 1 << depth; leaf++) {
        Phase *end = t->held[EDGE] = step(t, t->held[EDGE], length);
        if (!end) return NAN;
        total = leaf ? log_add_exp(total, -end->energy) : -end->energy;
        if (c->uniform(c->generator) < exp(-end->energy - total)) t->held[CANDIDATE] = end;
        for (long d = 1; d <= depth && !(leaf % (1 << d)); d++) t->held[FIRST + d] = end;
        for (long d = 1; d <= depth && !((leaf + 1) % (1 << d)); d++)
            if (turns(c->size, t->held[FIRST + d], end, length)) return NAN;
    }
    return total;
}

static void sample(Trajectory *t, double step_size) {
    const Chain *c = t->chain;
    double total = -t->held[START]->energy;
    t->held[BACK] = t->held[FRONT] = t->held[CHOSEN] = t->held[START];
    for (long depth = 0; depth < c->max_depth && depth < most_depth; depth++) {
        int side = c->uniform(c->generator) < 0.5 ? FRONT : BACK;
        t->held[EDGE] = t->held[side];
        double weight = tree(t, side == FRONT ? step_size : -step_size, depth);
        if (weight != weight) return;
        if (c->uniform(c->generator) < exp(weight - total)) t->held[CHOSEN] = t->held[CANDIDATE];
        t->held[side] = t->held[EDGE];
        total = log_add_exp(total, weight);
        if (turns(c->size, t->held[BACK], t->held[FRONT], 1)) return;
    }
}

static double slope_along(const Chain *c, long flow, const double *x, const double *gradient) {
    const double *rate = c->rates + flow * c->size, *shift = c->shifts + flow * c->size;
    double total = 0;
    SUMMING for (long i = 0; i < c->size; i++)
        total += gradient[i] * (rate[i] * x[i] + shift[i]) + rate[i];
    return total;
}

/* HMC along each flow in turn, in the target's own coordinates. It needs only `now` of the phases. */
static void follow_flows(Trajectory *t, Phase *now, const double *momenta) {
    const Chain *c = t->chain;
    const long n = c->size;
    const Phase *spare = t->phases + (now == t->phases);
    double *x = spare->position, *gradient = spare->gradient;
    colour(c, now->position, x);
    stretch(c, now->gradient, 1);
    SIMD for (long i = 0; i < n; i++) gradient[i] = now->gradient[i] / c->scale[i];
    for (long flow = 0; flow < c->flows; flow++) {
        const double *rate = c->rates + flow * n, *shift = c->shifts + flow * n;
        double size = 0.4 + 0.8 * c->uniform(c->generator), momentum = momenta[flow];
        double slope = slope_along(c, flow, x, gradient), time = 0, total = 0;
        for (long left = c->flow_steps; left-- && is_finite(slope); t->leapfrogs++) {
            time += size * (momentum += size / 2 * slope);
            SIMD for (long i = 0; i < n; i++) {
                double exponent = rate[i] * time, speed = rate[i] * x[i] + shift[i];
                c->point[i] = x[i] + speed * time * pick(exponent == 0, 1, expm1(exponent) / exponent);
            }
            c->density(c->cells, c->constants, c->tables);
            slope = is_finite(*c->value) ? slope_along(c, flow, c->point, c->gradient) : NAN;
            momentum += size / 2 * slope;
        }
        SUMMING for (long i = 0; i < n; i++) total += rate[i];
        double kinetic = (momentum * momentum - momenta[flow] * momenta[flow]) / 2;
        double gain = *c->value + time * total - now->log_p - kinetic;
        if (is_finite(slope) && c->uniform(c->generator) < exp(gain)) {
            copy(n, c->point, x);
            copy(n, c->gradient, gradient);
            now->log_p = *c->value;
        }
    }
    SIMD for (long i = 0; i < n; i++) {
        now->position[i] = (x[i] - c->loc[i]) / c->scale[i];
        now->gradient[i] = gradient[i] * c->scale[i];
    }
    stretch(c, now->position, 1);
    stretch(c, now->gradient, 0);
}

/* From a white `position`, which it moves. Each iteration has `momenta` for the coordinates and the
   flows, and its row gets the white position and gradient, and then the other fields of a `Run`. */
void run(Chain *c, double *position, long iterations, const double *momenta, double *rows) {
    const long n = c->size;
    Trajectory t = {c};
    for (int i = 0; i < PHASES; i++) {
        double *own = c->room + 3 * n * i;
        t.phases[i] = (Phase){own, own + n, own + 2 * n};
    }
    Phase *now = t.phases;
    copy(n, position, now->position);
    evaluate(c, now);
    for (; iterations--; momenta += n + c->flows, rows += 2 * n + 6) {
        __builtin_memset(t.held, 0, sizeof t.held);
        t.accepted = t.steps = t.leapfrogs = t.diverged = t.met_wall = 0;
        copy(n, momenta, now->momentum);
        now->energy = dot(n, momenta, momenta) / 2 - now->log_p;
        t.held[START] = now;
        sample(&t, c->step_size * (0.8 + 0.4 * c->uniform(c->generator)));
        now = t.held[CHOSEN];
        if (c->flows && !*c->stop) follow_flows(&t, now, momenta + n);
        double acceptance = t.accepted / t.steps, is_stuck = now == t.held[START] && !t.met_wall;
        c->step_size *= exp(c->rate * (acceptance - c->acceptance));
        double facts[] = {now->log_p, acceptance, is_stuck, t.diverged, c->step_size, t.leapfrogs};
        copy(n, now->position, rows);
        copy(n, now->gradient, rows + n);
        copy(6, facts, rows + 2 * n);
    }
    copy(n, now->position, position);
}
