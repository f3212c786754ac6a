/* The default arrival cost: the twin of `EKFArrival` and arrival_cost/departure.py. */

static int constant(const Window *w, Count i) {
    EACH(j, N) if (AT(A, 0)[i * N + j] != (i == j)) return 0;
    return fabs(AT(F, 0)[i] - AT(point, 0)[i]) <= w->resolution[i] && AT(noise, 0)[i * N + i] == 0;
}

/* Move the first node's mean to the nearest point within its limits, as if that node were alone. */
static void project(Engine *e, double *mean) {
    const Window *w = &e->window;
    Marks marks = *w->marks;
    int violated;
    w->marks->count = 1;
    if (w->linear) EACH(i, N) if (constant(w, i)) AT(lower, 0)[i] = -INFINITY, AT(upper, 0)[i] = INFINITY;
    move_numbers(AT(trial, 0), mean, N);
    e->measure(w, &violated);
    if (violated && impose(e)) copy(mean, AT(trial, 0), N);
    *w->marks = marks;
}

/* Make the prior that of the second node. This uses up the first node's factors. */
static void advance_prior(Engine *e) {
    const Window *w = &e->window;
    double *mean = e->scratch, *lower = mean + N, *upper = lower + N, *cov = AT(cov, 0);
    int cut = 0;
    EACH(i, N) {
        int vague = i < w->nx && !w->linear && cov[i * N + i] > w->vague[i] * w->vague[i];
        mean[i] = AT(point, 0)[i] + AT(shift, 0)[i];
        lower[i] = vague ? AT(lower, 0)[i] : -INFINITY, upper[i] = vague ? AT(upper, 0)[i] : INFINITY;
        cut |= mean[i] < lower[i] || mean[i] > upper[i];
    }
    if (cut) {
        truncate_moments(N, mean, cov, lower, upper, upper + N);
        EACH(i, N) mean[i] = clip(mean[i], AT(lower, 0)[i], AT(upper, 0)[i]);
    } else {
        project(e, mean);
    }
    EACH(i, N) mean[i] -= AT(point, 0)[i], w->prior_mean[i] = AT(F, 0)[i] + AT(offset, 0)[i];
    apply(N, N, 1, AT(A, 0), mean, w->prior_mean);
    if (!cut && e->forgetting == 1) {
        move_numbers(w->prior_cov, AT(predicted, 1), N * N);
        return;
    }
    double kept = pow(e->forgetting, *AT(dt, 0) / w->period);
    EACH(i, N * N) cov[i] /= kept;
    propagate(&w->algebra, AT(A, 0), cov, AT(noise, 0), w->prior_cov);
}
