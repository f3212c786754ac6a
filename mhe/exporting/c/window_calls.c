/* What MHE does when the engine hands a call back: the twin of solvers/recovery.py, and of its use in stages.py. */

/* Make `cov` the first one if it is lost, and widen it if it has collapsed or the readings lie `astray`. */
static void make_sound(const Memory *m, double *cov, int astray) {
    const Window *w = &m->engine.window;
    int lost = !bounded(cov, N * N, HUGE_NUMBER);
    RANGE(i, 0, N) {
        double least = w->resolution[i] * w->resolution[i];
        lost |= cov[i * N + i] < 0, astray |= cov[i * N + i] < least && w->widening[i] > least;
    }
    if (lost) RANGE(i, 0, N * N) cov[i] = m->first_cov[i] + w->Q[i];
    else if (astray && !w->linear) RANGE(i, 0, N) cov[i * N + i] += w->widening[i];
}

/* Begin again from the prior, with one node at time t. Neither z nor u may lie in the table. */
static int restart_window(Memory *m, double t, const double *z, const double *u) {
    const Window *w = &m->engine.window;
    Marks *marks = w->marks;
    Count continued = t == *AT(t, LAST), remembered = marks->past + LAST;
    end_challenge(w);
    marks->past = (remembered < w->memory ? remembered : w->memory) * continued;
    marks->first = (marks->first + LAST) * continued;
    marks->count = 1, marks->lag = marks->leap = 0;
    marks->extras = marks->factored = marks->read = marks->linearised = marks->constrained = 0;
    marks->slid = marks->holding = marks->challenging = marks->kept = marks->inside_wait = 0;
    copy(ROW(0), w->blank, w->at.noise);
    *AT(t, 0) = t, copy(AT(z, 0), z, w->nz), copy(AT(u, 0), u, w->nu);
    place(w, 0, w->prior_mean);
    m->watch.unsettled = SETTLING, m->restarted = 1;
    return see_input(&m->engine, u, 0);
}

/* Make the prior what the model predicts from x and `cov`. 0 if the model fails there. */
static int move_prior(Memory *m, const double *x, const double *cov) {
    const Window *w = &m->engine.window;
    Batch *mover = &m->mover;
    copy(mover->x.data, x, N), copy(mover->u.data, m->held, w->nu), copy(mover->z.data, m->z, w->nz);
    *mover->dt.data = w->period, *mover->steps.data = 0;
    if (!m->engine.evaluate(mover, 0, 1)) return 0;
    copy(w->prior_mean, mover->out.data, N);
    propagate(&w->algebra, mover->jacobian.data, cov, w->Q, w->prior_cov, 0);
    return 1;
}

/* The model may fail only with the estimated unknowns, so try with these back at their prior. */
static int move_prior_anew(Memory *m, const double *cov) {
    const Window *w = &m->engine.window;
    double *x = m->spare, *spread = x + N;
    if (w->nx == N) return 0;
    copy(x, m->first_mean, N), copy(x, m->mean, w->nx), copy(spread, cov, N * N);
    make_sound(m, spread, 1);
    RANGE(i, 0, N) RANGE(j, 0, N) {
        if (i >= w->nx || j >= w->nx) spread[i * N + j] = i >= w->nx && j >= w->nx ? m->first_cov[i * N + j] : 0;
    }
    return move_prior(m, x, spread);
}

/* Restart at time t from the estimate, or else from `second`, which may be null. Returns whether the estimate could be
 * moved on, so that the new prior is a true prediction. */
static int restart_ahead(Memory *m, const double *second, const double *cov, double t) {
    const Window *w = &m->engine.window;
    int predicted = move_prior(m, m->mean, cov);
    if (!(predicted || (second && move_prior(m, second, cov)) || move_prior_anew(m, cov))) {
        copy(w->prior_mean, m->mean, N);
        RANGE(i, 0, N * N) w->prior_cov[i] = cov[i] + w->Q[i];
    }
    make_sound(m, w->prior_cov, 0);
    restart_window(m, t, m->z, m->input);
    copy(m->mean, AT(x, 0), N), copy(m->cov, w->prior_cov, N * N);
    return predicted;
}

/* Returns 0, or the note that says why the prediction is a fallback. */
static int take_predict(exported_state *s, Memory *m, double t) {
    Engine *e = &m->engine;
    const Window *w = &e->window;
    if (w->feedthrough && !w->marks->read && !w->marks->linearised) see_input(e, m->held, 1);
    int verdict = predict(e, m->held, w->period, t), predicted = 1, reason = e->reason ? (int)e->reason : MODEL_FAILED;
    e->verdict = DECLINED;
    if (verdict == DECLINED) predicted = restart_ahead(m, 0, m->cov, t);
    /* If the last readings led to where the model fails, their prediction is the better start. */
    if (verdict == UNFINISHED) predicted = restart_ahead(m, AT(start, LAST - 1), AT(cov, LAST - 1), t);
    s->inaccurate = e->intervals->inaccurate != 0;
    return predicted ? 0 : reason;
}

