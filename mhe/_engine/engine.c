/* An ordinary `predict` and `update` of MHE under RTI or SQP: the twin of stages.py.
 *
 * Nothing here allocates, and nothing needs Python. A call returns DONE; or DECLINED, if it is not an ordinary one and
 * the caller is to make it from the start; or UNFINISHED, if the model or the solve failed and recovery is up to the
 * caller. That verdict stands, and is all that a call returns, until the caller has cleared it. */
#include "common.h"
#include "kalman.c"
#include "truncation.c"
#include "trust.c"
#include "quadratic.c"
#include "window.c"
#include "objective.c"
#include "limits.c"
#include "kernel.c"
#include "marginal.c"
#include "arrival.c"
#include "interior.c"
#include "line_search.c"
#include "sqp.c"
#include "assessment.c"

static void slide_until(Engine *e, Count coming) {
    while (overfull(&e->window, coming)) {
        Count count = e->window.marks->count;
        e->window.marks->count = 2, factor(e), e->window.marks->count = count;
        TIMED(PHASE_ARRIVAL, advance_prior(e));
        slide(&e->window);
    }
}

static void expect(const Window *w) { move_numbers(AT(expected, LAST), AT(E, LAST), NY); }

static void publish(const Engine *e) {
    const Window *w = &e->window;
    move_numbers(e->mean, AT(x, LAST), N), move_numbers(e->cov, AT(cov, LAST), N * N);
    if (w->marks->constrained) narrow(e);
}

static void prepare_rti(Engine *e) {
    if (!e->window.marks->constrained) return;
    begin(&e->window);
    if (!move_inside(e)) return;
    if (!linearise(e, 0)) rewind_to_start(e);
    factor(e);
}

static int solve_rti(Engine *e) {
    const Window *w = &e->window;
    Count first = w->marks->factored < LAST ? w->marks->factored : LAST;
    e->iterations = 1;
    if (robust_step(e, first, NEW_WEIGHTS_TOLERANCE, NEW_WEIGHTS_PASSES, 0) == INFINITY) return 0;
    accept(w);
    e->reason = NO_REASON;
    return 1;
}

/* The twin of solvers/refinement.py. */
static int solve_marginal(Engine *e) {
    const Window *w = &e->window;
    double share = 1, previous = INFINITY, *solution = e->saved + COUNT * (2 * w->solution_width + N);
    double *force = solution + COUNT * w->solution_width;
    allow(e);
    w->marks->lag = 0;
    marginalise(e, 1);
    if (!solve_sqp(e)) return 0;
    if (hurried(&e->options) || w->marks->slid || !w->directions) return 1;
    Count iterations = e->iterations, note = e->reason;
    RANGE(round, 0, FORCE_ROUNDS) {
        if (spent(e)) break;
        save_solution(w, solution);
        NODES(k) copy(force + k * N, AT(force, k), N);
        if (linearise(e, 0)) {
            marginalise(e, share);
            double size = step(e, 0);
            if (size <= FORCE_TOLERANCE) break;
            begin(w);
            int solved = solve_sqp(e);
            iterations += e->iterations;
            share = size > FORCE_SHRINKING * previous ? share / 2 : share, previous = size;
            if (solved && !spent(e)) continue;
        }
        return_to(w, solution);
        w->marks->lag = 0;
        NODES(k) copy(AT(force, k), force + k * N, N);
        refresh(e);
        break;
    }
    e->iterations = iterations, e->reason = note;
    return 1;
}

/* Make the last node's outputs see the input u, and be linearised. */
static int see_input(Engine *e, const double *u, int changed) {
    const Window *w = &e->window;
    if (!changed && w->marks->linearised) return 1;
    if (changed) copy(AT(u, LAST), u, w->nu), touch(w, LAST);
    if (w->marks->linearised && !memcmp(AT(x, LAST), AT(point, LAST), sizeof(double) * N)) {
        w->marks->linearised = evaluate(e, LAST);
    } else {
        refresh(e);
    }
    if (w->marks->linearised) expect(w);
    return (int)w->marks->linearised;
}

/* Find z at the solution; and, for RTI, how far off the linearised outputs are. */
static int read_solution(Engine *e) {
    const Window *w = &e->window;
    Batch batch = *e->nodes;
    double *exact = e->scratch;
    batch.out = (Rows){exact, 0}, batch.jacobian.data = 0;
    if (!evaluate_rows(e, &batch, LAST, COUNT)) return fail(e, OUTPUTS_FAILED);
    move_numbers(e->z, AT(z, LAST), w->nz);
    if (!e->options.real_time || !w->curved_outputs) return 1;
    EACH(i, NY) exact[i] -= node_value(w, LAST, i, AT(x, LAST));
    EACH(i, NY) w->marks->lag = larger(fabs(dot(i + 1, AT(whiten, LAST) + i * NY, exact)), w->marks->lag);
    return 1;
}

static void describe(Engine *e) {
    const Window *w = &e->window;
    int *at_bound = e->report + REPORT_HEAD, *rejected = at_bound + N;
    EACH(i, N) at_bound[i] = on_bound(w, i);
    EACH(i, NY) rejected[i] = e->watch->left_out[i];
    if (!w->robust) return;
    settle_weights(e);
    const double *r = residuals(e, LAST, w->at.x);
    EACH(i, NY) rejected[i] |= w->robust_sensor[i] && fabs(r[i]) > REJECTION;
}

