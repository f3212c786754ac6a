/* Every structure that C and Python share. structures.py reads this list to build its own side, and checks the two
 * against each other when a library is loaded. A line holds one type and its members; pointers are never owned. */
#include <stddef.h>

typedef ptrdiff_t Count;
/* CasADi's signature for generated code. */
typedef int (*Function)(const double **arg, double **res, long long *iw, double *w, int mem);

/* A matrix by row: the entries from start[i] to start[i + 1] lie in `column`, and have their values at `source`. */
typedef struct Sparse {
    const int *start, *column, *source;
} Sparse;

/* An array whose rows are `stride` numbers apart. */
typedef struct Rows {
    double *data;
    Count stride;
} Rows;

/* An implicit map (models/implicit.py) with its settings (models/batch.py), its sparse LU, and room to work in. */
typedef struct Map {
    Count n, nv, nu, np, size, fused, linear, chained, adaptive, explicit_scheme;
    double longest;
    Function value, slopes;
    const int *like, *rows, *columns, *diagonal;
    Sparse lu, Gx, Ev, Ex;
    const double *p, *atol;
    double *packed, *out, *work, *factors, *scatter, *step, *end, *first, *coarse, *trial, *taken, *allowance;
    double *tangent, *spare, *rises, *jacobians;
} Map;

/* Points at which to evaluate a map (models/batch.py). */
typedef struct Batch {
    const Map *map;
    Rows x, u, dt, z, steps, checked_at, v, out, jacobian;
    Count inaccurate;
} Batch;

typedef int (*Evaluate)(Batch *batch, int first, int last);
typedef double (*Clock)(void);
/* BLAS's dgemm. */
typedef void (*Gemm)(char *, char *, int *, int *, int *, double *, const double *, int *, const double *, int *,
                     double *, double *, int *);

/* What the Kalman algebra needs. `gemm` may be null, and `slack` (n) is proportional to each state's magnitude. */
typedef struct Algebra {
    Count n, ny;
    Gemm gemm;
    const double *slack;
    double *work;
} Algebra;

/* An extended Kalman filter (filters/kalman.py). `step` and `node` are bound to `mean`, and fill F, A, h and C. */
typedef struct Filter {
    Algebra algebra;
    double period, farthest;
    Evaluate evaluate;
    Batch *step, *node;
    const double *Q, *R, *y;
    double *mean, *cov, *innovation, *innovation_cov, *slopes, *cross, *surprise, *whiten, *next;
} Filter;

/* Where a window stands. */
typedef struct Marks {
    Count first, count; /* the rows of the table that are in use */
    Count extras;       /* how many of them are extra nodes */
    Count factored;     /* the factors are up to date before this node's readings */
    Count read;         /* the last node has had an update */
    Count linearised;   /* the linearisation is usable */
    Count constrained;  /* limits shape the solution */
    Count mixture;      /* the arrival cost is a mixture, which Python must handle */
} Marks;

/* Where each column (_window/columns.py) starts in a row of the table. */
typedef struct Columns {
    Count x, z, costate, reaction, weight, steps, checked_at, v;
    Count t, y, u, whiten, lower, upper, expected, force, curved, extra, failed, dt, held, noise;
    Count point, F, A, E, C, curved_at, dA, dC, ahead, predicted, shift, cov, slopes, cross, surprise, trial, trial_costate, start;
} Columns;

/* A window (_window/window.py), and the constants of its problem. */
typedef struct Window {
    Algebra algebra;
    Count nx, nu, nz, ng, linear, robust, feedthrough, capacity, width, solution_width, lanes;
    double length, period;
    Marks *marks;
    Columns at;
    double *table, *prior_mean, *prior_cov;
    const double *blank, *Q, *R, *full_whiten, *typical, *resolution, *vague, *softness, *robust_sensor;
} Window;

/* The candidate limits of a step, and their dual problem (_base/quadratic.py). M and L are packed by row. */
typedef struct Dual {
    Count room, count, active_count;
    Count *node, *row, *active, *standing;
    double *sign, *shortfall, *tolerance, *scale, *forces, *M, *L, *explained, *relief;
} Dual;

/* The options of RTI or SQP. A limit that is not set is negative. */
typedef struct Options {
    Count real_time, max_iterations;
    double tolerance, cost_tolerance, time_budget;
} Options;

/* The functions of sweep.c, which is compiled for the sizes of a small model. */
typedef void (*FilterForwards)(const Window *w, Count first);
typedef void (*SmoothBackwards)(const Window *w);
typedef double (*Measure)(const Window *w, int *violated);
typedef void (*Respond)(const Window *w, const double *forces, double *moves, double *costates, double *work);
typedef void (*RespondToLimits)(const Window *w, const Dual *d, Count first, Count last, double *moves, double *work);

/* An estimator. `clock` may be null if no time is budgeted, and `seconds` is null unless the phases are timed. */
typedef struct Engine {
    Window window;
    Dual dual;
    Options options;
    double forgetting; /* of the default arrival cost; 0 if there is another, which Python must ask */
    Count reason, iterations, verdict, inaccurate;
    Evaluate evaluate;
    Batch *intervals, *nodes;
    FilterForwards filter_forwards;
    SmoothBackwards smooth_backwards;
    Measure measure;
    Respond respond;
    RespondToLimits respond_to_limits;
    Function loss;
    double *loss_in, *loss_out, *loss_work;
    Clock clock;
    double *seconds;
    double *mean, *cov, *z, *innovation, *innovation_cov; /* the result of an update */
    int *report;                                          /* ok, reason, iterations, at bound (n), rejected (ny) */
    double *unlimited, *pushes, *moves, *costates, *badness, *known, *block, *sweep_work; /* room for limits.c */
    double *search, *saved, *scratch; /* and for the line search, for interior.c, and for whatever is brief */
} Engine;

/* Rows of a log, and where their results go. Row k is reached from the one before with `held`[k] over `dt`[k]. */
typedef struct Log {
    Count rows, done, predicted, result_size;
    const double *y, *u, *held, *dt, *t;
    double *results;
    int *reports;
} Log;
