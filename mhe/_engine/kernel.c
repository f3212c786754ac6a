/* The operations that solvers are made of: the twin of solvers/kernel.py and solvers/outliers.py. */

#define TIMED(phase, statement) \
    do { \
        double began = e->seconds ? e->clock() : 0; \
        statement; \
        if (e->seconds) e->seconds[phase] += e->clock() - began; \
    } while (0)

static int fail(Engine *e, Count reason) {
    e->reason = reason;
    return 0;
}

static double give_up(Engine *e, Count reason) {
    e->reason = reason;
    return INFINITY;
}

static int spent(const Engine *e) { return e->intervals->elements > e->allowance; }

static void allow(Engine *e) {
    const Window *w = &e->window;
    double elements = 0;
    RANGE(k, 0, LAST) elements += fabs(*AT(steps, k));
    e->intervals->elements = 0;
    const double filled = larger(smaller(w->length + 1, FILLED_NODES) / (double)COUNT, 1);
    e->allowance = (Count)smaller(MOST_LINEARISATIONS * (elements + (double)COUNT) * filled, FEWEST_LINEARISATIONS * elements + SPARE_ELEMENTS);
}

/* No deadline if `seconds` is negative. */
void set_deadline(Engine *e, double seconds) {
    e->intervals->clock = seconds < 0 ? 0 : e->clock;
    if (seconds >= 0) e->intervals->deadline = e->clock() + seconds;
}

static int evaluate_rows(Engine *e, Batch *batch, Count first, Count last) {
    Count offset = e->window.marks->first;
    int succeeded;
    TIMED(PHASE_LINEARISE, succeeded = e->evaluate(batch, (int)(offset + first), (int)(offset + last)));
    return succeeded;
}

static int evaluate(Engine *e, Count first) {
    const Window *w = &e->window;
    RANGE(k, first, COUNT) move_numbers(AT(point, k), AT(x, k), N);
    return evaluate_rows(e, e->nodes, first, COUNT) || fail(e, OUTPUTS_FAILED);
}

static int linearise_from(Engine *e, Count first, int extend) {
    const Window *w = &e->window;
    touch(w, first), w->marks->linearised = 0;
    if (!evaluate_rows(e, e->intervals, first, LAST)) return fail(e, MODEL_FAILED);
    if (w->marks->extras) RANGE(k, first, LAST) if (!*AT(dt, k)) EACH(i, N) {
        if (AT(fresh, k + 1)[i] == AT(fresh, k + 1)[i]) AT(F, k)[i] = AT(fresh, k + 1)[i], clear(AT(A, k) + i * N, N);
    }
    if (extend) {
        place(w, LAST, AT(F, LAST - 1));
        move_numbers(AT(start, LAST), AT(x, LAST), N);
    }
    return (int)(w->marks->linearised = evaluate(e, first));
}

static int linearise(Engine *e) { return linearise_from(e, 0, 0); }

void factor(Engine *e) {
    const Window *w = &e->window;
    Marks *marks = w->marks;
    if (marks->factored >= COUNT && !marks->mean_moved) return;
    TIMED(PHASE_FACTORISE, e->filter_forwards(w, marks->factored, marks->mean_moved ? 0 : marks->factored));
    marks->factored = marks->factored > COUNT ? marks->factored : COUNT, marks->mean_moved = 0;
}

static int refresh_from(Engine *e, Count first) {
    const Window *w = &e->window;
    if (!linearise_from(e, first, 0)) return 0;
    factor(e);
    return (w->marks->linearised = bounded(AT(cov, LAST), N * N, INFINITY)) || fail(e, COVARIANCE_LOST);
}

static int refresh(Engine *e) { return refresh_from(e, 0); }

