/* The array loops. Each instruction set compiles its own copy and exposes it as a Loops table. */
#pragma once

#include <stddef.h>
#include <stdint.h>

/* MSVC cannot compile one function for a wider instruction set than the rest. clang-cl can. */
#if defined(__x86_64__) && (defined(__GNUC__) || defined(__clang__))
#define ORTHANT_X86 1
#endif

#define GIBBS_LANES 32 /* particles that a Gibbs sweep keeps in registers */
#define UNION_LANES 32 /* draws that the union sampler weighs side by side */
#define FACE_LANES 16  /* draws that the search along a line keeps in registers */
#define PANEL_NODES 16 /* of a fixed Gauss-Legendre rule */
#define THIN_COLUMNS 16 /* particles that a thin product takes at a time */
#define MOST_PATH_NODES 128 /* those of a coarse rule and then of a fine one, a multiple of 8 in all */
#define COARSE_NODES(n) ((7 * (n) + 4) / 16 - ((n) < 24))
#define MOST_FACED 16   /* coordinates whose faces are followed */
#define MOST_PATH_BOXES 16 /* that follow one path together */
#define PATH_WORK_ROWS(d, n_boxes) (((d) + 3) * ((d) + 3) * ((d) + 3 + (n_boxes)))
#define MAX_KNOTS 512  /* in a table of the scale */
#define SEQUENCE_BITS 18 /* after 2^this points a sequence starts again, scrambled anew */

/* One constraint on e = partial + cond_sd * zeta, for a particle whose limits are scaled by r:
 * lower r < e + mean[0] + mean[1] r < upper r. Its site is
 * exp(-tau e^2 / 2 + (beta[0] + beta[1] r) e). */
typedef struct {
    double lower, upper, width, cond_sd, tau, mean[2], beta[2];
} Row;

/* Derivatives of the log estimate in the fields of a Row. */
typedef struct {
    double upper, cond_sd, tau, mean[2], beta[2];
} RowAdjoint;

/* What the reverse pass reads of one step: arrays over particles, in the precision of the pass. */
typedef struct {
    const void *scale, *weight, *uniform, *log_mass, *zeta;
} Tape;

/* The walls that limit one coordinate in a Gibbs sweep: those that bound it below, then above. */
typedef struct {
    const int32_t *wall;
    const double *slope, *reach, *pull; /* d slack / d zeta, -1 / slope, slope times tau */
    ptrdiff_t n_below, n_walls;
    double precision, linear[2];
} Column;

/* One autoregression, laid out as in sparse.pyx. The edges out of node k are also listed, from
 * child_starts[k] to child_starts[k + 1], each with its number and the child that it reaches. */
typedef struct {
    const ptrdiff_t *starts, *child_starts, *child_edges;
    const int32_t *parents, *children;
    const double *coef, *noise;
    ptrdiff_t size;
} Autoregression;

/* A box with unit variances, and the weight that a failure of each coordinate counts for. */
typedef struct {
    const double *lower, *upper, *weight;
    ptrdiff_t size;
} Walls;

/* For each draw, the wall that it is furthest past: its coordinate, its side (1 for the upper) and
 * by how much. `height` is the standard normal variable that moves the draw along its line. */
typedef struct {
    ptrdiff_t index[UNION_LANES];
    double side[UNION_LANES], margin[UNION_LANES], height[UNION_LANES], scale[UNION_LANES];
} Peaks;

/* A wall stops a draw z, whose limits are scaled by r, at this distance along a line:
 * gap r + own z[coordinate] + first z[line.first] + second z[line.second]. */
typedef struct {
    ptrdiff_t coordinate;
    double gap, own, first, second;
} Stop;

/* A line through each draw z, on which two coordinates are held. The draw's position on it is
 * standard normal, and is the sum of weights[k] z[terms[k]]. */
