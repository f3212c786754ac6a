/* The error bar at the limits, and the window's own doubts: the twin of solvers/assessment.py. */

static int on_bound(const Window *w, Count i) {
    double x = AT(x, LAST)[i];
    return smaller(x - AT(lower, LAST)[i], AT(upper, LAST)[i] - x) <= w->resolution[i];
}

/* Narrow the result's covariance by the limits that are active at the last node. */
static void narrow(const Engine *e) {
    const Window *w = &e->window;
    double *link = e->scratch;
    RANGE(i, 0, NL) if (!w->equality[i]) {
        double force = fabs(AT(reaction, LAST)[i]);
        if (i < N && w->Q[i * N + i] == 0 && on_bound(w, i)) RANGE(k, 0, LAST) force += fabs(AT(reaction, k)[i]);
        if (force == 0) continue;
        narrowing(N, e->cov, link, limit_link(w, LAST, i, e->cov, link), force, w->softness[i], INFINITY);
    }
}

/* The most that is plausible for a sum of so many squares. */
static double largest_total(double degrees) {
    double spread = 2 / (9 * degrees), root = 1 - spread + COST_LEVEL * sqrt(spread);
    return degrees * root * root * root;
}

static Count window_doubt(const Window *w) {
    double total = 0, degrees = 0;
    NODES(k) EACH(i, NY) if (AT(y, k)[i] == AT(y, k)[i] && AT(weight, k)[i] >= OUTLYING_WEIGHT) {
        total += AT(surprise, k)[i] * AT(surprise, k)[i], degrees++;
    }
    if (total > degrees && !w->marks->constrained && total > largest_total(degrees)) return WINDOW_COST;
    if (w->marks->leap > LARGEST_LEAP) return LEAPT;
    if (w->marks->collapse > LARGEST_COLLAPSE && w->marks->leap > BENDING_LEAP) return COLLAPSED;
    return w->marks->lag > LARGEST_LAG ? STILL_MOVING : NO_DOUBT;
}

static int holds(const Window *w) {
    int vague = 0;
    if (!w->length || !w->directions || w->marks->slid || !(w->marks->leap > HOLDING_LEAP)) return 0;
    RANGE(i, w->nx, N) vague |= AT(cov, LAST)[i * N + i] > pow(VAGUE * AT(x, LAST)[i], 2);
    return vague;
}

static void linear_estimate(const Window *w, Count k, double *out) {
    EACH(i, N) out[i] = AT(point, k)[i] + AT(shift, k)[i], out[N + i] = sqrt(fabs(AT(cov, k)[i * N + i]));
}

static double lag(const Window *w, const double *before, const double *after) {
    double largest = 0;
    EACH(i, 2 * N) largest = larger(fabs(after[i] - before[i]) / (after[N + i % N] + w->negligible[i % N]), largest);
    return largest;
}

/* Take up to `most` damped steps, while they move node k's estimate. */
static void step_while_lagging(Engine *e, Count k, Count most) {
    const Window *w = &e->window;
    double *before = e->before, *after = before + 2 * N, fall;
    allow(e);
    NODES(j) clear(SEARCH(j), NL);
    RANGE(pass, 0, most) {
        if (!(w->marks->lag > CATCHING_UP && !spent(e) && step(e, 0) < INFINITY)) break;
        linear_estimate(w, k, before), begin(w);
        int found = search(e, INFINITY, &fall);
        reweight(e);
        factor(e);
        if (!found) break;
        linear_estimate(w, k, after);
        w->marks->lag = lag(w, before, after);
    }
}

/* After RTI has linearised again, go on stepping while that moves node k's estimate from `before`. */
static void catch_up(Engine *e, Count k) {
    const Window *w = &e->window;
    Marks *marks = w->marks;
    double *before = e->before, *after = before + 2 * N, size = larger(marks->step, 1);
    linear_estimate(w, k, after);
    marks->lag = lag(w, before, after);
    marks->leap = larger(smaller(marks->lag, LARGEST_LEAP), LEAP_FADING * marks->leap);
    marks->bend = larger(marks->lag / (size * size), BEND_FADING * marks->bend);
    if (marks->lag > CATCHING_UP) step_while_lagging(e, k, MOST_CATCHING_UP);
}

static void smooth_adopted(Engine *e) {
    Marks *marks = e->window.marks;
    marks->lag = marks->leap = LARGEST_LEAP;
    reweight(e);
    step_while_lagging(e, marks->count - 1, MOST_SMOOTHING);
}

static void note_leap(const Engine *e) {
    const Window *w = &e->window;
    linear_estimate(w, LAST, e->before + 2 * N);
    double leap = smaller(lag(w, e->before, e->before + 2 * N), LARGEST_LEAP * LARGEST_LEAP);
    w->marks->leap = larger(leap, LEAP_FADING * w->marks->leap);
}

/* `cov` is that of the estimate before. */
static void note_collapse(const Window *w, const double *cov) {
    double shrunk = 1;
    EACH(i, N) {
        double x = AT(x, LAST)[i], gap = smaller(x - AT(lower, LAST)[i], AT(upper, LAST)[i] - x);
        if (!(gap * gap < NEAR_BOUND * NEAR_BOUND * fabs(AT(cov, LAST)[i * N + i]))) continue;
        shrunk = larger(cov[i * N + i] / (fabs(AT(predicted, LAST)[i * N + i]) + w->negligible[i] * w->negligible[i]), shrunk);
    }
    w->marks->collapse = smaller(larger(COLLAPSE_FADING * w->marks->collapse, 1) * sqrt(shrunk), LARGEST_RECORDED);
}

/* What the size of an RTI step says that it has left undone. engine.c adds what the outputs say. */
static void foresee_lag(const Window *w) {
    Marks *marks = w->marks;
    marks->step = 0;
    EACH(i, N) {
        double spread = sqrt(fabs(AT(cov, LAST)[i * N + i])) + w->negligible[i];
        marks->step = larger(fabs(AT(x, LAST)[i] - AT(start, LAST)[i]) / spread, marks->step);
    }
    marks->lag = larger(FORESEEN_SHARE * marks->bend * marks->step * marks->step, marks->lag);
}
