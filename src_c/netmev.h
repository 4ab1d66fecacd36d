/* The kernels' interface. docs/engine.md derives the equations.
 *
 * A *row* is one alternative in one situation. A *variable* is a number that the kernels read:
 * a utility parameter, a scale or an arc value. Derivatives are with respect to variables, and
 * the caller chains them to parameters. The arc from nest k to node a has the exponent
 *
 *     y = a + mu_k (V_a + b)        a = log(alpha); b = log(share) or the arc's utility
 */
#ifndef NETMEV_H
#define NETMEV_H

#include <stddef.h>
#include <stdint.h>

#define NM_TILE 256 /* rows evaluated together; a row's place in its tile fits a byte */

typedef enum {
    NM_COLUMN,
    NM_CONSTANT,
    NM_VARIABLE,
    NM_LOOKUP,
    NM_AXPY, /* read the problem */
    NM_ADD,
    NM_SUB,
    NM_MUL,
    NM_DIV,
    NM_POW,
    NM_NEG,
    NM_LOG,
    NM_EXP,
    NM_SQRT,
    NM_ABS,
    NM_SIGN,
    NM_SIN,
    NM_COS,
    NM_ARCSIN,
    NM_MIN,
    NM_MAX,
    NM_LT,
    NM_LE,
    NM_EQ,
    NM_NE,
    NM_AND,
    NM_OR,
    NM_NOT,
    NM_WHERE,
    NM_MULZ,
    NM_BOXCOX
} nm_op;

/* What indexes a column. One by draw holds floats, and starts at the job's row `from`. */
typedef enum { NM_BY_ALTERNATIVE, NM_BY_SITUATION, NM_BY_OFFER, NM_BY_ROW, NM_BY_DRAW } nm_level;

/* Flags that a job can raise. */
enum {
    NM_NO_MEMORY = 1,
    NM_BAD_UTILITY = 2,
    NM_BAD_AVAILABILITY = 4,
    NM_EMPTY_SITUATION = 8,
    NM_DIVERGES = 16
};

typedef enum {
    NM_VALUE,       /* the log-likelihood */
    NM_GRADIENT,    /* and its gradient */
    NM_HESSIAN,     /* and its Hessian */
    NM_SCORES,      /* the gradient of log F for each cell in a range */
    NM_LOGSUM,      /* the root's value alone */
    NM_PROBABILITY, /* F for each row */
    NM_TANGENT,     /* F, and its change along a direction */
    NM_OWN,         /* F, and dF_j/dU_j */
    NM_ARC_FLOWS,   /* F, and F_k P_ka for each arc of the whole network */
    NM_SIMULATE,    /* a choice for each walker */
    NM_TRANSITION,  /* V for each node, F for each nest and P for each arc */
    NM_PANEL,       /* the mixed log-likelihood and score of each person */
    NM_OUTPUT,      /* the program's first output for each row; needs no graph */
    NM_LINEARISE,   /* the gradient, and what products at this point need */
    NM_PRODUCT      /* a derivative times some directions */
} nm_mode;

/* The rows of every situation. Situations with the same offers share them. */
typedef struct {
    int64_t situations;
    const int64_t *row_start;   /* (situations + 1) */
    const int64_t *offer_start; /* (situations) */
    const int32_t *offer_alternative;
} nm_rows;

/* Straight-line code that evaluates the utility and its derivatives on a tile of rows. */
typedef struct {
    const int32_t *code; /* (instructions, 5): op, target register, three operands */
    int32_t stop[3];     /* instructions needed for derivatives of order 0, 1 and 2 */
    int32_t once;        /* leading instructions that give the same for all of a person's draws */
    int32_t registers;
    const double *constant;
    const double *const *column;
    const int32_t *column_level;
    int32_t utility, available; /* registers; available is -1 when every row is */
    int32_t dense;              /* dU/d(variable v) for v < dense */
    int32_t lookups;            /* dU/d(a variable that each row names) */
    int32_t seconds;            /* nonzero second derivatives */
    const int32_t *output;      /* registers: dense, lookups, the lookups' variables, seconds */
    const int32_t *second_pair; /* (seconds, 2): slots, the dense ones first */
} nm_program;

/* The LU factors of I - A (see factor.c), by row with increasing columns: L, 1 / D, then U. */
typedef struct {
    int64_t size;
    const int64_t *start, *diagonal; /* (size + 1), (size) */
    const int32_t *index;
} nm_pattern;

