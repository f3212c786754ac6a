/* The default arrival cost: the twin of `EKFArrival` and arrival_cost/departure.py. */

/* Make the prior that of the second node. This uses up the first node's factors. */
static void advance_prior(Engine *e) {
    const Window *w = &e->window;
    double *mean = e->scratch, *lower = mean + N, *upper = lower + N, *cov = AT(cov, 0);
    int outside = 0, cut = 0;
    EACH(i, N) {
        int vague = i < w->nx && !w->linear && cov[i * N + i] > w->vague[i] * w->vague[i];
        mean[i] = AT(point, 0)[i] + AT(shift, 0)[i];
        int beyond = mean[i] < AT(lower, 0)[i] || mean[i] > AT(upper, 0)[i];
        lower[i] = vague ? AT(lower, 0)[i] : -INFINITY, upper[i] = vague ? AT(upper, 0)[i] : INFINITY;
        outside |= beyond, cut |= beyond && vague;
    }
    if (cut) {
        truncate_moments(N, mean, cov, lower, upper, upper + N);
        EACH(i, N) mean[i] = clip(mean[i], AT(lower, 0)[i], AT(upper, 0)[i]);
    } else if (outside) {
        
    }
    EACH(i, N) mean[i] -= AT(point, 0)[i], w->prior_mean[i] = AT(F, 0)[i];
    apply(N, N, 1, AT(A, 0), mean, w->prior_mean);
    if (!cut && e->forgetting == 1) {
        move_numbers(w->prior_cov, AT(predicted, 1), N * N);
        return;
    }
    double kept = pow(e->forgetting, *AT(dt, 0) / w->period);
    EACH(i, N * N) cov[i] /= kept;
    propagate(&w->algebra, AT(A, 0), cov, AT(noise, 0), w->prior_cov);
}
