/* The ordinary steps of the extended Kalman filter. Each returns 0, with the estimate unchanged, if anything is
 * unusual; filters/kalman.py then takes the step itself. */

int filter_update(const Filter *f) {
    const Algebra *a = &f->algebra;
    const double *h = f->node->out.data, *C = f->node->jacobian.data;
    double *step = f->next, *cov = step + AN;
    if (!f->evaluate(f->node, 0, 1)) return 0;
    EACH(i, ANY) f->innovation[i] = f->y[i] - h[i];
    expect_spread(a, C, f->cov, f->R, f->innovation_cov);
    if (f->watch->screening) EACH(i, ANY) if (distance(ANY, i, f->innovation, f->innovation_cov) > GATE) return 0;
    whitener(a, f->R, f->y, f->whiten);
    standardise(a, f->whiten, 0, f->y, h, C, f->slopes, f->surprise);
    clear(step, AN);
    correct(a, f->cov, cov, f->slopes, f->cross, f->surprise, f->variances);
    mix(ANM, AN, 1, f->surprise, f->cross, step);
    if (!bounded(f->next, AN + AN * AN, HUGE_NUMBER)) return 0;
    screen(f->watch, ANY, f->y, f->innovation, f->innovation_cov, f->whiten);
    observe(f->watch, ANY, f->innovation, f->innovation_cov, 0);
    add(AN, 1, step, f->mean);
    copy(f->cov, cov, AN * AN);
    return (int)(f->watch->taken = 1);
}

int filter_predict(const Filter *f, double dt) {
    const Algebra *a = &f->algebra;
    double *cov = f->next, *noise = cov + AN * AN;
    *f->step->dt.data = dt, *f->step->steps.data = 0;
    if (!f->evaluate(f->step, 0, 1)) return 0;
    EACH(i, AN * AN) noise[i] = f->Q[i] * (dt / f->period);
    propagate(a, f->step->jacobian.data, f->cov, noise, cov, 0);
    if (!bounded(f->step->out.data, AN, HUGE_NUMBER) || !bounded(cov, AN * AN, HUGE_NUMBER)) return 0;
    copy(f->mean, f->step->out.data, AN);
    copy(f->cov, cov, AN * AN);
    return (int)(f->watch->taken = 1);
}
