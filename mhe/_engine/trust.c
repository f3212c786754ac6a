/* Follow the innovations: the twin of _base/trust.py. `rejected` may be null. */

static inline void observe(Watch *watch, Count ny, const double *innovation, const double *innovation_cov, const int *rejected) {
    double *means = watch->means, *squares = means + ny, *runs = squares + ny, worst = -1;
    watch->doubt = NO_DOUBT, watch->observed = 1;
    RANGE(i, 0, ny) {
        double z = 0, error = innovation[i], variance = innovation_cov[i * ny + i];
        if (error == error && rejected && rejected[i]) {
            runs[i]++;
        } else if (error == error && variance > 0) {
            z = error / sqrt(variance), runs[i] = 0;
            double counted = clip(z, -LARGEST_COUNTED, LARGEST_COUNTED);
            means[i] += NEWEST_SHARE * (counted - means[i]);
            squares[i] += NEWEST_SHARE * (counted * counted - squares[i]);
            worst = larger(worst, fabs(z));
        }
        int odd = fabs(z) > watch->largest_single || fabs(means[i]) > watch->largest_mean || squares[i] > watch->largest_square;
        if (!watch->doubt && (odd || runs[i] >= LOCKOUT)) watch->doubt = runs[i] >= LOCKOUT ? LOCKED_OUT : INNOVATIONS, watch->sensor = i;
    }
    if (watch->unsettled && worst >= 0) watch->unsettled = worst < AGREEMENT ? watch->unsettled - 1 : SETTLING;
    if (watch->unsettled && !watch->doubt) watch->doubt = UNSETTLED;
}
