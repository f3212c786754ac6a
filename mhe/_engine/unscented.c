/* The bounded unscented filter of a challenge: the twin of _recursions/unscented.py, with its default options.
 *
 * A row of `deviations` belongs to each point but the centre, and D' D is the covariance. */

typedef struct { double *mean, *cov, *points, *deviations, *expected, *work; } Belief;

#define SIDES (2 * N)
#define REACH ((double)(N < 3 ? N : 3))

/* Points of the belief's moments, the centre first. A direction without spread gets none. */
static void draw(const Window *w, Belief b) {
    double *L = b.work;
    EACH(j, N) {
        double pivot = b.cov[j * N + j] - dot(j, L + j * N, L + j * N);
        double inverse = pivot > CERTAIN * b.cov[j * N + j] ? 1 / sqrt(pivot) : 0;
        EACH(i, N) {
            L[i * N + j] = i < j ? 0 : (b.cov[i * N + j] - dot(j, L + i * N, L + j * N)) * inverse;
            double step = sqrt(REACH) * L[i * N + j];
            b.points[(1 + j) * N + i] = b.mean[i] + step, b.points[(1 + N + j) * N + i] = b.mean[i] - step;
        }
    }
    copy(b.points, b.mean, N);
}

/* The mean of `size` columns of values at the points, and their deviations. Both kinds of row may be wider. */
static void moments(const Window *w, const double *values, Count width, Count size, double *mean, double *deviations, Count stride) {
    const double weight = 0.5 / REACH, share = REACH / (double)N, shift = (sqrt(2 / share) - 1) * share;
    RANGE(j, 0, size) {
        double bend = 0;
        RANGE(p, 0, SIDES) bend += weight * (values[(p + 1) * width + j] - values[j]);
        RANGE(p, 0, SIDES) deviations[p * stride + j] = sqrt(weight) * (values[(p + 1) * width + j] - values[j] + shift * bend);
        mean[j] = values[j] + bend;
    }
}

static void gather_covariance(const Window *w, Belief b, Count stride) {
    clear(b.cov, N * N);
    RANGE(p, 0, SIDES) EACH(i, N) add(N, b.deviations[p * stride + i], b.deviations + p * stride, b.cov + i * N);
}

/* Evaluate a map of node k at the points. Beyond a bound the model is continued along its tangent. */
static int evaluate_points(Engine *e, Belief b, Count k, const double *u, Batch *points, Batch *tangent) {
    const Window *w = &e->window;
    const Count size = points->map->size;
    int outside = 0;
    copy(points->u.data, u, w->nu), *points->dt.data = *AT(dt, k);
    RANGE(p, 0, SIDES + 1) {
        double *x = points->x.data + p * N;
        EACH(i, N) outside |= (x[i] = clip(b.points[p * N + i], w->lowest[i], w->highest[i])) != b.points[p * N + i];
        points->steps.data[p] = 0, copy(points->z.data + p * w->nz, e->rival_z, w->nz);
    }
    if (!e->evaluate(points, 0, 1)) return 0;
    if (*points->explicit.data) RANGE(p, 1, SIDES + 1) { /* the points near the centre need no check of their own */
        points->steps.data[p] = *points->steps.data, points->explicit.data[p] = 1;
        copy(points->checked_at.data + p * N, points->x.data, N);
    }
    if (!e->evaluate(points, 1, (int)SIDES + 1)) return 0;
    if (!outside) return 1;
    EACH(i, N) {
        double margin = smaller(0.5 * sqrt(b.cov[i * N + i]), (w->highest[i] - w->lowest[i]) / 2);
        tangent->x.data[i] = clip(b.mean[i], w->lowest[i] + margin, w->highest[i] - margin);
    }
    copy(tangent->u.data, u, w->nu), copy(tangent->z.data, e->rival_z, w->nz);
    *tangent->dt.data = *AT(dt, k), *tangent->steps.data = 0;
    if (e->evaluate(tangent, 0, 1)) RANGE(p, 0, SIDES + 1) {
        EACH(i, N) b.work[i] = b.points[p * N + i] - points->x.data[p * N + i];
        apply(size, N, 1, tangent->jacobian.data, b.work, points->out.data + p * size);
    }
    return 1;
}