static void judge(Engine *e) {
    const Window *w = &e->window;
    Watch *watch = e->watch;
    Marks *marks = w->marks;
    observe(watch, NY, e->innovation, e->innovation_cov, e->report + REPORT_HEAD + N);
    Count own = window_doubt(w);
    if (own && (!watch->doubt || watch->doubt == UNSETTLED)) watch->doubt = own;
    e->report[3] = (int)watch->doubt, e->report[4] = watch->doubt ? (int)watch->sensor : 0;
    marks->holding = e->recovers && holds(w);
    marks->wait -= marks->wait > 0;
    if (!watch->doubt && !marks->wait) marks->attempts = 0;
    marks->challenging |= e->recovers && watch->doubt && watch->doubt != UNSETTLED && watch->doubt != LEFT_OUT && !marks->wait;
}

int predict(Engine *e, const double *held, double dt, double t) {
    const Window *w = &e->window;
    if (e->verdict) return e->watch->taken = 1, (int)e->verdict;
    int full = overfull(w, 1);
    int cramped = COUNT + (w->marks->holding ? w->marks->past : w->memory) >= w->capacity && !(full && w->length), lagging = e->options.real_time && !w->linear;
    if (!w->marks->linearised || w->marks->challenging || (full && !e->forgetting) || cramped) return DECLINED;
    if (dt > (1 + JITTER) * w->period) return DECLINED;
    e->watch->taken = e->predicting = 1;
    set_deadline(e, e->options.time_budget);
    factor(e);
    if (!w->marks->read) publish(e);
    if (lagging) linear_estimate(w, LAST, e->before);
    const Count count = COUNT;
    if (w->length) slide_until(e, 1);
    if (lagging && count - COUNT > 1) factor(e), linear_estimate(w, LAST, e->before);
    add_node(w, t, dt, held);
    if (!linearise(e, 1)) return (int)(e->verdict = UNFINISHED);
    reweight(e);
    factor(e);
    if (lagging) catch_up(e);
    if (!w->length) marginalise(e, 1), slide_until(e, 0), factor(e);
    expect(w);
    if (e->options.real_time) marginalise(e, 1), prepare_rti(e);
    return DONE;
}

int update(Engine *e, const double *y, const double *u) {
    const Window *w = &e->window;
    int changed = 0, again = 0;
    if (e->verdict) return e->watch->taken = 1, (int)e->verdict;
    if (w->feedthrough) RANGE(i, 0, w->nu) changed |= u[i] != AT(u, LAST)[i];
    EACH(i, NY) again |= y[i] == y[i] && AT(y, LAST)[i] == AT(y, LAST)[i];
    if (w->marks->mixture || (w->marks->read && (changed || again)) || !see_input(e, u, changed)) return DECLINED;
    EACH(i, NY) e->innovation[i] = y[i] - AT(expected, LAST)[i];
    expect_spread(&w->algebra, AT(C, LAST), AT(predicted, LAST), w->R, e->innovation_cov);
    if (absurd(e->watch, NY, e->innovation, e->innovation_cov)) return DECLINED;
    e->watch->taken = 1, e->predicting = 0;
    screen(e->watch, NY, y, e->innovation, e->innovation_cov, e->screened);
    add_readings(w, LAST, e->screened);
    w->marks->read = 1;
    if (w->robust) weigh_new_readings(e);
    begin(w);
    int leaping = !e->options.real_time && !w->linear;
    if (leaping) factor(e), linear_estimate(w, LAST, e->before);
    int solved = e->options.real_time ? solve_rti(e) : solve_marginal(e);
    if (solved && e->options.real_time && !w->linear) foresee_lag(w);
    if (solved && (w->nz || (e->options.real_time && w->curved_outputs))) solved = read_solution(e);
    e->report[0] = solved, e->report[1] = (int)e->reason, e->report[2] = (int)e->iterations;
    e->inaccurate = e->intervals->inaccurate;
    if (!solved) return (int)(e->verdict = UNFINISHED);
    describe(e);
    if (leaping) note_leap(e);
    judge(e);
    publish(e);
    return DONE;
}

/* Cross the rows of a log until one is not ordinary, or until `seconds` have passed. `mean` starts the result. */
void run(Engine *e, Log *log, double seconds) {
    const Window *w = &e->window;
    double deadline = e->clock() + seconds;
    Count report_size = REPORT_HEAD + N + NY;
    for (Count k = 0; k < log->rows && !(k && past(e, deadline)); log->done = ++k) {
        int verdict = predict(e, log->held + k * w->nu, log->dt[k], log->t[k]);
        log->predicted = verdict == DONE;
        if (verdict == DONE) verdict = update(e, log->y + k * NY, log->u + k * w->nu);
        if (verdict != DONE) return;
        log->predicted = 0;
        e->watch->observed = 0;
        copy(log->results + k * log->result_size, e->mean, log->result_size);
        memcpy(log->reports + k * report_size, e->report, sizeof(int) * report_size);
    }
}
