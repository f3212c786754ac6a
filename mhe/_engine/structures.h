/* Every structure that C and Python share. structures.py reads this list to build its own side, and checks the two
 * against each other when a library is loaded. A line holds one type and its members; pointers are never owned. */
#include <stddef.h>

typedef ptrdiff_t Count;
/* CasADi's signature for generated code. */
typedef int (*Function)(const double **arg, double **res, long long *iw, double *w, int mem);

typedef double (*Clock)(void);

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
    Count n, nv, nu, np, size, fused, linear, chained, adaptive;
    Count clock, first_noise, first_unknown;
    double longest;
    Function value, slopes;
    Function rates, rate_slopes; /* of models/explicit.py, or null. J is their pattern, and `decays` its diagonal */
    const int *like, *rows, *columns, *diagonal, *decays;
    Sparse lu, Gx, Ev, Ex, J;
    const double *p, *atol, *tolerance, *probe, *rough;
    double *packed, *out, *work, *factors, *scatter, *step, *end, *first, *coarse, *trial, *taken, *allowance;
    double *tangent, *spare, *rises, *sum, *stages;
} Map;

/* Points at which to evaluate a map (models/batch.py). */
typedef struct Batch {
    const Map *map;
    Rows x, u, dt, z, steps, explicit, checked_at, v, out, jacobian;
    Count inaccurate, elements;
    Clock clock; /* null unless there is a deadline */
    double deadline;
} Batch;

typedef int (*Evaluate)(Batch *batch, int first, int last);
/* BLAS's dgemm. */
typedef void (*Gemm)(char *, char *, int *, int *, int *, double *, const double *, int *, const double *, int *,
                     double *, double *, int *);

/* What the Kalman algebra needs. It corrects with nm rows: ny readings, then equalities. `gemm` may be null,
 * and `slack` (n) is proportional to each state's magnitude. */
typedef struct Algebra {
    Count n, ny, nm;
    Gemm gemm;
    const double *slack;
    double *work, *turned;
} Algebra;

/* The state of the tests behind `trusted` (_base/trust.py). */
typedef struct Watch {
    Count doubt, sensor; /* the present doubt, and the sensor that it is about */
    Count unsettled;     /* how many more updates must agree after a fresh start */
    Count screening;     /* far readings are left out */
    Count taken;         /* C has taken the present call */
    Count observed;      /* C has taken this update's innovations */
    double largest_single, largest_mean, largest_square;
    double *means, *far;
    int *left_out;
} Watch;

/* An extended Kalman filter (filters/kalman.py). `step` and `node` are bound to `mean`, and fill F, A, h and C. */
typedef struct Filter {
    Algebra algebra;
    double period;
    Evaluate evaluate;
    Batch *step, *node;
    Watch *watch;
    const double *Q, *R, *y;
    double *mean, *cov, *innovation, *innovation_cov, *slopes, *cross, *surprise, *variances, *whiten, *next;
} Filter;

/* Where a window stands. */
typedef struct Marks {
    Count first, count; /* the rows of the table that are in use */
    Count extras;       /* how many of them are extra nodes */
    Count factored;     /* the factors are up to date before this node's readings */
    Count mean_moved;   /* but for their means, as the window slid or the force changed */
    Count read;         /* the last node has had an update */
    Count linearised;   /* the linearisation is usable */
    Count constrained;  /* limits shape the solution */
    Count past;         /* how many of the rows before `first` are remembered */
    Count slid;         /* a node has left since the window started */
    Count holding;      /* and none is to leave yet, as the start is still being linearised anew */
    Count challenging;  /* a challenge (solvers/challenge.py) is under way */
    Count recovered;    /* one has won, and no estimate has said so yet */
    Count attempts;     /* how many there have been since the readings last agreed */
    Count wait;         /* updates until the next may start */
    Count inside_wait;  /* solves until the next second start from inside the bounds */
    double lag;         /* how far RTI is from converged, in standard deviations */
    double leap;        /* how far full solves have lately gone from their linear estimates */
    double collapse;    /* how far the model has lately shrunk an error bar near a bound */
    double step, bend;  /* the size of its last step, and the lag that a step of size 1 has lately left */
    Count kept;         /* samples since the last renewal: of the marginal force, and under RTI of all nodes */
    double sway;        /* how far such a renewal has lately moved the estimate; see solvers/staleness.py */
    Count mixture;      /* the arrival cost is a mixture, which Python must handle */
    Count settling;     /* so must a loss on the noise, and readings beyond a limit (solvers/settling.py) */
} Marks;