/* A small acyclic network by parent. Nodes are all its nests, then all the data's alternatives. */
typedef struct {
    int64_t nests, alternatives; /* 0 when there is none */
    const int64_t *edge_start;   /* (nests + 1) */
    const int32_t *child, *variable;
    const double *a, *b;
    const int32_t *scale;   /* (nests) */
    const int32_t *parents; /* (nodes): how many */
} nm_survey;

/* The arcs into the alternatives, by parent, where all situations share one graph. */
typedef struct {
    const int64_t *start; /* (nests + 1); NULL when they do not */
    const int32_t *row;
    const double *a, *b;
} nm_abreast;

/* One graph for each distinct choice set: its alternatives and the nests above them.
 * Nests are numbered in topological order from 0, the root; those of a cycle are consecutive.
 * A *link* is an arc between nests.
 * An arc's `variable` is -1, or adds to its a (or to its b, if the variable is `scaled`). */
typedef struct {
    const int32_t *of_situation;
    const int64_t *nest_start, *leaf_start; /* (graphs + 1) */
    const int32_t *nest_scale;              /* (nests): the variable that is mu */
    const int64_t *link_start;              /* (nests + 1), by parent */
    const int32_t *link_child, *link_variable;
    const double *link_a, *link_b;
    const int64_t *arc_start; /* (leaves + 1), by child */
    const int32_t *arc_parent;
    const uint8_t *arc_row;
    const int32_t *arc_variable; /* this and the next two are NULL when they say nothing */
    const double *arc_a, *arc_b;
    int64_t tile_arcs;                         /* the most arcs into one tile */
    const int32_t *nest_id, *link_id, *arc_id; /* places in the whole network */
    /* (the whole network's nests, 2): the first of its cycle and one past the last, or -1. */
    const int32_t *cycle_ends; /* NULL in an acyclic network */
    nm_pattern cycle_pattern;
    nm_survey survey;
    nm_abreast abreast;
} nm_graphs;

/* A *cell* is a row that was chosen, with the weighted number of times. */
typedef struct {
    const int64_t *start; /* (situations + 1) */
    const int32_t *row;   /* increasing within a situation */
    const double *weight;
    const int64_t *arc_start; /* (cells + 1): counts the arcs into them */
} nm_cells;

/* Variables [0, steady) have one value; [steady, live) have one for each situation; the rest
 * have one value and no derivative. A varying one depends on steady ones by `chain`. */
typedef struct {
    int32_t steady, live;
    const double *value;           /* (variables) */
    const double *varying;         /* (live - steady, situations) */
    const uint8_t *scaled;         /* (variables) */
    const int32_t *chain_start;    /* (live - steady + 1) */
    const int32_t *chain_variable; /* (entries, situations) */
    const double *chain_slope;     /* (entries, situations) */
    const double *cycle_factor;    /* in logs, for `cycle_pattern` */
    int64_t cycle_stride;          /* from one situation's to the next; 0 if they share them */
} nm_variables;

/* When the program's first derivative, dU by some column, multiplies a tangent. */
typedef enum { NM_NO_SLOPE, NM_SLOPE_BEFORE, NM_SLOPE_AFTER } nm_slope;

/* Decision-makers to simulate. Keys are hashes of labels, and fix the random terms. */
typedef struct {
    const int64_t *start; /* (situations + 1) */
    const uint64_t *key, *nest_key, *alternative_key;
    int32_t by_halves; /* find a nest's child by halving, not by a race among all */
    int32_t *choice;   /* the alternative, or -1 */
} nm_walkers;

/* What depends on a person's own columns: nothing, the log-weight alone, or more. */
typedef enum { NM_OWN_NOTHING, NM_OWN_WEIGHT, NM_OWN_COEFFICIENTS } nm_personal;

/* Persons with their situations. A *coefficient* z varies only by person and draw. The program's
 * first derivatives are the z, then one for each entry, then one for each second derivative.
 * The graphs' variables are *terms* here: a scale or an arc's value, each base + sum y z. */
