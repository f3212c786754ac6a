/* $mark
 *
$summary
 */
#ifndef EXPORTED_H_INCLUDED
#define EXPORTED_H_INCLUDED

#ifdef __cplusplus
extern "C" {
#endif

#define EXPORTED_PERIOD $period
#define EXPORTED_INTERPOLATES $interpolates

/* The lengths of `mean` (the states, then the unknowns), `y`, `u` and `z`, and the places in each. */
$places

/* What a call returns. */
enum {
    EXPORTED_OK = 0,
    EXPORTED_FAILED = 1,  /* The model or the solver failed. The estimate is a finite fallback; carry on calling. */
    EXPORTED_REFUSED = 2  /* The call was wrong, and the estimator is as it was. */
};

/* The values of `note`. */
$notes

/* The values of `doubt`. */
$doubts

/* One estimator. It is plain data, which may be copied, or stored and read back by the same program. It is too large
 * for most stacks. The named members are for reading; they describe the last update, or a later call that was not OK. */
typedef struct exported_state {
    int status;
    int trusted;       /* 0 while the evidence says that the estimate or its error bar is wrong */
    int note;          /* why a call was not OK, or what was unusual */
    int doubt, sensor; /* why the estimate is not trusted, and the place in y of the reading that this is about */
    int restarted;     /* the window has begun again after a failure */
    int iterations;
    int inaccurate;    /* the integration has at some time fallen short of its tolerance */
    int at_bound[EXPORTED_N];
    int rejected[EXPORTED_NY];
    double z[EXPORTED_NZ + 1]; /* the algebraic variables */
    union {
        double alignment;
        unsigned char bytes[$size];
    } memory;
} exported_state;

/* Start, or start again, from where the estimator stood when it was exported. */
void exported_init(exported_state *s);

/* Take the readings y, with NaN for a missing one. Write the estimate to `mean` (N) and its covariance to `cov`
 * (N x N); either may be null. `u` matters only if the outputs depend on the input; null means the one last held. */
int exported_update(exported_state *s, const double *y, const double *u, double *mean, double *cov);

/* Move on by one period with the input `u` held. A sample without readings needs no update. */
int exported_predict(exported_state *s, const double *u);

#if EXPORTED_INTERPOLATES
/* The same, while the interpolated inputs go linearly from `u` to `end`. */
int exported_predict_to(exported_state *s, const double *u, const double *end);
#endif

/* The note or the doubt as a sentence, which is never freed. */
const char *exported_explain(const exported_state *s);

#ifdef __cplusplus
}
#endif

#endif