/* `force` (count x n) may be null. */
static double step(Engine *e, const double *force) {
    const Window *w = &e->window;
    int violated, met, held = 0;
    factor(e);
    if (w->marks->constrained && w->held_width) TIMED(PHASE_CONSTRAINTS, held = e->hold_limits(w, force, e->known, e->held_work));
    if (!held) TIMED(PHASE_SUBSTITUTE, e->smooth_backwards(w, force, e->moves, e->sweep_work));
    double size = e->measure(w, &violated);
    if (!held && size < OVERFLOWED && violated) {
        TIMED(PHASE_CONSTRAINTS, met = impose(e));
        if (!met) return give_up(e, LIMITS_UNMET);
        size = e->measure(w, &violated);
    } else if (!held) {
        clear_reactions(w);
    }
    return size < OVERFLOWED ? size : give_up(e, STEP_LOST);
}

/* Returns the largest relative change of a weight. The nodes before the first change above `tolerance` keep theirs. */
static double reweight_readings(Engine *e, Count path, Count first, double tolerance) {
    const Window *w = &e->window;
    double largest = 0;
    RANGE(k, first, COUNT) {
        double *own = AT(weight, k);
        residuals(e, k, path);
        const double *weights = losses(e) + 1;
        EACH(i, NY) if (weights[i] != own[i]) largest = larger(fabs(weights[i] - own[i]) / (weights[i] + own[i] + NEGLIGIBLE_WEIGHT), largest);
        if (largest > tolerance) move_numbers(own, weights, NY), touch(w, k);
    }
    return largest;
}

/* Move each weight on along its secant. `before` has its last two inputs, and what the loss made of the first. */
static void extrapolate_weights(Engine *e, Count first, int started) {
    const Window *w = &e->window;
    RANGE(k, first, COUNT) EACH(i, NY) {
        double *before = e->weights_before + 3 * (k * NY + i), *weight = AT(weight, k) + i, found = *weight;
        if (started && found != before[1] && before[1] != before[0]) {
            double rate = clip((found - before[2]) / (before[1] - before[0]), 0, FASTEST_RATE);
            *weight = clip(found + rate / (1 - rate) * (found - before[1]), found / 2, 2 * found);
        }
        before[0] = before[1], before[1] = *weight, before[2] = found;
    }
}

/* Fill `leaning` with the force that makes up for the factors' weights at the trial path. Returns the largest change of a
 * reading's pull; or infinity, if a weight is too far off. `pulls` has each one as used, as found, and its last miss. */
static double lean(Engine *e, Count passes) {
    const Window *w = &e->window;
    double largest = 0, product = 0, square = 0;
    if (!passes) clear(e->pulls, 3 * COUNT * NY);
    NODES(k) {
        const double *r = residuals(e, k, w->at.trial), *weights = losses(e) + 1, *own = AT(weight, k);
        EACH(i, NY) {
            double *pull = e->pulls + 3 * (k * NY + i), found = (weights[i] - own[i]) * r[i], miss = found - pull[0];
            if (fabs(weights[i] - own[i]) > FARTHEST_LEANING * (weights[i] + own[i])) return INFINITY;
            product += miss * (miss - pull[2]), square += (miss - pull[2]) * (miss - pull[2]);
            largest = larger(fabs(miss), largest);
            pull[0] = found - pull[1], pull[1] = found, pull[2] = miss;
        }
    }
    const double ahead = passes && square > 0 ? clip(-product / square, -LONGEST_BACK, LONGEST_AHEAD) : 0;
    clear(e->leaning, COUNT * N);
    NODES(k) EACH(i, NY) {
        double *pull = e->pulls + 3 * (k * NY + i);
        pull[0] = pull[1] + ahead * pull[0];
        if (pull[0] != 0) mix(i + 1, N, pull[0], AT(whiten, k) + i * NY, AT(C, k), e->leaning + k * N);
    }
    return largest;
}