typedef struct {
    ptrdiff_t first, second, n_terms, n_ahead, n_behind;
    const ptrdiff_t *terms;
    const double *weights;
    const Stop *ahead, *behind;
} Line;

/* Sums over particles, each of which counts for its jacobian: of 1, of w and of w^2, where
 * w = exp(log weight - top). */
typedef struct {
    double top, count, sum, squares;
} Weights;

/* The limits of one box on a `Path`. */
typedef struct {
    double mass[MOST_FACED], coarse_mass[MOST_FACED]; /* of each interval, for each rule */
    double wall[MOST_FACED][2], side[MOST_FACED][2]; /* the side is -1 for a lower wall, or 1 */
} PathBox;

/* Boxes with as many walls, whose correlations move from I to `corr` as t goes from 0 to 1. A face
 * has a value for each box and node. Holding coordinate i on its wall w moves (w + 1) stride[i]
 * further along the values. */
typedef struct {
    int size, n_walls[MOST_FACED];
    double corr[MOST_FACED][MOST_FACED];
    const PathBox *boxes[MOST_PATH_BOXES];
    ptrdiff_t stride[MOST_FACED], n_boxes, n_nodes;
    const double *t, *speed, *integral; /* at the nodes; dt over the rule's variable; its weights */
} Path;

/* Independent normals, of which the largest is sought, and the integral that each has so far. */
typedef struct {
    const double *mean, *inverse_sd, *log_inverse_sd;
    const double *floor;       /* the log of the error that each integral may have in any case */
    double *least;             /* the log of a lower bound on each */
    double *digits, *part;     /* scratch, like `hazards`, which has PANEL_NODES for each */
    double *total, *log_unit;  /* each is total exp(log_unit) */
    double *hazards;
    ptrdiff_t size;
    double depth;              /* minus the log of the relative error that each may have */
    double reach;              /* this many deviations above its mean, a normal is surely below */
} Contest;

/* A contest at one x: the log chance that all are below it, minus its second derivative, the
 * largest precision among those in reach, and the log of each integrand with its derivative. */
typedef struct {
    double x, log_all, bend, sharpest;
    double *value, *slope;
} Probe;

enum { NEEDS_NOTHING, NEEDS_A_PANEL, NEEDS_HALVING };

/* The loops of the sequential pass in one precision. Each void pointer is an array in it. */
typedef struct {
    ptrdiff_t item_size;
    void (*from_doubles)(const double *values, double offset, void *converted, ptrdiff_t n);
    void (*to_doubles)(const void *values, double *out, ptrdiff_t n);
    void (*fill)(double value, void *values, ptrdiff_t n);
    void (*random_points)(uint64_t key, uint64_t first, void *out, ptrdiff_t n);
    void (*sobol_points)(const uint32_t *directions, uint64_t key, uint32_t first, void *out,
                         ptrdiff_t n);
    void (*linear_sobol_points)(const uint32_t *directions, uint64_t key, uint32_t first, void *out,
                                ptrdiff_t n);
    void (*lattice_points)(const uint32_t *reversed, uint32_t generator, uint32_t shift, void *out,
                           void *jacobian, ptrdiff_t n);
    void (*combine)(const double *coef, const void *const *terms, ptrdiff_t n_terms,
                    const void *base, void *out, ptrdiff_t n);
    void (*step)(const Row *rows, ptrdiff_t n_rows, const void *partial, ptrdiff_t stride,
                 const void *scale, const void *uniform, void *zeta, void *log_mass,
                 void *log_weight, ptrdiff_t n);
    void (*reverse_step)(const Row *row, const Tape *tape, const void *zeta_adjoint, void *partial,
                         RowAdjoint *adjoint, ptrdiff_t n);
    void (*restrain)(void *values, ptrdiff_t n);
    void (*add_scale_sums)(const Row *row, double origin, const void *centred, const void *zeta,
                           const void *scale, void *linear, void *square, ptrdiff_t n);
    void (*select)(const int32_t *ancestors, void *values, void *spare, ptrdiff_t n);
    void (*add_products)(const void *first, const void *second, double *sums, ptrdiff_t n);
    void (*add_misfit)(double shrinkage, double tau, const void *from_parents, const void *zeta,
                       const void *value, double *sums, ptrdiff_t n);
    double (*recentre)(void *log_weight, ptrdiff_t n);
    Weights (*weigh)(const void *log_weight, const void *jacobian, ptrdiff_t n);
    void (*look_ahead)(const double *table, ptrdiff_t n_knots, const void *position,
                       const void *log_weight, void *judged, ptrdiff_t n);
    /* NULL where BLAS is as fast. */
    void (*thin_product)(const void *left, ptrdiff_t left_stride, const void *right, void *out,
                         ptrdiff_t stride, ptrdiff_t n_rows, ptrdiff_t depth, ptrdiff_t n, int adds);
} PassLoops;

