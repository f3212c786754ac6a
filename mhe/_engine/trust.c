/* Screen the readings, and follow the innovations: the twin of _base/trust.py. `rejected` may be null. */

static inline double distance(Count ny, Count i, const double *innovation, const double *innovation_cov) {
    return fabs(innovation[i]) / sqrt(innovation_cov[i * ny + i]);
}

/* `kept` = y without the readings that the model cannot explain. Returns whether one was absurd. */
static inline int screen(Watch *watch, Count ny, const double *y, const double *innovation, const double *innovation_cov,
                         double *kept) {
    double *runs = watch->far, *errors = runs + ny, *values = errors + ny;
    int absurd = 0;
    RANGE(i, 0, ny) {
        double far = distance(ny, i, innovation, innovation_cov);
        if (far <= GATE) runs[i] = 0;
        watch->left_out[i] = 0;
        if (watch->screening && far > GATE) {
            double ratio = runs[i] ? innovation[i] / errors[i] : 0;
            int alike = (runs[i] >= AGREEING ? 0 : 1 - LIKENESS) < ratio && ratio <= 1 + LIKENESS;
            absurd |= far > FARTHEST;
            runs[i] = alike && !(far > FARTHEST || (far > CODE_DISTANCE && y[i] == values[i])) ? runs[i] + 1 : 1;
            errors[i] = innovation[i], values[i] = y[i], watch->left_out[i] = runs[i] < AGREEING;
        }
        kept[i] = watch->left_out[i] ? NAN : y[i];
    }
    return absurd;
}

static inline void observe(Watch *watch, Count ny, const double *innovation, const double *innovation_cov, const int *rejected) {
    double *means = watch->means, *squares = means + ny, *runs = squares + ny, worst = -1;
    watch->doubt = NO_DOUBT, watch->observed = 1;
    RANGE(i, 0, ny) {
        double z = 0, error = innovation[i], variance = innovation_cov[i * ny + i];
        if (error == error && rejected && rejected[i]) {
            runs[i]++;
            if (!watch->left_out[i]) squares[i] += NEWEST_SHARE * (REJECTED_COUNTED * REJECTED_COUNTED - squares[i]);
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
    for (Count i = ny - 1; i >= 0; i--) if (watch->left_out[i]) watch->doubt = LEFT_OUT, watch->sensor = i, watch->left_out[i] = 0;
    if (worst > watch->largest_single) watch->unsettled = SETTLING;
    if (watch->unsettled && worst >= 0) watch->unsettled = worst < AGREEMENT ? watch->unsettled - 1 : SETTLING;
    if (watch->unsettled && !watch->doubt) watch->doubt = UNSETTLED;
}

static inline void forget(Watch *watch, Count ny) {
    RANGE(i, 0, ny) watch->means[i] = watch->means[2 * ny + i] = 0, watch->means[ny + i] = 1;
    watch->unsettled = SETTLING_AFRESH;
}