/* Move the mean to the nearest point within the bounds. */
static void project_belief(Engine *e, Belief b) {
    const Window *w = &e->window;
    Dual *d = &e->dual;
    int outside = 0;
    EACH(i, N) outside |= b.mean[i] < w->lowest[i] || b.mean[i] > w->highest[i];
    if (!outside) return;
    d->count = d->active_count = 0;
    RANGE(side, 0, 2) EACH(i, N) {
        double edge = side ? w->highest[i] : w->lowest[i], spread = sqrt(larger(b.cov[i * N + i], 0));
        if (!(fabs(edge) < INFINITY && spread > 0)) continue;
        Count c = d->count++;
        d->row[c] = i, d->sign[c] = SIGN(side), d->scale[c] = 1 / spread;
        d->shortfall[c] = SIGN(side) * (edge - b.mean[i]), d->tolerance[c] = PROJECTION_TOLERANCE * spread;
        RANGE(o, 0, c + 1) PACKED(d->M, c)[o] = d->sign[c] * d->scale[c] * b.cov[i * N + d->row[o]] * d->sign[o] * d->scale[o];
    }
    if (find_forces(d, 0)) RANGE(c, 0, d->count) add(N, reaction(d, c), b.cov + d->row[c] * N, b.mean);
    EACH(i, N) b.mean[i] = clip(b.mean[i], w->lowest[i], w->highest[i]);
}

/* The part of a vague state's spread that lies beyond a bound is cut off. */
static void confine(Engine *e, Belief b) {
    const Window *w = &e->window;
    double *lower = e->scratch, *upper = lower + N;
    EACH(i, N) {
        int vague = i < w->nx && b.cov[i * N + i] > pow(VAGUE * w->typical[i], 2);
        lower[i] = vague ? w->lowest[i] : -INFINITY, upper[i] = vague ? w->highest[i] : INFINITY;
    }
    truncate_moments(N, b.mean, b.cov, lower, upper, DEEPEST_CUT, upper + N);
    project_belief(e, b);
}

/* Fill `expected` and the deviations of [x; y] at node k. */
static int expect_readings(Engine *e, Belief b, Count k) {
    const Window *w = &e->window;
    draw(w, b);
    copy(e->rival_z, AT(z, k), w->nz);
    if (!evaluate_points(e, b, k, AT(u, k), e->rival_nodes, e->rival_node_tangent)) return 0;
    moments(w, b.points, N, N, b.work, b.deviations, N + NY);
    moments(w, e->rival_nodes->out.data, NY + w->ng, NY, b.expected, b.deviations + N, N + NY);
    copy(e->rival_z, e->rival_nodes->z.data, w->nz);
    return 1;
}

/* Take the readings y (NaN if missing) one at a time, in Potter's form. `cost` gets their squared surprise, and half
 * the logarithm of the determinant of their covariance. */
static int take_readings(Engine *e, Belief b, const double *y, const double *R, double *cost) {
    const Window *w = &e->window;
    const Count width = N + NY;
    double *T = b.work, *left = T + NY * NY, *gain = left + NY;
    whitener(&w->algebra, R, y, T);
    EACH(i, NY) left[i] = y[i] == y[i] ? y[i] - b.expected[i] : 0;
    cost[0] = cost[1] = 0;
    EACH(i, NY) if (y[i] == y[i]) {
        double *column = gain + width, miss = dot(i + 1, T + i * NY, left);
        RANGE(p, 0, SIDES) column[p] = dot(i + 1, T + i * NY, b.deviations + p * width + N);
        double variance = 1 + dot(SIDES, column, column);
        clear(gain, width), mix(SIDES, width, 1 / variance, column, b.deviations, gain);
        add(N, miss, gain, b.mean), add(NY, -miss, gain + N, left);
        RANGE(p, 0, SIDES) add(width, -column[p] / (1 + sqrt(1 / variance)), gain, b.deviations + p * width);
        cost[0] += miss * miss / variance, cost[1] += log(variance) / 2;
    }
    gather_covariance(w, b, width);
    if (!bounded(b.mean, N + N * N, HUGE_NUMBER)) return 0;
    confine(e, b);
    return 1;
}

static int move_belief(Engine *e, Belief b, Count k) {
    const Window *w = &e->window;
    draw(w, b);
    if (!evaluate_points(e, b, k, AT(held, k), e->rival_intervals, e->rival_interval_tangent)) return 0;
    moments(w, e->rival_intervals->out.data, N, N, b.mean, b.deviations, N);
    gather_covariance(w, b, N);
    add(N * N, 1, AT(noise, k), b.cov);
    return bounded(b.mean, N + N * N, HUGE_NUMBER);
}
