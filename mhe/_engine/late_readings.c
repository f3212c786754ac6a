/* Put readings at the earlier time at which they were taken: the twin of solvers/late_readings.py, for the usual case. */

/* The last node at or before time t, or -1 if the readings need more than this file does. */
static Count locate(const Window *w, const double *y, double t, double tolerance, double *room) {
    Count k = LAST;
    int any = 0;
    while (k >= 0 && *AT(t, k) > t + tolerance) k--;
    if (k < 0 || k == LAST || *AT(extra, k) == IN_GAP || *AT(extra, k + 1) == IN_GAP) return -1;
    EACH(i, NY) any |= y[i] == y[i];
    if (!any || (k && *AT(t, k - 1) == *AT(t, k))) return -1;
    if (t - *AT(t, k) > tolerance) return w->discrete || cramped(w, 3) ? -1 : k;
    EACH(i, NY) if (y[i] == y[i] && AT(y, k)[i] == AT(y, k)[i]) return -1;
    return tuned_otherwise(w, k, room) ? -1 : k;
}

/* Add an extra node at time t, inside the interval after node k, and linearise from there. */
static int insert_node(Engine *e, Count k, double t) {
    const Window *w = &e->window;
    open_row(w, k + 1), end_challenge(w);
    double before = t - *AT(t, k), share = before / *AT(dt, k);
    w->marks->extras++, *AT(t, k + 1) = t, *AT(extra, k + 1) = ADDED, *AT(curved, k) = 0;
    *AT(dt, k + 1) = *AT(dt, k) - before, *AT(dt, k) = before, *AT(steps, k) = 0;
    EACH(i, N * N) AT(noise, k + 1)[i] = (1 - share) * AT(noise, k)[i], AT(noise, k)[i] *= share;
    copy(AT(held, k + 1), AT(held, k), w->nu), copy(AT(u, k + 1), AT(held, k), w->nu), copy(AT(z, k + 1), AT(z, k), w->nz);
    copy(AT(lower, k + 1), AT(lower, k), NL), copy(AT(upper, k + 1), AT(upper, k), NL);
    if (w->clock >= 0) AT(u, k + 1)[w->clock] = AT(held, k + 1)[w->clock] += before;
    EACH(i, NY) AT(expected, k + 1)[i] = NAN;
    place(w, k + 1, evaluate_rows(e, e->intervals, k, k + 1) ? AT(F, k) : AT(x, k));
    return refresh_from(e, k);
}

/* Give node k the readings, unless the model cannot explain one. */
static int add_late(Engine *e, Count k, const double *y) {
    const Window *w = &e->window;
    double *miss = e->screened;
    factor(e);
    EACH(i, NY) miss[i] = y[i] - node_value(w, k, i, AT(x, k));
    expect_spread(&w->algebra, AT(C, k), AT(predicted, k), w->R, e->late_cov);
    EACH(i, NY) if (distance(NY, i, miss, e->late_cov) > GATE) return 0;
    EACH(i, NY) if (y[i] == y[i]) e->watch->far[i] = 0;
    add_readings(w, k, y), end_challenge(w);
    if (w->robust) weigh_new_readings(e, k), robust_step(e, k, NEW_WEIGHTS_TOLERANCE, NEW_WEIGHTS_PASSES, 0, 0);
    factor(e);
    return 1;
}