/* Start a window from the prediction of the last node, with its readings. 0 if that cannot be linearised. */
static int restart_here(Memory *m) {
    const Window *w = &m->engine.window;
    double *y = m->spare, *whiten = y + NY, *z = whiten + NY * NY, *u = z + w->nz;
    Count read = w->marks->read;
    copy(y, AT(y, LAST), NY), copy(whiten, AT(whiten, LAST), NY * NY);
    copy(z, AT(z, LAST), w->nz), copy(u, AT(u, LAST), w->nu);
    copy(w->prior_mean, AT(x, LAST), N), copy(w->prior_cov, AT(predicted, LAST), N * N);
    make_sound(m, w->prior_cov, !bounded(AT(surprise, LAST), NM, OUTLYING));
    if (!restart_window(m, *AT(t, LAST), z, u)) return 0;
    add_readings(w, 0, y), copy(AT(whiten, 0), whiten, NY * NY);
    w->marks->read = read;
    begin(w);
    return 1;
}

/* Make the last node a Kalman update of its prediction. Returns whether the readings had to be left out for that. */
static int fall_back(Engine *e) {
    const Window *w = &e->window;
    double *x = e->scratch;
    int implausible = !bounded(AT(surprise, LAST), NY, IMPLAUSIBLE);
    if (implausible) {
        RANGE(i, 0, NY) AT(y, LAST)[i] = NAN;
        clear(AT(whiten, LAST), NY * NY), touch(w, LAST), factor(e);
    }
    RANGE(i, 0, N) x[i] = AT(shift, LAST)[i] - AT(ahead, LAST)[i];
    if (!bounded(x, N, INFINITY)) clear(x, N);
    add(N, 1, AT(x, LAST), x);
    *AT(failed, LAST) = 1, place(w, LAST, x);
    if (e->options.real_time && !w->linear) foresee_lag(w);
    read_solution(e), describe(e, LAST);
    return implausible;
}

/* The first failure in a window keeps it. A second one points to the window itself, which then starts again. Returns
 * whether a solve has succeeded after all, and leaves the report as `update` does. */
static int recover_from_solve(Memory *m, int *readings_dropped) {
    Engine *e = &m->engine;
    const Window *w = &e->window;
    int reason = e->report[1], usable = rewind_to_start(e) && refresh(e), again = 0, solved = 0, absurd = 0;
    RANGE(i, 0, NY) absurd |= e->watch->left_out[i] && distance(NY, i, e->innovation, e->innovation_cov) > FARTHEST;
    RANGE(k, 0, LAST) again |= *AT(failed, k) != 0;
    if ((!usable || again) && restart_here(m) && !(usable && (solved = solve(e, 0)))) rewind_to_start(e), factor(e);
    if (!solved) e->report[1] = reason;
    if (absurd && !w->robust) e->report[1] = ABSURD, solved = 0;
    if (!w->marks->linearised) {
        copy(e->mean, AT(x, 0), N), copy(e->cov, w->prior_cov, N * N);
        RANGE(i, 0, N) e->report[REPORT_HEAD + i] = 0;
        RANGE(i, 0, NY) e->report[REPORT_HEAD + N + i] = e->watch->left_out[i];
        observe(e->watch, NY, e->innovation, e->innovation_cov, e->report + REPORT_HEAD + N);
        return 0;
    }
    if (!e->report[0]) *readings_dropped = fall_back(e);
    judge(e), conclude(e);
    w->marks->challenging |= !solved && e->recovers && e->watch->doubt != LEFT_OUT && !w->marks->wait;
    return solved;
}

/* Returns 1 if the update succeeded, 0 if it failed, and -1, with nothing changed, if the node has these readings. */
static int take_update(exported_state *s, Memory *m, const double *y, const double *u) {
    Engine *e = &m->engine;
    const Window *w = &e->window;
    int verdict = update(e, y, u), ok = verdict == DONE && e->report[1] != ABSURD, dropped = 0;
    e->verdict = DECLINED;
    if (verdict == DECLINED && w->marks->linearised) return -1;
    if (verdict == UNFINISHED) ok = recover_from_solve(m, &dropped);
    if (verdict == DECLINED) { /* the outputs fail at the prediction */
        RANGE(i, 0, NY) e->innovation[i] = NAN;
        observe(e->watch, NY, e->innovation, e->innovation_cov, 0);
        memset(e->report, 0, sizeof(int) * (size_t)(REPORT_HEAD + N + NY));
        e->report[1] = e->reason ? (int)e->reason : OUTPUTS_FAILED, dropped = 1;
    }
    s->note = e->report[1], s->iterations = e->report[2], s->inaccurate = e->intervals->inaccurate != 0;
    RANGE(i, 0, N) s->at_bound[i] = e->report[REPORT_HEAD + i];
    RANGE(i, 0, NY) s->rejected[i] = e->report[REPORT_HEAD + N + i] || (dropped && y[i] == y[i]);
    return ok;
}
