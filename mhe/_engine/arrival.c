/* The default arrival cost: the twin of `EKFArrival` and arrival_cost/departure.py. */

static int constant(const Window *w, Count i) {
    EACH(j, N) if (AT(A, 0)[i * N + j] != (i == j)) return 0;
    return fabs(AT(F, 0)[i] - AT(point, 0)[i]) <= w->resolution[i] && AT(noise, 0)[i * N + i] == 0;
}

static int presses(const Window *w, Count i) {
    return AT(reaction, 0)[i] != 0 && !w->equality[i] && !(i < N && constant(w, i));
}

static void first_slope(const Window *w, Count i, double *slope) {
    if (i < N) clear(slope, N), slope[i] = 1;
    else copy(slope, LIMIT_SLOPE(0, i), N);
}

/* Take in the first node's active limits. `room` holds 3 N numbers. Returns whether they narrowed the covariance. */
static int press(const Window *w, double *mean, double *cov, double *room, double tolerance) {
    double *slope = room, *link = room + N, *lost = link + N;
    int any = 0, slight = N > LARGEST_ALWAYS_NARROWED && !w->linear;
    if (!w->marks->constrained) return 0;
    clear(lost, N);
    RANGE(i, 0, NL) if (presses(w, i)) {
        double variance = limit_link(w, 0, i, cov, link);
        double factor = slight ? narrowing_factor(variance, AT(reaction, 0)[i], w->softness[i], DEEPEST_ARRIVAL_CUT) : 0;
        add(N, AT(reaction, 0)[i], link, mean), any = 1;
        EACH(j, N) lost[j] += pow(factor * link[j], 2);
    }
    EACH(j, N) slight &= lost[j] <= 2 * tolerance * cov[j * N + j];
    if (slight) return 0;
    RANGE(i, 0, NL) if (presses(w, i)) {
        double variance = limit_link(w, 0, i, cov, link);
        first_slope(w, i, slope);
        double share = narrowing(N, cov, link, variance, AT(reaction, 0)[i], w->softness[i], DEEPEST_ARRIVAL_CUT);
        add(N, share * (dot(N, slope, AT(x, 0)) - dot(N, slope, mean)), link, mean);
    }
    return any;
}

/* Move the first node's mean to the nearest point within its limits, as if that node were alone. */
static void project(Engine *e, double *mean) {
    const Window *w = &e->window;
    Marks marks = *w->marks;
    int violated;
    w->marks->count = 1;
    move_numbers(AT(trial, 0), mean, N);
    e->measure(w, &violated);
    if (violated && impose(e)) copy(mean, AT(trial, 0), N);
    *w->marks = marks;
}

/* Make the prior that of the second node. This uses up the first node's factors. Returns whether its
 * covariance is the one that they predicted. */
static int advance_prior(Engine *e) {
    const Window *w = &e->window;
    double *mean = e->scratch, *lower = mean + N, *upper = lower + N, *cov = AT(cov, 0);
    int narrowed = 0, astray = 0;
    EACH(i, N) {
        int vague = i < w->nx && !w->linear && cov[i * N + i] > w->vague[i] * w->vague[i];
        mean[i] = AT(point, 0)[i] + AT(shift, 0)[i];
        lower[i] = vague ? AT(lower, 0)[i] : -INFINITY, upper[i] = vague ? AT(upper, 0)[i] : INFINITY;
        narrowed |= mean[i] < lower[i] || mean[i] > upper[i];
        astray |= (mean[i] < AT(lower, 0)[i] || mean[i] > AT(upper, 0)[i]) && !w->linear && constant(w, i);
    }
    if (narrowed) {
        truncate_moments(N, mean, cov, lower, upper, DEEPEST_ARRIVAL_CUT, upper + N);
        EACH(i, N) mean[i] = clip(mean[i], AT(lower, 0)[i], AT(upper, 0)[i]);
    } else if (astray) {
        project(e, mean);
    } else {
        narrowed = press(w, mean, cov, lower, e->options.real_time ? e->options.tolerance : 0);
    }
    EACH(i, N) mean[i] -= AT(point, 0)[i], w->prior_mean[i] = AT(F, 0)[i] + AT(offset, 0)[i];
    apply(N, N, 1, AT(A, 0), mean, w->prior_mean);
    if (!narrowed && e->forgetting == 1) {
        move_numbers(w->prior_cov, AT(predicted, 1), N * N);
        return 1;
    }
    double kept = pow(e->forgetting, *AT(dt, 0) / w->period);
    EACH(i, N * N) cov[i] /= kept;
    propagate(&w->algebra, AT(A, 0), cov, AT(noise, 0), w->prior_cov, 0);
    return 0;
}
