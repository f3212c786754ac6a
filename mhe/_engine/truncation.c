/* The moments of a Gaussian that bounds cut off, by expectation propagation: the twin of _base/truncation.py. */

typedef struct { Count index; double depth, slope, inside, precision, pull; } Cut;

/* Replace the mean and variance by those of their Gaussian restricted to positive values. */
static void half_line(double *mean, double *variance, double deepest) {
    double sd = sqrt(*variance), depth = smaller(-*mean / sd, deepest);
    double hazard = sqrt(2 / acos(-1.0)) * exp(-depth * depth / 2) / erfc(depth / sqrt(2));
    *mean = sd * (hazard - depth), *variance *= 1 - hazard * (hazard - depth);
}

/* The bounds that cut deepest, in that order. Returns their number. */
static Count deepest_cuts(Count n, const double *mean, const double *cov, const double *lower, const double *upper, Cut *cuts) {
    Count m = 0;
    RANGE(side, 0, 2) RANGE(i, 0, n) {
        double spread = sqrt(fabs(cov[i * n + i])), depth = (side ? mean[i] - upper[i] : lower[i] - mean[i]) / spread;
        if (!(spread > 0 && depth > -HARMLESS) || (m == MOST_BOUNDS && depth <= cuts[m - 1].depth)) continue;
        Count j = m < MOST_BOUNDS ? m++ : m - 1;
        for (; j && cuts[j - 1].depth < depth; j--) cuts[j] = cuts[j - 1];
        cuts[j] = (Cut){i, depth, (side ? -1 : 1) / spread, -depth, 0, 0};
    }
    return m;
}

/* `work` is room for m (m + 1) + 2 n numbers, where m is the smaller of 2 n and MOST_BOUNDS. */
static void truncate_moments(Count n, double *mean, double *cov, const double *lower, const double *upper, double deepest,
                             double *work) {
    Cut cuts[MOST_BOUNDS];
    Count m = deepest_cuts(n, mean, cov, lower, upper, cuts);
    double *P = work, *gain = P + m * m, *link = gain + m, *moved = link + n;
    RANGE(j, 0, m) RANGE(l, 0, m) P[j * m + l] = cuts[j].slope * cov[cuts[j].index * n + cuts[l].index] * cuts[l].slope;
    RANGE(pass, 0, FIT_PASSES) {
        double change = 0;
        RANGE(j, 0, m) {
            Cut *cut = cuts + j;
            double now = cut->inside, variance = P[j * m + j];
            if (!(variance > FIXED && variance * cut->precision < 1)) continue;
            double rest = 1 / (1 / variance - cut->precision), centre = rest * (now / variance - cut->pull);
            double matched = centre, width = rest;
            half_line(&matched, &width, deepest);
            cut->precision = 1 / width - 1 / rest, cut->pull = matched / width - centre / rest;
            RANGE(l, 0, m) gain[l] = P[j * m + l] / variance, cuts[l].inside += (matched - now) * gain[l];
            RANGE(l, 0, m) add(m, (width - variance) * gain[l], gain, P + l * m);
            change = larger(change, fabs(matched - now) / sqrt(width));
        }
        if (change < FIT_TOLERANCE) break;
    }
    clear(moved, n);
    RANGE(j, 0, m) { /* each factor is a scalar reading of its distance */
        const Cut *cut = cuts + j;
        RANGE(i, 0, n) link[i] = cut->slope * cov[cut->index * n + i];
        double divisor = 1 + cut->precision * cut->slope * link[cut->index], distance = cut->slope * moved[cut->index] - cut->depth;
        add(n, (cut->pull - cut->precision * distance) / divisor, link, moved);
        RANGE(i, 0, n) add(n, -cut->precision / divisor * link[i], link, cov + i * n);
    }
    add(n, 1, moved, mean);
}

static inline double moment_about_cut(double depth) {
    if (depth > DEEP) return 2 / (depth * depth + 5);
    return 1 + depth * (depth - sqrt(2 / acos(-1.0)) * exp(-depth * depth / 2) / erfc(depth / sqrt(2)));
}

/* An active limit takes the square of this times its `link` out of the covariance. */
static double narrowing_factor(double variance, double reaction, double softness, double deepest) {
    if (!(variance > 0)) return 0;
    double kept = softness ? softness / (softness + variance) : moment_about_cut(smaller(fabs(reaction) * sqrt(variance), deepest));
    return sqrt(larger(1 - kept, 0) / variance);
}

/* Take an active limit out of `cov`. `link` is cov times its slope, and is multiplied by the factor that is returned. */
static double narrowing(Count n, double *cov, double *link, double variance, double reaction, double softness, double deepest) {
    double factor = narrowing_factor(variance, reaction, softness, deepest);
    if (!factor) return 0;
    EACH(j, n) link[j] *= factor;
    EACH(j, n) add(n, -link[j], link, cov + j * n);
    return factor;
}
