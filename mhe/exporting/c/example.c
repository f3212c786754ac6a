/* $mark
 *
 * The loop. Each line of the standard input is a sample: its readings (nan if missing), then its inputs. */
#include <math.h>
#include <stdio.h>

#include "exported.h"

static exported_state state;

int main(void) {
    static const char *const names[EXPORTED_N] = $names;
    static double row[EXPORTED_NY + EXPORTED_NU], mean[EXPORTED_N], cov[EXPORTED_N * EXPORTED_N];
    const double *y = row, *u = row + EXPORTED_NY;

    exported_init(&state);
    for (;;) {
        for (int i = 0; i < EXPORTED_NY + EXPORTED_NU; i++) {
            if (scanf("%lf", &row[i]) == 1) continue;
            if (i == 0 && feof(stdin)) return 0;
            fprintf(stderr, "expected %d numbers a sample\n", EXPORTED_NY + EXPORTED_NU);
            return 1;
        }
        exported_update(&state, y, u, mean, cov);
        for (int i = 0; i < EXPORTED_N; i++) printf("%s = %.6g +- %.2g; ", names[i], mean[i], sqrt(fabs(cov[i * EXPORTED_N + i])));
        puts(exported_explain(&state));
        /* A controller would choose u here, from `mean` if state.trusted, and send it before the slower call below. */
        if (exported_predict(&state, u) == EXPORTED_REFUSED) {
            fprintf(stderr, "%s\n", exported_explain(&state));
            return 1;
        }
    }
}
