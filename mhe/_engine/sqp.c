/* Gauss-Newton SQP: the twin of solvers/sqp.py. A solve adds to `iterations`, and leaves its note in `reason`. */

static double sqp_step(Engine *e) {
    e->iterations++;
    return robust_step(e, 0, WEIGHTS_SHARE * e->options.tolerance, WEIGHTS_PASSES, 0);
}

static int stop(Engine *e, Count reason) {
    e->reason = reason;
    factor(e);
    return 1;
}

static int full_steps(Engine *e) {
    const Window *w = &e->window;
    double previous = INFINITY;
    RANGE(iteration, 1, PATIENCE) {
        double size = sqp_step(e);
        if (!(size < SHRINKING * previous)) break;
        accept(w);
        double left = !w->robust && previous < INFINITY ? RATE_MARGIN * size * size / previous : size;
        if (smaller(size, left) <= e->options.tolerance || (!w->robust && w->linear)) return stop(e, NO_REASON);
        if (!linearise(e, 0)) break;
        reweight(e);
        previous = size;
    }
    return 0;
}

static int damped_steps(Engine *e) {
    const Window *w = &e->window;
    const Options *o = &e->options;
    double deadline = o->time_budget < 0 ? INFINITY : e->clock() + o->time_budget, fall = INFINITY;
    NODES(k) clear(SEARCH(k), NL);
    RANGE(iteration, 0, o->max_iterations < 0 ? PATIENCE : o->max_iterations) {
        double began = deadline < INFINITY ? e->clock() : 0, size = sqp_step(e);
        if (size == INFINITY) return 0;
        if (size <= o->tolerance || (w->linear && !w->robust)) return accept(w), stop(e, NO_REASON);
        int found = search(e, deadline, &fall), late = deadline < INFINITY && 2 * e->clock() - began > deadline;
        if (!found && !late) return size < NEAR_SOLUTION * o->tolerance ? stop(e, NO_REASON) : fail(e, NO_DESCENT);
        reweight(e);
        if (late) return stop(e, TIME_BUDGET);
        if (o->cost_tolerance >= 0 && fall <= o->cost_tolerance) return stop(e, COST_TOLERANCE);
    }
    return o->max_iterations < 0 ? fail(e, UNCONVERGED) : stop(e, ITERATION_CAP);
}

static int converge(Engine *e) { return full_steps(e) || (rewind_to_start(e) && damped_steps(e)); }

int solve_sqp(Engine *e) {
    const Options *o = &e->options;
    e->iterations = 0;
    if (o->max_iterations >= 0 || o->time_budget >= 0 || o->cost_tolerance >= 0) return damped_steps(e);
    if (!converge(e)) return 0;
    better_inside(e, converge);
    return 1;
}