/* Where each column (_window/columns.py) starts in a row of the table. */
typedef struct Columns {
    Count x, z, costate, reaction, weight, steps, explicit, checked_at, v;
    Count t, y, u, whiten, lower, upper, expected, force, offset, curved, extra, failed, challenged;
    Count fresh, diffusion, side, limit, limit_sd, dt, held, noise;
    Count rival_mean, rival_cov, rival_cost;
    Count point, F, A, E, C, curved_at, dA, dC, ahead, predicted, shift, cov, slopes, cross, misses, surprise, variances;
    Count pattern, forced_shift, forced_surprise, trial, trial_costate, start;
} Columns;

/* A window (_window/window.py), and its problem. The unknowns start at `nx`, and Q is the coming interval's, per period. */
typedef struct Window {
    Algebra algebra;
    Count nx, nu, nz, ng, linear, robust, feedthrough, capacity, width, solution_width, held_width, lanes;
    Count directions, memory, gap_room, curved_outputs, discrete, clock;
    const Count *equalities;
    double length, period;
    Marks *marks;
    Columns at;
    double *table, *prior_mean, *prior_cov;
    const double *blank, *Q, *R, *full_whiten, *typical, *resolution, *negligible, *vague, *softness, *robust_sensor;
    const double *equality, *lowest, *highest, *widening;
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
typedef void (*FilterForwards)(const Window *w, Count first, Count first_mean);
typedef void (*SmoothBackwards)(const Window *w, const double *forces, double *moves, double *surprises);
typedef double (*Measure)(const Window *w, int *violated);
typedef void (*AcceptTrial)(const Window *w);
typedef void (*WhitenMisses)(const Window *w, Count k, Count path, double *r);
typedef double (*Staleness)(const Window *w, double small, double *farthest, Count *calm);
typedef void (*FindForce)(const Window *w, double share, double *work);
typedef void (*Respond)(const Window *w, const double *forces, double *moves, double *costates, double *work);
typedef int (*HoldLimits)(const Window *w, const double *pushes, double *sides, double *room);
typedef void (*RespondToLimits)(const Window *w, const Dual *d, Count first, Count last, double *moves, double *work);

/* An estimator. `clock` may be null if no time is budgeted, and `seconds` is null unless the phases are timed. */
typedef struct Engine {
    Window window;
    Dual dual;
    Options options;
    double forgetting; /* of the default arrival cost; 0 if there is another, which Python must ask */
    Count recovers;    /* a doubt starts a challenge */
    Count reason, iterations, verdict, inaccurate;
    Count call;        /* which call the verdict is of */
    Count allowance;   /* the count of elements at which the present solve must stop */
    Evaluate evaluate;
    Batch *intervals, *nodes, *interval_probes, *node_probes;
    Batch *coarse_probe; /* null for a small model */
    Batch *rival_intervals, *rival_nodes, *rival_interval_tangent, *rival_node_tangent; /* of a challenge */
    double *rival_z, *rival_work;
    Watch *watch;
    FilterForwards filter_forwards;
    SmoothBackwards smooth_backwards;
    Measure measure;
    AcceptTrial accept_trial;
    WhitenMisses whiten_misses;
    Staleness staleness;
    FindForce find_force;
    Respond respond;
    RespondToLimits respond_to_limits;
    HoldLimits hold_limits;
    Function loss;
    double *loss_in, *loss_out, *loss_work;
    Clock clock;
    double *seconds;
    double *mean, *cov, *z, *innovation, *innovation_cov; /* the result of an update */
    int *report;                                          /* five numbers, then at bound (n), rejected (ny) */
    double *unlimited, *pushes, *moves, *costates, *badness, *known, *block, *sweep_work, *held_work; /* room for limits.c */
    double *screened, *weights_before, *pulls, *leaning, *late_cov, *force_work, *before, *model_before, *averaged;
    double *search, *saved, *scratch; /* and for the line search, for interior.c, and for whatever is brief */
} Engine;

/* Rows of a log, and where their results go. Row k is reached from the one before with `held`[k] over `dt`[k]. */
typedef struct Log {
    Count rows, done, predicted, result_size;
    const double *y, *u, *held, *dt, *t;
    double *results;
    int *reports;
} Log;