typedef struct {
    const int64_t *start;           /* (persons + 1), into the choices; in a forecast, situations */
    const int32_t *situation, *row; /* (choices) */
    const double *times;            /* (choices) */
    int64_t rows, most_nests, most_nodes, most_arcs;
    const int64_t *row_start; /* (situations + 1) */
    const uint8_t *open;      /* (rows): available */
    int32_t alike;            /* all have the same draws: `once` serves all persons, not blocks */
    int32_t personal;         /* an nm_personal */
    const int32_t *cell;      /* (choices), or NULL: if `alike`, equal choices are solved once */
    int64_t cells;
    int32_t is_logit; /* no situation has a network or a rest */

    int32_t columns, coefficients; /* the utility has the first `columns` coefficients */
    const double *x;               /* (rows, columns) */
    nm_program rest;               /* its variables are the first coefficients; code may be NULL */
    const double *rest_x;          /* (its columns, rows) */
    const int32_t *term_start, *term_coefficient; /* (terms + 1), (parts) */
    const double *term_base, *y;                  /* (terms), (1 or situations, parts) */
    int64_t y_stride;
    const uint8_t *term_scaled; /* (terms): whether it adds to b, and not to a */

    /* A *slot* is a b[column] within a column of x. With any, there is no Hessian. */
    int32_t slots;
    const int32_t *slot_coefficient; /* (slots): that column's */
    const int32_t *slot_variable;    /* (rows, slots): the row's level, or -1 */
    const double *slot_x;            /* (rows, slots): the column's derivative in it */

    int32_t entries, seconds;
    const int32_t *entry;  /* (entries, 2): a coefficient, or -1 for the log-weight; a variable */
    const int32_t *second; /* (seconds, 3): a coefficient or -1, and two variables */

    int64_t draws;         /* how many of each person's to use, from the first */
    double *loglikelihood; /* (persons) */
    double *score;         /* (persons, steady), or NULL */
    double *dispersion;    /* (persons): the variance of f / L over the draws, or NULL */
    const double *frozen;  /* (persons, draws), or NULL: sum log f by these weights instead */
    const double *weight;  /* (persons), or NULL: with `score`, also sum the Hessians;
                              if `alike`, in the two squares of classes.c */
    double *early;         /* (persons), or NULL: the part of L from the first `early_draws` */
    int64_t early_draws;

    /* A forecast of the situations [low, high) adds to the job's outputs, as that mode would. */
    int32_t forecast; /* an nm_mode, or 0 */
    int32_t tangents; /* parameters to differentiate it in. The entries are by variable. */
    int64_t low, high;
    const int32_t *alternative; /* (rows) */
    double *by_draw;            /* (1 + tangents, high - low, draws): the logsums, or NULL */
} nm_panel;

/* A block of memory, of which the kernels have handed out `used` bytes. */
typedef struct {
    char *block;
    size_t size, used;
    int failed;
} nm_arena;

/* What a product differentiates: it gives the Hessian's, dF by alternative, or dlog F by cell. */
typedef enum { NM_OF_GRADIENT, NM_OF_SHARES, NM_OF_CELLS } nm_result;

/* For NM_LINEARISE and NM_PRODUCT. Directions and results have a column for each vector lane.
 * The job's own `direction` moves the alternatives' utilities. */
typedef struct {
    nm_arena *kept; /* (situations), which one mode fills for the other; NULL to solve afresh */
    int32_t flows;  /* whether to sum the flows by arc, after the shares */
    nm_result result;
    const double *direction; /* (steady, lanes), or NULL */
} nm_linear;

typedef struct {
    nm_mode mode;
    nm_rows rows;
    nm_program program;
    nm_graphs graphs;
    nm_cells cells;
    nm_variables variables;
    int32_t renumber;   /* give each situation a Hessian over the variables it touches */
    int64_t from, to;   /* the cells or rows that `out` covers; `to` is a product's lanes */
    double *out;        /* by mode: (cells, steady), (1 or 2, rows), or see write_transitions */
    double *logsum;     /* (situations), or NULL */
    double *offered;    /* (situations): the number of available rows, or NULL */
    double *by_varying; /* (live - steady, situations): the gradient in varying variables */

    /* Each of these may be NULL. */
    int64_t alternatives;
    const double *offset;    /* (alternatives): added to U; -inf withdraws the alternative */
    const double *weight;    /* (situations): asks for sums by alternative */
    const double *direction; /* (alternatives): dU; 1 if NULL */
    const double *d_varying; /* (live - steady, situations): the network's part of a direction */
    const double *d_steady;  /* (steady): the rest of that part; read only beside d_varying */
    double *d_logsum;        /* (situations), or in a product (situations, lanes) */
    /* (situations + 1, 3): the nests, arcs and links before each, for NM_TRANSITION of them all. */
    const int64_t *before;
    nm_slope slope;
    nm_walkers walkers;
    nm_panel panel;
    double *by_cell; /* (cells): log F */
    nm_linear linear;
} nm_job;

