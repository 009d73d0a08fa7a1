/* One chain of the sampler in nuts.py, on a compiled density. The two have the same tests. */

#define SUMMING _Pragma("omp simd reduction(+:total)")
#define SIMD _Pragma("omp simd")
double exp(double), log1p(double), fabs(double);

/* As `_Chain` in native_nuts.py. */
typedef struct {
    void (*density)(double *, const double *, const int *);
    double *cells;
    const double *constants;
    const int *tables;
    double *point, *value, *gradient;
    double (*uniform)(void *);
    void *generator;
    const double *loc, *scale, *directions, *stretch;
    /* Room for the vectors of all phases. */
    double *room;
    long size, rank, max_depth, most_halvings;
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
    int diverged, is_broken, met_wall;
} Trajectory;

const long vectors_needed = 3 * PHASES;

static int is_finite(double x) { return x - x == 0; }

static double dot(long n, const double *a, const double *b) {
    double total = 0;
    SUMMING for (long i = 0; i < n; i++) total += a[i] * b[i];
    return total;
}

static void add(long n, double factor, const double *a, const double *b, double *out) {
    SIMD for (long i = 0; i < n; i++) out[i] = a[i] + factor * b[i];
}

static double log_sum(double a, double b) { return (a > b ? a : b) + log1p(exp(-fabs(a - b))); }

/* In place, which is right because the directions are orthonormal. */
static void stretch(const Chain *c, double *x) {
    for (long k = 0; k < c->rank; k++) {
        const double *direction = c->directions + k * c->size;
        add(c->size, (c->stretch[k] - 1) * dot(c->size, direction, x), x, direction, x);
    }
}

static void evaluate(const Chain *c, Phase *at) {
    const long n = c->size;
    double *x = c->point, *slope = at->gradient;
    __builtin_memcpy(x, at->position, n * sizeof(double));
    stretch(c, x);
    SIMD for (long i = 0; i < n; i++) x[i] = c->loc[i] + c->scale[i] * x[i];
    c->density(c->cells, c->constants, c->tables);
    double total = 0;
    SUMMING for (long i = 0; i < n; i++) total += slope[i] = c->scale[i] * c->gradient[i];
    stretch(c, slope);
    at->log_p = is_finite(total) ? *c->value : __builtin_nan("");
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
            t->diverged = t->is_broken = is_finite(end->log_p);
            t->accepted += t->met_wall = !t->diverged;
            return 0;
        }
    double rise = end->energy - t->held[START]->energy;
    t->accepted += halvings ? 0 : rise > 0 ? exp(-rise) : 1;
    t->held[END] = end;
    while (halvings--)
        if ((t->is_broken = keeps_energy(t, end, leapfrogs(t, end, -length, halvings)))) return 0;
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
        if (!end) return __builtin_nan("");
        total = leaf ? log_sum(total, -end->energy) : -end->energy;
        if (c->uniform(c->generator) < exp(-end->energy - total)) t->held[CANDIDATE] = end;
        for (long d = 1; d <= depth && !(leaf % (1 << d)); d++) t->held[FIRST + d] = end;
        for (long d = 1; d <= depth && !((leaf + 1) % (1 << d)); d++)
            if (turns(c->size, t->held[FIRST + d], end, length)) return __builtin_nan("");
    }
    return total;
}

static void sample(Trajectory *t, double step_size) {
    const Chain *c = t->chain;
    double total = -t->held[START]->energy;
    t->held[BACK] = t->held[FRONT] = t->held[CHOSEN] = t->held[START];
    for (long depth = 0; depth < c->max_depth; depth++) {
        int side = c->uniform(c->generator) < 0.5 ? FRONT : BACK;
        t->held[EDGE] = t->held[side];
        double weight = tree(t, side == FRONT ? step_size : -step_size, depth);
        if (weight != weight) return;
        if (c->uniform(c->generator) < exp(weight - total)) t->held[CHOSEN] = t->held[CANDIDATE];
        t->held[side] = t->held[EDGE];
        total = log_sum(total, weight);
        if (turns(c->size, t->held[BACK], t->held[FRONT], 1)) return;
    }
}

/* From a white `position`, which it moves, with a row of `momenta` for each iteration. Each row of
   `rows` gets the white position and gradient, and then the other fields of a `Run`. */
void run(Chain *c, double *position, long iterations, const double *momenta, double *rows) {
    const long n = c->size, bytes = n * sizeof(double);
    Trajectory t = {c};
    for (int i = 0; i < PHASES; i++) {
        double *own = c->room + 3 * n * i;
        t.phases[i] = (Phase){own, own + n, own + 2 * n};
    }
    Phase *now = t.phases;
    __builtin_memcpy(now->position, position, bytes);
    evaluate(c, now);
    for (; iterations--; momenta += n, rows += 2 * n + 6) {
        __builtin_memset(t.held, 0, sizeof t.held);
        t.steps = t.accepted = t.leapfrogs = t.diverged = t.is_broken = t.met_wall = 0;
        __builtin_memcpy(now->momentum, momenta, bytes);
        now->energy = dot(n, momenta, momenta) / 2 - now->log_p;
        t.held[START] = now;
        sample(&t, c->step_size * (0.8 + 0.4 * c->uniform(c->generator)));
        now = t.held[CHOSEN];
        double acceptance = t.accepted / t.steps;
        c->step_size *= exp(c->rate * (acceptance - c->acceptance));
        int is_stuck = now == t.held[START] && !t.met_wall;
        double facts[] = {now->log_p, acceptance, is_stuck, t.diverged, c->step_size, t.leapfrogs};
        __builtin_memcpy(rows, now->position, bytes);
        __builtin_memcpy(rows + n, now->gradient, bytes);
        __builtin_memcpy(rows + 2 * n, facts, sizeof facts);
    }
    __builtin_memcpy(position, now->position, bytes);
}
