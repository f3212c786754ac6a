/* Gauss-Newton SQP: the twin of solvers/sqp.py. A solve adds to `iterations`, and leaves its note in `reason`. */

static double sqp_step(Engine *e) {
    e->iterations++;
    return robust_step(e, 0, SETTLED_SHARE * e->options.tolerance, WEIGHTS_PASSES, 0, WEIGHTS_LAG);
}

static int stop(Engine *e, Count reason) {
    e->reason = reason;
    factor(e);
    return 1;
}

/* Keep the moves to `trial` in `search`. Returns their product with those that were there, over those ones' square. */
static double turn(Engine *e) {
    const Window *w = &e->window;
    double product = 0, square = 0;
    EACH(i, N) {
        double unit = smaller(w->typical[i], sqrt(fabs(AT(cov, LAST)[i * N + i]))) + w->negligible[i];
        NODES(k) {
            double move = (AT(trial, k)[i] - AT(x, k)[i]) / (unit + ROUNDING * fabs(AT(x, k)[i]));
            product += move * SEARCH(k)[i], square += SEARCH(k)[i] * SEARCH(k)[i], SEARCH(k)[i] = move;
        }
    }
    return product / square;
}

/* `waiting` is the size of a step that was found but not taken. */
static int full_steps(Engine *e, double *waiting) {
    const Window *w = &e->window;
    double previous = INFINITY, length = 1;
    int slow = 0;
    RANGE(iteration, 1, PATIENCE) {
        double size = sqp_step(e);
        if (!(size < SHRINKING * previous) || spent(e)) return *waiting = size, 0;
        double left = previous < INFINITY ? size * (RATE_MARGIN * size / previous + WEIGHTS_LAG * (double)w->robust) : size;
        if (smaller(size, left) <= e->options.tolerance || (!w->robust && w->linear)) return e->accept_trial(w), stop(e, NO_REASON);
        if (slow) length = clip(length / (1 - smaller(turn(e), SHRINKING)), 1 / LONGEST_RELAXED, LONGEST_RELAXED);
        else if ((slow = size > SLOW * previous && size < 1)) turn(e);
        if (length != 1) NODES(k) blend(N, length, AT(x, k), AT(trial, k));
        e->accept_trial(w);
        if (!linearise(e)) break;
        reweight(e);
        previous = size;
    }
    return 0;
}

/* If there was no kink after all, full steps now converge. */
static int polish(Engine *e) {
    double waiting;
    save_solution(&e->window, e->averaged);
    if (linearise(e) && full_steps(e, &waiting)) return 1;
    return_to(&e->window, e->averaged);
    return refresh(e) && stop(e, NO_REASON);
}

static int averaged_steps(Engine *e, double waiting) {
    double share = 0.5, reach = larger(AVERAGING_REACH, 2 * waiting);
    int checking = 0;
    turn(e);
    RANGE(taken, 1, AVERAGING_ROUNDS * AVERAGING_PATIENCE + 1) {
        e->accept_trial(&e->window);
        if (!(checking ? linearise_partly(e, 1, 0) : linearise_partly(e, share, share))) break;
        reweight(e);
        double size = sqp_step(e);
        if (checking && size <= KINK_CHECK) return e->accept_trial(&e->window), polish(e);
        if (spent(e) || !(size < reach)) break;
        if (turn(e) < 0) share *= AVERAGING_FACTOR;
        if (checking) share = 0.5;
        int last = (taken + 1) % AVERAGING_PATIENCE == 0;
        if (last && !(share < 0.5 * AVERAGING_FACTOR)) break;
        checking = last || size <= larger(e->options.tolerance, KINK_TOLERANCE);
    }
    return 0;
}

static int damped_steps(Engine *e) {
    const Window *w = &e->window;
    const Options *o = &e->options;
    double deadline = o->time_budget < 0 ? INFINITY : e->clock() + o->time_budget, fall = INFINITY;
    NODES(k) clear(SEARCH(k), NL);
    set_deadline(e, o->time_budget);
    RANGE(iteration, 0, o->max_iterations < 0 ? PATIENCE : o->max_iterations) {
        double began = deadline < INFINITY ? e->clock() : 0, size = sqp_step(e);
        if (size == INFINITY) return 0;
        if (size <= o->tolerance || (w->linear && !w->robust)) return e->accept_trial(w), stop(e, NO_REASON);
        int found = search(e, deadline, &fall), late = deadline < INFINITY && 2 * e->clock() - began > deadline;
        if (spent(e)) return reweight(e), w->marks->lag = size, stop(e, WORK_LIMIT);
        if (!found && !late) return size < NEAR_SOLUTION * o->tolerance ? stop(e, NO_REASON) : fail(e, NO_DESCENT);
        reweight(e);
        if (late) return stop(e, TIME_BUDGET);
        if (o->cost_tolerance >= 0 && fall <= o->cost_tolerance) return stop(e, COST_TOLERANCE);
    }
    return o->max_iterations < 0 ? fail(e, UNCONVERGED) : stop(e, ITERATION_CAP);
}

static int converge(Engine *e) {
    double waiting = INFINITY;
    if (full_steps(e, &waiting) || (waiting < AVERAGING_REACH && averaged_steps(e, waiting))) return 1;
    if (!(spent(e) ? linearise(e) : rewind_to_start(e))) return 0;
    if (damped_steps(e)) return 1;
    Count reason = e->reason;
    double size = robust_step(e, 0, SETTLED_SHARE * e->options.tolerance, WEIGHTS_PASSES, 0, WEIGHTS_LAG);
    return (size < INFINITY && averaged_steps(e, size)) || fail(e, reason);
}

static int hurried(const Options *o) { return o->max_iterations >= 0 || o->time_budget >= 0 || o->cost_tolerance >= 0; }

int solve_sqp(Engine *e) {
    e->iterations = 0;
    if (hurried(&e->options)) return damped_steps(e);
    if (!converge(e)) return 0;
    better_inside(e, converge);
    return 1;
}