/* What a run of situations adds up. One thread writes it at a time. After the gradient,
 *
 *     NM_LINEARISE has dLL/dU, the shares and the flows; or without weights, a guess at the
 * diagonal NM_PRODUCT has (alternatives, lanes) if there are weights, then the Hessian's (live,
 * lanes)
 */
typedef struct {
    double *loglikelihood;  /* (2): the sum and its rounding error */
    double *gradient;       /* (live) */
    double *hessian;        /* (live, nm_hessian_stride(live)); its symmetric part is the Hessian */
    double *by_alternative; /* with weights: F, then the mode's second result. Or dLL/dU. */
} nm_sums;

#define NM_GROUP 16 /* destinations solved together */

typedef enum {
    NM_ROUTE_LIKELIHOOD, /* each trip's log-probability */
    NM_ROUTE_GRADIENT,   /* and the derivatives of their weighted sum */
    NM_ROUTE_HESSIAN,    /* and the Hessian and the trips' scores */
    NM_ROUTE_VALUES,     /* the value of each trip's origin; with parameters, its slopes too */
    NM_ROUTE_FLOWS       /* and minus the expected number of each move, in `by_move` */
} nm_route_mode;

/* Recursive logit. A *move* is a turn from one road link to another, or a link's last move: to
 * stop, which leads to the link numbered `pattern.size`. Where no term depends on the turn, the
 * "links" are the nodes, and the moves are the roads. A *lane* is a destination with its trips. */
typedef struct {
    nm_route_mode mode;
    nm_pattern pattern;
    const int64_t *move_start; /* (links + 1) */
    const int32_t *move_from, *move_to;
    const double *utility; /* (moves); -inf closes a move */
    const double *scale;   /* (links), or NULL */
    /* With `size` (lanes, links), a move's utility gains size_slope times its next link's size. */
    const double *size, *size_slope;
    /* The factors of I - exp(utility); or of I - exp(guide), if each lane needs its own. */
    const double *guide, *log_factor;
    const double *factor, *weight; /* those and exp(utility) as plain numbers, or NULL */

    int64_t lanes;
    const int64_t *stop_start, *trip_start; /* (lanes + 1) */
    const int32_t *stop;                    /* the links at which the lane's trips may stop */
    const int32_t *origin;                  /* (trips) */
    const double *count;                    /* (trips) */
    const int64_t *step_start;              /* (trips + 1) */
    const int32_t *step;                    /* moves, with the stop; a trip of none counts -V */

    const int64_t *halt_start; /* (lanes + 1), or NULL */
    const int32_t *halt;       /* the links from which the lane's trips cannot go on */
    /* The result of `nm_toward`, or NULL. With it there are no loops, and no factors. */
    const int64_t *route_count;
    const int32_t *route;

    /* With scales: if it is not 0, a step may be ~k, for a gap that ends at link k, and each move
     * in a gap counts this much. There is then no Hessian. */
    double gaps;
    /* (lanes rounded up to whole groups, links + 1), or NULL: the values of the last run, to
     * iterate from. It is NaN at first. */
    double *kept;

    int64_t parameters;                               /* the number of tangents */
    const double *d_utility, *d_size_slope, *d_scale; /* (moves or links, parameters) */
    double *by_trip, *score;                          /* (trips), (trips, parameters) */
    double *by_lane; /* (lanes, links): the links' values, or their flows; or NULL */
} nm_routes;

typedef struct {
    double *by_move, *by_size_slope, *by_link; /* dLL by utility, size_slope and scale */
    double *hessian;                           /* (parameters, parameters) */
} nm_route_sums;

/* The routes that lead ever nearer to a goal. Links, moves and lanes are as in `nm_routes`. */
typedef struct {
    int64_t links;
    const int64_t *move_start, *entry_start; /* (links + 1): moves out of a link, and into it */
    const int32_t *move_to, *entry_from;
    const double *move_cost, *entry_cost; /* infinite on a closed move */
    const int64_t *place_start;           /* (places + 1) */
    const int32_t *place_link;            /* the links that end at each place */

    const int32_t *goal; /* (lanes): a place */
    const int64_t *stop_start, *trip_start;
    const int32_t *stop, *origin;
    /* (lanes) and (lanes, moves): the moves on the way from a lane's origins to its stops. Those
     * out of one link are together, and come after those out of the links that they lead to. */
    int64_t *route_count;
    int32_t *route;
} nm_routes_toward;

/* Fills the lanes [first, last). Returns 0, or -1 when memory runs out. */
int nm_toward(const nm_routes_toward *, int64_t first, int64_t last);

