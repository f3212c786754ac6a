/* $mark
 *
 * Run this on the target, built with the flags of the real program. It returns 0 if every status is Python's, and every
 * estimate and standard deviation lies within TOLERANCE standard deviations of Python's. $origin */
#include <math.h>
#include <stdio.h>

#include "exported.h"

#define TOLERANCE 0.01

/* An estimator that was exported after an update takes no readings from the first row. */
enum { SAMPLES = $samples, FIRST_READ = $first_read };

/* A row is y and u, and then Python's results: the mean, the standard deviations, and the status. */
static const double rows[SAMPLES][EXPORTED_NY + EXPORTED_NU + 2 * EXPORTED_N + 1] = {
$rows
};
/* What stands in for a standard deviation that is zero, or lost in rounding. */
static const double least_sd[EXPORTED_N] = $least_sd;

static exported_state state;

int main(void) {
    static double mean[EXPORTED_N], cov[EXPORTED_N * EXPORTED_N];
    double worst = 0;
    int wrong = 0;

    exported_init(&state);
    for (int k = 0; k < SAMPLES; k++) {
        const double *y = rows[k], *u = y + EXPORTED_NY, *expected = u + EXPORTED_NU, *sd = expected + EXPORTED_N;
        int same = k < FIRST_READ || exported_update(&state, y, u, mean, cov) == (int)sd[EXPORTED_N];
        for (int i = 0; k >= FIRST_READ && i < EXPORTED_N; i++) {
            double unit = sd[i] > least_sd[i] ? sd[i] : least_sd[i];
            double off = fabs(mean[i] - expected[i]) / unit, wider = fabs(sqrt(fabs(cov[i * EXPORTED_N + i])) - sd[i]) / unit;
            same &= off <= TOLERANCE && wider <= TOLERANCE;
            worst = fmax(worst, fmax(off, wider));
        }
        if (!same && !wrong++) printf("sample %d is the first to differ; its status is: %s\n", k, exported_explain(&state));
#if EXPORTED_INTERPOLATES
        exported_predict_to(&state, u, rows[k + (k + 1 < SAMPLES)] + EXPORTED_NY);
#else
        exported_predict(&state, u);
#endif
    }
    printf("%s: %d of %d samples differ from Python; the largest difference is %.2g sd\n", wrong ? "FAILED" : "passed", wrong, SAMPLES, worst);
    return wrong != 0;
}