typedef struct {
    const char *name;
    const PassLoops *doubles, *singles;
    void (*truncate)(const double *low, const double *high, const double *width,
                     const double *uniform, double *log_mass, double *quantile, ptrdiff_t n);
    double (*normalise)(const double *log_weight, double *weight, ptrdiff_t n);
    void (*exponentials)(const double *x, double *out, ptrdiff_t n);
    void (*logs_of_one_plus)(double *x, ptrdiff_t n);
    void (*weighted_squares)(const double *block, ptrdiff_t stride, const double *weight,
                             double *sums, ptrdiff_t n);
    double (*plackett_sum)(const double *node, const double *weight, double start, double length,
                           double a, double b, double least);
    double (*gaussian_row)(const double *x, const double *values, double centre, double inverse,
                           double *row, ptrdiff_t n);
    void (*follow_path)(const Path *path, double *work, double *values);
    void (*line_masses)(const Line *line, const double *tiles, ptrdiff_t size, const double *scale,
                        double *mass, double *positions, double *moment, ptrdiff_t n);
    void (*reaches)(const Stop *stops, ptrdiff_t n_stops, const double *tiles, ptrdiff_t size,
                    const double *scale, double *reach, ptrdiff_t n);
    void (*gibbs_update)(const Column *column, const double *scale, const double *uniform,
                         double *zeta, double *slack);
    ptrdiff_t (*first_hit)(const double *speed, const double *height, const double *offset,
                           double *scratch, double *time, ptrdiff_t n);
    void (*rotate)(double cosine, double sine, double kick, const double *normal,
                   double *position, double *velocity, ptrdiff_t n);
    void (*sum_walls)(const double *level, const double *weight, ptrdiff_t n_walls, double nearest,
                      const double *scale, double *sums, ptrdiff_t n);
    void (*gather_rows)(const double *matrix, ptrdiff_t size, const ptrdiff_t *index, double *out);
    void (*sparse_rows)(const Autoregression *graph, const ptrdiff_t *index, double *out);
    void (*find_peaks)(const Walls *walls, const double *prior, ptrdiff_t stride, double sign,
                       const double *shift, double *values, Peaks *peaks);
    void (*project)(const double *first, const double *second, ptrdiff_t size, double *out);
    void (*weigh_lines)(const Walls *walls, const Peaks *peaks, const double *values,
                        const double *direction, double *out);
    void (*probe_contest)(const Contest *contest, Probe *probe);
    int (*contest_ends)(const Contest *contest, const Probe *probe, double side);
    int (*judge_interval)(const Contest *contest, const Probe *left, const Probe *right);
    void (*add_contest_panel)(const Contest *contest, const double *x, const double *weight);
    void (*add_indicator)(double drop, double *odds, double *ratios, double *sums, double *kept,
                          ptrdiff_t first, ptrdiff_t n);
} Loops;

/* Each returns NULL where the build or the processor lacks the instruction set. */
const Loops *portable_loops(void);
const Loops *avx2_loops(void);
const Loops *avx512_loops(void);