/* The sums over all paths, Z = (I - A)^-1, between some origins and some destinations.
 *
 * The states are in elimination order. A *front* eliminates a run of them, its pivots, and passes
 * what is left, on its *border*, to its parent. Fronts are in postorder. */
typedef struct {
    int64_t fronts;
    const int64_t *pivot_start, *border_start, *child_start, *edge_start; /* (fronts + 1) */
    const int32_t *border; /* each border state's place in the parent's front */
    const int32_t *child;
    const int32_t *subtree;                /* (fronts): the first front of each one's subtree */
    const int32_t *edge_row, *edge_column; /* the entries of A, by their places in their front */
    /* A task is a run of fronts. The tasks of a stage need only those of earlier stages. */
    int64_t stages;
    const int64_t *stage_start, *task; /* (stages + 1), (tasks, 2) */
} nm_fronts;

typedef struct {
    nm_fronts tree;
    const double *utility; /* (edges): log A */
    /* Sorted states, and for each front where those among its pivots begin. */
    const int64_t *origin_start, *destination_start;
    const int32_t *origin, *destination;
    /* By origin, its pairs' destinations in increasing order. NULL means every pair, row by row. */
    const int64_t *pair_start;
    const int32_t *pair_destination;
    double *by_pair;      /* log Z */
    const double *weight; /* (pairs), with absolute values that sum to 1 at most; or NULL */
    double *by_edge;      /* the derivative of sum(weight * log Z) by `utility` */
} nm_pairs;

#define NM_PAIRS_DONE (-1) /* otherwise the result is a state on a loop that makes Z infinite */
#define NM_PAIRS_NO_MEMORY (-2)

/* For a symmetric pattern in elimination order: each state's front, and each front's parent (or
 * -1) and border size. Returns the number of fronts, or -1 when memory runs out. */
int64_t nm_find_fronts(const nm_pattern *, int32_t *front, int32_t *parent, int32_t *border_size);

/* Lists each front's border states, in increasing order, from `next[front]` on. */
void nm_list_borders(const nm_pattern *, const int32_t *front, const int32_t *parent,
                     const int64_t *border_start, int64_t *next, int32_t *border);

static inline int64_t nm_padded(int64_t n) { return (n + 7) & ~(int64_t)7; }

#define NM_COLUMNS 32 /* of the Hessian, in one block */

/* The length of a row of the Hessian: whole vectors, or whole blocks. */
static inline int64_t nm_hessian_stride(int64_t n)
{
    return n <= NM_COLUMNS ? nm_padded(n) : (n + NM_COLUMNS - 1) / NM_COLUMNS * NM_COLUMNS;
}

typedef struct nm_workspace nm_workspace;

/* Calls body(context, i, thread) for each i < count, in any order, on up to `threads` threads. */
typedef void (*nm_body)(void *context, int i, int thread);
typedef void (*nm_parallel)(nm_body body, void *context, int count, int threads);

/* One dimension of a Sobol net, with a digital shift for each unit, as standard normals. */
typedef struct {
    int64_t units, count;
    const uint32_t *point, *shift; /* (count), (units) */
    float *out;                    /* (units, count) */
} nm_sobol;

#define NM_MOST_CENTRED 40 /* dimensions */

/* From standard normals e to z = mean + axes t, with t = e + skew (sqrt(1 + e^2) - 1) + tail e^3,
 * and the log of the density of z over that of reaching it so. */
typedef struct {
    int64_t units, classes, dimensions, count;
    int64_t owners;                  /* `units`, or 1 if all have the same e */
    const float *e;                  /* (dimensions, owners, count) */
    const float *mean, *skew, *tail; /* (units, classes, dimensions) */
    const float *axes;               /* (units, classes, dimensions, dimensions) */
    float *out;                      /* (dimensions + 1, units, classes, count): z, then that log */
    int64_t stride;                  /* in the first of those axes */
} nm_move;

