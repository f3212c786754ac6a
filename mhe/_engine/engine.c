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
#include "refinement.c"
#include "assessment.c"
#include "staleness.c"
#include "unscented.c"
#include "challenge.c"
#include "late_readings.c"

static void slide_until(Engine *e, Count coming) {
    while (overfull(&e->window, coming)) {
        Count count = e->window.marks->count;
        int same;
        e->window.marks->count = 2, factor(e), e->window.marks->count = count;
        TIMED(PHASE_ARRIVAL, same = advance_prior(e));
        slide(&e->window, same);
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
    if (!linearise(e)) rewind_to_start(e);
    factor(e);
}

static int solve_rti(Engine *e) {
    const Window *w = &e->window;
    Count first = w->marks->factored < LAST ? w->marks->factored : LAST;
    e->iterations = 1;
    double tolerance = larger(w->linear ? 0 : WEIGHTS_SHARE * e->options.tolerance, NEW_WEIGHTS_TOLERANCE);
    if (robust_step(e, first, tolerance, NEW_WEIGHTS_PASSES, 0, 0) == INFINITY) return 0;
    e->accept_trial(w);
    e->reason = NO_REASON;
    return 1;
}

static int sees_other_input(const Window *w, const double *u) {
    int changed = 0;
    if (w->feedthrough) RANGE(i, 0, w->nu) changed |= u[i] != AT(u, LAST)[i];
    return changed;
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

/* The newest readings are at node k. */
static void describe(Engine *e, Count k) {
    const Window *w = &e->window;
    int *at_bound = e->report + REPORT_HEAD, *rejected = at_bound + N;
    EACH(i, N) at_bound[i] = on_bound(w, i);
    RANGE(i, e->intervals->map->first_noise, w->nx) at_bound[i] = 0;
    EACH(i, NY) rejected[i] = e->watch->left_out[i];
    if (!w->robust) return;
    settle_weights(e);
    const double *r = residuals(e, k, w->at.x);
    EACH(i, NY) rejected[i] |= w->robust_sensor[i] && fabs(r[i]) > REJECTION;
}

static void judge(Engine *e) {
    const Window *w = &e->window;
    Watch *watch = e->watch;
    Marks *marks = w->marks;
    observe(watch, NY, e->innovation, e->innovation_cov, e->report + REPORT_HEAD + N);
    Count own = window_doubt(w);
    if (own && (!watch->doubt || watch->doubt == UNSETTLED)) watch->doubt = own;
    marks->holding = e->recovers && holds(w);
    marks->wait -= marks->wait > 0;
    if (!watch->doubt && !marks->wait) marks->attempts = 0;
    marks->challenging |= e->recovers && watch->doubt && watch->doubt != UNSETTLED && watch->doubt != LEFT_OUT && !marks->wait;
}

static int prepare_from(Engine *e, Count first, Count first_weighted) {
    if (!linearise_from(e, first, 1)) return 0;
    if (e->window.robust) reweight_readings(e, e->window.at.x, first_weighted, 0);
    factor(e);
    return 1;
}

/* Add the nodes up to time t. All but the last of the `pieces` lie inside a gap, and the first takes what is left. */
static void add_nodes(Engine *e, const double *held, double dt, double t, Count pieces) {
    const Window *w = &e->window;
    dt -= (double)(pieces - 1) * w->period;
    double later = 0;
    RANGE(piece, 1, pieces) {
        add_node(w, *AT(t, LAST) + dt, dt, held, later);
        *AT(extra, LAST) = IN_GAP, w->marks->extras++, later += dt, dt = w->period;
        place(w, LAST, evaluate_rows(e, e->intervals, LAST - 1, LAST) ? AT(F, LAST - 1) : AT(x, LAST - 1));
    }
    add_node(w, t, dt, held, later);
}

/* A solve that converged has left the older nodes linearised where they are, and their weights settled. */
static int extend(Engine *e, const double *held, double dt, double t, Count pieces) {
    const Window *w = &e->window;
    Count first = w->linear || !hurried(&e->options) ? LAST : 0;
    add_nodes(e, held, dt, t, pieces);
    return prepare_from(e, first, w->linear ? 0 : first);
}

static int extend_lagging(Engine *e, const double *held, double dt, double t, Count pieces) {
    const Window *w = &e->window;
    const Count left = LAST;
    double *before = e->before, *after = before + 2 * N, *weighted = after + 2 * N, tolerance = e->options.tolerance, stale;
    factor(e);
    linear_estimate(w, left, before);
    if (w->robust) reweight_readings(e, w->at.x, 0, tolerance), factor(e);
    linear_estimate(w, left, weighted);
    const Count first = first_renewed(e, &stale);
    int keep = first > 0;
    keep_elements(w, stale, tolerance);
    add_nodes(e, held, dt, t, pieces);
    if (keep) {
        if (!prepare_from(e, first, left)) return 0;
        linear_estimate(w, left, after);
        const double expected = larger(due(w) ? QUIET_SHARE * tolerance : tolerance, w->marks->sway * stale);
        keep = lag(w, weighted, after) < expected && lag(w, before, after) <= CATCHING_UP;
    }
    if (!keep && !prepare_from(e, 0, 0)) return 0;
    linear_estimate(w, left, after);
    if (keep) w->marks->kept = due(w) ? 0 : w->marks->kept + 1;
    else note_renewal(w, stale, weighted, after, left);
    catch_up(e, left);
    return 1;
}

static int move_on(Engine *e, const double *held, double dt, double t, Count pieces) {
    const Window *w = &e->window;
    if (e->verdict) return e->watch->taken = 1, (int)e->verdict;
    int full = overfull(w, 1);
    if (!w->marks->linearised || ((full || w->marks->challenging || w->marks->mixture) && !e->forgetting)) return DECLINED;
    if (cramped(w, pieces) && !(pieces == 1 && full && w->length)) return DECLINED;
    factor(e);
    if (!w->marks->read) publish(e);
    int adopted = w->marks->challenging && challenge(e, e->options.real_time || hurried(&e->options));
    if (adopted && e->options.real_time && w->marks->linearised) smooth_adopted(e);
    if (!w->marks->linearised) return DECLINED;
    e->watch->taken = 1, e->call = PREDICTING;
    set_deadline(e, e->options.time_budget);
    if (w->length) slide_until(e, 1);
    if (!(e->options.real_time && !w->linear ? extend_lagging : extend)(e, held, dt, t, pieces)) return (int)(e->verdict = UNFINISHED);
    if (!w->length) marginalise(e, 1), slide_until(e, 0), factor(e);
    expect(w);
    if (e->options.real_time && !w->marks->kept) marginalise(e, 1), factor(e), prepare_rti(e);
    return DONE;
}

/* Cross one interval, however long. */
int predict(Engine *e, const double *held, double dt, double t) { return move_on(e, held, dt, t, 1); }

/* Cross an interval, or the periods of a gap. */
int predict_gap(Engine *e, const double *held, double dt, double t) {
    const Window *w = &e->window;
    double pieces = dt > (1 + JITTER) * w->period ? ceil(dt / w->period - JITTER) : 1;
    if (pieces > 1 && !e->verdict && !(w->length && (double)w->marks->extras + pieces <= (double)w->gap_room)) return DECLINED;
    return move_on(e, held, dt, t, e->verdict ? 1 : (Count)pieces);
}

/* Solve, and start the report. The newest readings are at node k. */
static int solve(Engine *e, Count k) {
    const Window *w = &e->window;
    begin(w);
    int solved = e->options.real_time ? solve_rti(e) : solve_marginal(e);
    if (solved && e->options.real_time && !w->linear) foresee_lag(w);
    if (solved && (w->nz || (e->options.real_time && w->curved_outputs))) solved = read_solution(e);
    e->report[0] = solved, e->report[1] = (int)e->reason, e->report[2] = (int)e->iterations;
    e->inaccurate = e->intervals->inaccurate;
    if (!solved) return 0;
    if (w->marks->recovered && e->reason == NO_REASON) e->report[1] = RECOVERED;
    w->marks->recovered = 0;
    describe(e, k);
    return 1;
}

static int conclude(const Engine *e) {
    e->report[3] = (int)e->watch->doubt, e->report[4] = e->watch->doubt ? (int)e->watch->sensor : 0;
    publish(e);
    return DONE;
}

int update(Engine *e, const double *y, const double *u) {
    const Window *w = &e->window;
    int changed = sees_other_input(w, u), again = 0;
    if (e->verdict) return e->watch->taken = 1, (int)e->verdict;
    EACH(i, NY) again |= y[i] == y[i] && AT(y, LAST)[i] == AT(y, LAST)[i];
    if (w->marks->read && (changed || again || tuned_otherwise(w, LAST, e->late_cov))) return DECLINED;
    if (w->marks->mixture || w->marks->settling || !see_input(e, u, changed)) return DECLINED;
    e->watch->taken = 1, e->call = UPDATING;
    EACH(i, NY) e->innovation[i] = y[i] - AT(expected, LAST)[i];
    expect_spread(&w->algebra, AT(C, LAST), AT(predicted, LAST), w->R, e->innovation_cov);
    int absurd = screen(e->watch, NY, y, e->innovation, e->innovation_cov, e->screened);
    add_readings(w, LAST, e->screened);
    w->marks->read = 1;
    if (w->robust) weigh_new_readings(e, LAST);
    int leaping = !e->options.real_time && !w->linear;
    if (leaping) factor(e), linear_estimate(w, LAST, e->before);
    if (!solve(e, LAST)) return (int)(e->verdict = UNFINISHED);
    if (absurd && !w->robust) e->report[1] = ABSURD;
    if (leaping) note_leap(e);
    if (!w->linear) note_collapse(w, e->cov);
    judge(e);
    return conclude(e);
}

/* Take readings from the earlier time t. A node within `tolerance` of it is theirs. */
int update_late(Engine *e, const double *y, double t, double tolerance) {
    const Window *w = &e->window;
    Count k = e->verdict || w->marks->mixture || w->marks->settling || !w->marks->linearised ? -1 : locate(w, y, t, tolerance, e->late_cov);
    if (k < 0 || (t - *AT(t, k) > tolerance && !insert_node(e, k++, t)) || !add_late(e, k, y)) return DECLINED;
    e->watch->taken = 1, e->call = REVISING;
    if (!solve(e, k)) return (int)(e->verdict = UNFINISHED);
    if (!w->marks->read) EACH(i, NY) AT(expected, LAST)[i] = node_value(w, LAST, i, AT(x, LAST));
    EACH(i, NY) e->innovation[i] = AT(y, LAST)[i] - AT(expected, LAST)[i];
    if (!e->watch->doubt) e->watch->doubt = window_doubt(w);
    return conclude(e);
}

/* Whether a reading at the last node might be absurd, which the caller must hear of. */
static int suspect(const Window *w, const double *y) {
    int any = 0;
    EACH(i, NY) any |= fabs(y[i] - AT(expected, LAST)[i]) > FARTHEST * sqrt(w->R[i * NY + i]);
    return any;
}

/* As `update`, for outputs that see no input. It declines what the caller must hear of, which covers infinite readings. */
int update_plainly(Engine *e, const double *y) {
    return e->window.marks->linearised && !suspect(&e->window, y) ? update(e, y, 0) : DECLINED;
}

/* Cross one period, if u is finite. Once the call is taken, u is the input `held`. */
int predict_plainly(Engine *e, const double *u, double t, double *held) {
    int verdict = bounded(u, e->window.nu, INFINITY) ? predict(e, u, e->window.period, t) : DECLINED;
    if (verdict != DECLINED) move_numbers(held, u, e->window.nu);
    return verdict;
}

/* Cross the rows of a log until one is not ordinary, or until `seconds` have passed. `mean` starts the result. */
void run(Engine *e, Log *log, double seconds) {
    const Window *w = &e->window;
    double deadline = e->clock() + seconds;
    Count report_size = REPORT_HEAD + N + NY;
    for (Count k = 0; k < log->rows && !(k && past(e, deadline)); log->done = ++k) {
        const double *y = log->y + k * NY, *u = log->u + k * w->nu;
        if (!(log->predicted = predict_gap(e, log->held + k * w->nu, log->dt[k], log->t[k]) == DONE)) return;
        if (!see_input(e, u, sees_other_input(w, u)) || (e->watch->screening && suspect(w, y)) || update(e, y, u) != DONE) return;
        log->predicted = 0;
        e->watch->observed = 0;
        copy(log->results + k * log->result_size, e->mean, log->result_size);
        memcpy(log->reports + k * report_size, e->report, sizeof(int) * report_size);
    }
}
