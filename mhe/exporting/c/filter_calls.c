/* What the EKF does when filter.c hands a step back: the twin of `_correct` and `_propagate` in filters/kalman.py. */

static int lose_covariance(Memory *m) {
    RANGE(i, 0, EXPORTED_N * EXPORTED_N) m->cov[i] = m->first_cov[i] + m->filter.Q[i];
    return EXPORTED_NOTE_COVARIANCE_RESET;
}

/* Returns 0, or the note that says why the prediction is a fallback. */
static int take_predict(exported_state *s, Memory *m, double t) {
    const Filter *f = &m->filter;
    int moved = filter_predict(f, f->period);
    (void)t;
    s->inaccurate = f->step->inaccurate != 0;
    if (moved) return 0;
    if (bounded(f->step->out.data, EXPORTED_N, HUGE_NUMBER)) return copy(m->mean, f->step->out.data, EXPORTED_N), lose_covariance(m);
    RANGE(i, 0, EXPORTED_N) m->mean[i] = clip(m->mean[i], m->lowest[i], m->highest[i]);
    add(EXPORTED_N * EXPORTED_N, 1, f->Q, m->cov);
    return EXPORTED_NOTE_STATE_HELD;
}

/* An update with the readings that the screen lets through. Returns its note. */
static int update_screened(exported_state *s, Memory *m, const double *y) {
    Filter f = m->filter;
    Watch unseen = {0};
    double kept[EXPORTED_NY], innovation[EXPORTED_NY], means[3 * EXPORTED_NY] = {0}, far[3 * EXPORTED_NY] = {0};
    int left_out[EXPORTED_NY], absurd = screen(&m->watch, EXPORTED_NY, y, f.innovation, f.innovation_cov, kept);
    RANGE(i, 0, EXPORTED_NY) s->rejected[i] = m->watch.left_out[i];
    /* The real watch must see the innovations of the readings that were left out too. */
    unseen.means = means, unseen.far = far, unseen.left_out = left_out;
    f.watch = &unseen, f.y = kept, f.innovation = innovation;
    return !filter_update(&f) ? lose_covariance(m) : absurd ? EXPORTED_NOTE_ABSURD : 0;
}

/* Returns whether the update succeeded. */
static int take_update(exported_state *s, Memory *m, const double *y, const double *u) {
    Filter *f = &m->filter;
    copy(m->input, u, DRIVE_SIZE);
    RANGE(i, 0, EXPORTED_NY) s->rejected[i] = 0;
    f->y = y, s->note = 0;
    if (!filter_update(f)) {
        if (f->evaluate(f->node, 0, 1)) {
            s->note = update_screened(s, m, y);
        } else {
            RANGE(i, 0, EXPORTED_NY) f->innovation[i] = NAN, s->rejected[i] = y[i] == y[i];
            s->note = EXPORTED_NOTE_OUTPUTS_FAILED;
        }
        observe(&m->watch, EXPORTED_NY, f->innovation, f->innovation_cov, s->rejected);
    }
    if (EXPORTED_NZ && !s->note && !f->evaluate(f->node, 0, 1)) s->note = EXPORTED_NOTE_OUTPUTS_FAILED;
    f->y = 0;
    return !s->note;
}