/* The kernels as compiled for one instruction set. */
typedef struct {
    const char *name;
    int lanes; /* doubles in a vector */
    nm_workspace *(*workspace_new)(void);
    void (*workspace_free)(nm_workspace *);
    /* out = op(a, b, c). Bit i of `scalars` says that operand i is one number. */
    void (*apply)(int op, int64_t n, double *out, const double *const *operand, int scalars);
    /* out = the standard normal quantile of u. */
    void (*normal_quantiles)(int64_t n, const double *u, float *out);
    void (*sobol_normals)(const nm_sobol *, int threads, nm_parallel);
    void (*move_draws)(const nm_move *, int threads, nm_parallel);
    /* Situations [first, last) on one thread. Returns the flags raised. */
    int (*run)(const nm_job *, int64_t first, int64_t last, nm_sums *, nm_workspace *);
    /* One large situation, split among threads, each with a workspace. */
    int (*run_split)(const nm_job *, int64_t situation, nm_sums *, nm_workspace **, int threads,
                     nm_parallel);
    /* The group of lanes that begins at `first`. */
    int (*run_routes)(const nm_routes *, int64_t first, nm_route_sums *, nm_workspace *);
    int64_t (*run_pairs)(const nm_pairs *, int threads, nm_parallel);
} nm_kernels;

/* The i-th set of kernels that this CPU can run, widest first, or NULL past the last. */
const nm_kernels *nm_supported_kernels(int i);

/* A whole network, by child: nodes are the nests in topological order, then the alternatives. */
typedef struct {
    int64_t nests;
    const int64_t *start; /* (nodes + 1) */
    const int32_t *parent;
} nm_network;

/* The arrays of nm_graphs that follow from structure alone; `_id` is a place in nm_network. */
typedef struct {
    int64_t nests, links, arcs;
    int64_t *nest_start, *link_start, *arc_start;
    int32_t *nest_id, *link_child, *link_id, *arc_parent, *arc_id;
    uint8_t *arc_row;
} nm_pruned;

/* Restricts the network to each list of leaves. With `fill` zero it only sets the three counts. */
int nm_prune(const nm_network *, int64_t graphs, const int64_t *leaf_start,
             const int32_t *leaf_node, int fill, nm_pruned *out);

/* Solves (I - P) x = b, or (I - P') x = b, in place. P is CSR and strictly upper triangular;
 * x is (n, columns). */
void nm_sweep(int64_t n, const int64_t *start, const int32_t *child, const double *p, int transpose,
              int64_t columns, double *x);

/* The points with A x >= floor. A is CSR, and its rows have length 1. */
typedef struct {
    int64_t rows;
    const int64_t *start;
    const int32_t *index;
    const double *value, *floor;
} nm_polyhedron;

/* Moves x to the nearest such point, and leaves each row's multiplier in `push`, which starts at 0.
 * Returns whether a sweep over the rows came to move it by at most `tolerance`. */
int nm_project(const nm_polyhedron *, double tolerance, int64_t sweeps, double *x, double *push);

/* The rows of many agents, each a product with an owner. A *pair* is a nest and an owner. */
typedef struct {
    int64_t rows;
    const int32_t *start, *item; /* (rows + 1): its arcs; (rows): its product in its market */
    const int32_t *pair;         /* (arcs) */
    const double *p;             /* (arcs) */
    const double *margin, *cost; /* (items), less (rows) or NULL */
} nm_owners;

/* by_pair += P m. */
void nm_sum_margins(const nm_owners *, double *by_pair);

/* by_pair is (pairs, 3): F, F mu and Y. Adds to by_item, (items, 4): the share, its profit, the
 * slope of the owner's profit, and D times `slope`. Returns how many rows' slopes are positive. */
int64_t nm_profit_slopes(const nm_owners *, const double *slope, const double *by_pair,
                         double *by_item);

/* Adds a column's runs to their hashes; and makes each run that differs from its leader its own. */
void nm_hash_runs(int64_t runs, const int64_t *start, const char *items, int64_t size,
                  uint64_t *hash);
void nm_check_runs(int64_t runs, const int64_t *start, const char *items, int64_t size,
                   int64_t *leader);

/* Whether a field of delimited text, other than the first, starts with 0 and a digit or an x. */
int nm_has_leading_zero(int64_t size, const uint8_t *text, uint8_t delimiter);

/* The pattern of the factors of a matrix with the given rows. Returns its `index`, for the caller
 * to free, or NULL when memory runs out. */
int32_t *nm_fill(const nm_pattern *matrix, int64_t *start, int64_t *diagonal);

/* Turns log A, laid out on the pattern, into the logs of the factors; for several matrices in turn.
 * Returns the first row whose pivot is not positive, the size if there is none, or -1 when memory
 * runs out. */
int64_t nm_factorise(const nm_pattern *, int64_t matrices, double *logs);

/* Solves (I - A) x = b in place, with the factors as plain numbers. */
void nm_substitute(const nm_pattern *, const double *factor, double *x);

#endif
