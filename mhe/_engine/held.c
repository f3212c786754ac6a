/* Many limits at once, as part of sweep.c. Those that are held enter a second sweep as exact readings, so the work
 * does not grow with their number. The set starts as the last one, and every limit that pulls or is passed changes
 * sides (the primal-dual active-set method). That can cycle, and limits.c, which finds the same solution, takes over.
 *
 * `sides` is count x limits: 1 where the lower limit is held, -1 for the upper, and otherwise 0. */

/* A node's factors. A held limit has its covariance with the state, its inverse variance, and its force. */
typedef struct { double *mean, *cov, *slopes, *cross, *surprise, *variances, *links, *precisions, *forces, *x, *costate; } Held;

INLINE Held held_at(const Window *w, double *room, Count k) {
    Held h;
    h.cov = room + (k + 1) * w->held_width, h.mean = h.cov + N * N, h.x = h.mean + N, h.costate = h.x + N;
    h.slopes = h.costate + N, h.cross = h.slopes + NM * N, h.surprise = h.cross + NM * N, h.variances = h.surprise + NM;
    h.links = h.variances + NM, h.precisions = h.links + NL * N, h.forces = h.precisions + NL;
    return h;
}

/* Take in limit i. One that the others already fix has precision 0. Returns its force if no later node pulled. */
INLINE double hold(const Window *w, Count k, Count i, double edge, Held h) {
    double *restrict link = h.links + i * N, variance, free, value;
    if (i < N) {
        EACH(j, N) link[j] = h.cov[i * N + j];
        variance = link[i], free = AT(cov, k)[i * N + i], value = AT(point, k)[i] + h.mean[i];
    } else {
        const double *slope = LIMIT_SLOPE(k, i);
        free = 0, value = AT(E, k)[NY + i - N] + dot(N, slope, h.mean);
        EACH(j, N) link[j] = dot(N, h.cov + j * N, slope), free += slope[j] * slope[j] * AT(cov, k)[j * N + j];
        variance = dot(N, slope, link) + w->softness[i];
    }
    if (!(variance > LEAST_HELD_SHARE * free && free > 0)) return h.precisions[i] = 0;
    double precision = h.precisions[i] = 1 / variance;
    multiply((Product){N, N, 1, 1, 0, -precision, link, link, 1, h.cov});
    add(N, (edge - value) * precision, link, h.mean);
    return (edge - value) * precision;
}

static void filter_held(const Window *w, Count first, const double *sides, const double *pushes, double *room) {
    const Algebra *a = &w->algebra;
    RANGE(k, first, COUNT) {
        Held h = held_at(w, room, k), before = held_at(w, room, k - 1);
        const double *reached = k ? AT(F, k - 1) : w->prior_mean;
        EACH(i, N) h.mean[i] = reached[i] - AT(point, k)[i];
        if (k) apply(N, N, 1, AT(A, k - 1), before.mean, h.mean), spread_ahead(a, AT(A, k - 1), before.cov, AT(noise, k - 1), room, 0);
        standardise(a, AT(whiten, k), AT(weight, k), AT(y, k), AT(E, k), AT(C, k), h.slopes, h.surprise);
        apply(NM, N, -1, h.slopes, h.mean, h.surprise);
        correct(a, k ? room : w->prior_cov, h.cov, h.slopes, h.cross, h.surprise, h.variances);
        mix(NM, N, 1, h.surprise, h.cross, h.mean);
        RANGE(i, 0, NL) if (sides[k * NL + i]) h.forces[i] = hold(w, k, i, (sides[k * NL + i] > 0 ? AT(lower, k) : AT(upper, k))[i], h);
        RANGE(i, N - w->directions, N) add(N, AT(force, k)[i], h.cov + i * N, h.mean);
        if (pushes) mix(N, N, 1, pushes + k * N, h.cov, h.mean);
    }
}

/* Fill the path, its costate and the `reactions`, and change the sides that are wrong. Returns the first node with a
 * change, COUNT if there is none, and -1 if a limit that cannot be held is passed. */
static Count smooth_held(const Window *w, double *sides, const double *pushes, double *reactions, double *room) {
    double small[STATES + OUTPUTS + 1], *pull = STATES ? small : w->algebra.work;
    Count changed = COUNT;
    int stuck = 0;
    EACH(i, N) pull[i] = 0;
    for (Count k = LAST; k >= 0; k--) {
        Held h = held_at(w, room, k);
        EACH(i, N) h.x[i] = AT(point, k)[i] + h.mean[i];
        mix(N, N, 1, pull, h.cov, h.x);
        if (w->directions) add(N, 1, AT(force, k), pull);
        if (pushes) add(N, 1, pushes + k * N, pull);
        for (Count i = NL - 1; i >= 0; i--) {
            double *side = sides + k * NL + i, force = 0;
            if (*side && h.precisions[i]) {
                force = h.forces[i] - h.precisions[i] * dot(N, h.links + i * N, pull);
                if (i < N) pull[i] += force;
                else add(N, force, LIMIT_SLOPE(k, i), pull);
                if (!(*side * force >= 0)) *side = 0, changed = k;
            } else {
                double value = limited(w, k, i, h.x), below = AT(lower, k)[i] - value, above = value - AT(upper, k)[i];
                if (!(below <= 0 && above <= 0) && !(larger(below, above) <= limit_tolerance(w, k, i))) {
                    if (*side) stuck = 1;
                    else *side = below > 0 ? 1 : -1, changed = k;
                }
            }
            reactions[k * NL + i] = force;
        }
        pull_back(w, k, h.slopes, h.cross, h.surprise, pull, h.costate, pull + N);
    }
    return stuck && changed == COUNT ? -1 : changed;
}

/* Set `trial`, its costate and the reactions, or return 0 with nothing changed. `pushes` (count x n) may be null, and
 * `sides` has room for twice its size. */
int hold_limits(const Window *w, const double *pushes, double *sides, double *room) {
    double *reactions = sides + COUNT * NL;
    Count held = 0, newest = 0;
    NODES(k) RANGE(i, 0, NL) {
        double reaction = AT(reaction, k)[i];
        sides[k * NL + i] = reaction > 0 ? AT(lower, k)[i] > -INFINITY : reaction < 0 ? -(AT(upper, k)[i] < INFINITY) : 0;
        held += reaction != 0, newest += k == LAST && reaction != 0;
    }
    if (NM > NY || held < N + FEWEST_HELD) return 0;
    if (!newest) RANGE(i, 0, NL) {
        double side = sides[(LAST - 1) * NL + i];
        sides[LAST * NL + i] = fabs((side > 0 ? AT(lower, LAST) : AT(upper, LAST))[i]) < INFINITY ? side : 0;
    }
    for (Count pass = 0, first = 0; pass < HELD_PASSES && first >= 0; pass++) {
        filter_held(w, first, sides, pushes, room);
        if ((first = smooth_held(w, sides, pushes, reactions, room)) < COUNT) continue;
        w->marks->constrained = 0;
        NODES(k) {
            Held h = held_at(w, room, k);
            copy(AT(trial, k), h.x, N), copy(AT(trial_costate, k), h.costate, N);
            RANGE(i, 0, NL) w->marks->constrained |= (AT(reaction, k)[i] = reactions[k * NL + i]) != 0;
        }
        return 1;
    }
    return 0;
}