double robust_step(Engine *e, Count first, double tolerance, Count most, const double *force, double share) {
    const Window *w = &e->window;
    double size = step(e, force);
    if (!w->robust) return size;
    RANGE(k, first, COUNT) EACH(i, NY) e->weights_before[3 * (k * NY + i) + 1] = AT(weight, k)[i];
    Count leaned = 0;
    double previous = INFINITY;
    for (Count pass = 0; pass < most && size < INFINITY; pass++) {
        double settled = larger(tolerance, share * smaller(size, 1)), change = share ? lean(e, leaned) : INFINITY;
        if (change < settled) break;
        leaned = change < INFINITY ? leaned + 1 : 0;
        if (!leaned && reweight_readings(e, w->at.trial, first, 0) < settled) break;
        if (!leaned) extrapolate_weights(e, first, pass > 0);
        size = step(e, leaned ? e->leaning : force);
        if (leaned > 1 && change * change < settled * previous) break;
        previous = change;
    }
    return size;
}

static void blend(Count count, double share, const double *before, double *now) {
    RANGE(i, 0, count) now[i] = before[i] + share * (now[i] - before[i]);
}

/* As `linearise`, but the linear model moves only by these shares of the way to its new values and slopes. */
static int linearise_partly(Engine *e, double values_share, double slopes_share) {
    const Window *w = &e->window;
    Count ne = NY + w->ng, width = (N + ne) * (N + 1);
    NODES(k) {
        double *F = e->model_before + k * width, *E = F + N, *A = E + ne, *C = A + N * N;
        EACH(i, N) e->scratch[i] = AT(x, k)[i] - AT(point, k)[i];
        copy(F, AT(F, k), N), copy(E, AT(E, k), ne), copy(A, AT(A, k), N * N), copy(C, AT(C, k), ne * N);
        apply(N, N, 1, A, e->scratch, F), apply(ne, N, 1, C, e->scratch, E);
    }
    if (!linearise(e)) return 0;
    NODES(k) {
        const double *F = e->model_before + k * width, *E = F + N, *A = E + ne, *C = A + N * N;
        blend(ne, values_share, E, AT(E, k)), blend(ne * N, slopes_share, C, AT(C, k));
        if (k < LAST) blend(N, values_share, F, AT(F, k)), blend(N * N, slopes_share, A, AT(A, k));
    }
    return 1;
}

static void reweight(Engine *e) {
    if (e->window.robust) reweight_readings(e, e->window.at.x, 0, 0);
}

static void begin(const Window *w) { NODES(k) move_numbers(AT(start, k), AT(x, k), N); }

static int rewind_to_start(Engine *e) {
    const Window *w = &e->window;
    NODES(k) place(w, k, AT(start, k)), clear(AT(costate, k), N);
    return linearise(e);
}

static double settled_cost(Engine *e) {
    if (!linearise(e)) return INFINITY;
    reweight(e);
    const Window *w = &e->window;
    double volume = 0;
    if (step(e, 0) == INFINITY) return INFINITY;
    if (w->directions) NODES(k) EACH(i, NM) volume += log(AT(variances, k)[i]) / 2;
    return joint_cost(e, w->at.trial, w->at.trial_costate) + volume;
}

static void weigh_new_readings(Engine *e, Count k) {
    const Window *w = &e->window;
    double *r = residuals(e, k, w->at.x), *c = e->scratch;
    EACH(i, NY) {
        double variance = 0;
        clear(c, N);
        mix(i + 1, N, 1, AT(whiten, k) + i * NY, AT(C, k), c);
        EACH(j, N) if (c[j] != 0) variance += c[j] * dot(N, AT(predicted, k) + j * N, c);
        r[i] /= sqrt(1 + fabs(variance));
    }
    const double *weights = losses(e) + 1;
    EACH(i, NY) AT(weight, k)[i] = smaller(weights[i], 1);
}

static void settle_weights(Engine *e) {
    const Window *w = &e->window;
    NODES(k) EACH(i, NY) if (AT(weight, k)[i] > 1) AT(weight, k)[i] = 1, touch(w, k);
    factor(e);
}
