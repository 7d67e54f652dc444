/* The value of every face of some boxes, along the correlations I + t (R - I). See all_faces.pyx.
 *
 * A face holds some coordinates on their walls. What is known of its m others is kept in rows,
 * which run over the n nodes of the path. A rate is a derivative along the path. The boxes share
 * their covariances, so those are worked out once for all of them. */

#define EACH_NODE_FROM(first, end) _Pragma("omp simd") for (ptrdiff_t k = first; k < end; k++)
#define EACH_NODE EACH_NODE_FROM(0, n)
#define EACH_BOX ROLLED for (ptrdiff_t box = 0; box < n_boxes; box++)

/* The rows of a face: those that the boxes share, and then each one's own. Its density is FACTOR
 * exp(-ENERGY), negated for each lower wall. The rate of a mean or a covariance follows it. */
enum { FACTOR, PRECISIONS };
#define COVARIANCE(m, a, b) (PRECISIONS + (m) + (a) * ((a) + 1) + 2 * (b)) /* for b <= a */
#define OWN_ROWS(m, box) (COVARIANCE(m, m, 0) + (box) * MEAN(m))
#define ENERGY 0
#define MEAN(a) (1 + 2 * (a))

#define MOST_ENERGY 600.0 /* a density stays above exp(-this), so that it can be divided by */

/* The face with no wall. */
static void start_path(const Path *path, double *restrict face) {
    const ptrdiff_t m = path->size, n = path->n_nodes;
    const double *restrict t = path->t, *restrict speed = path->speed;
    EACH_NODE face[FACTOR * n + k] = 1.0;
    for (ptrdiff_t a = 0; a < m; a++) {
        EACH_NODE face[(PRECISIONS + a) * n + k] = 1.0;
        for (ptrdiff_t b = 0; b <= a; b++) {
            double *entry = face + COVARIANCE(m, a, b) * n;
            const double start = a == b, rho = a == b ? 0.0 : path->corr[a][b];
            EACH_NODE entry[k] = start + rho * t[k], entry[n + k] = rho * speed[k];
        }
    }
    memset(face + OWN_ROWS(m, 0) * n, 0, path->n_boxes * MEAN(m) * n * sizeof(double));
}

/* The shared rows of the face that also holds coordinate p, on either wall. `slopes` receives the
 * regression of each other coordinate on p, and its rate. */
INLINE void hold_covariances(const double *restrict face, ptrdiff_t m, ptrdiff_t p,
                             double *restrict slopes, double *restrict held, const ptrdiff_t n) {
    const double *links[MOST_FACED]; /* each other coordinate's covariance with p */
    const double *precision = face + (PRECISIONS + p) * n, *variance = face + COVARIANCE(m, p, p) * n;
    EACH_NODE held[FACTOR * n + k] = face[FACTOR * n + k] * sqrt(precision[k]) * INVERSE_SQRT_2PI;
    ROLLED
    for (ptrdiff_t a = 0; a < m - 1; a++, slopes += 2 * n) {
        ALIGNED double slope[MOST_PATH_NODES], slope_rate[MOST_PATH_NODES];
        const ptrdiff_t from = a + (a >= p);
        const double *link = face + (a >= p ? COVARIANCE(m, from, p) : COVARIANCE(m, p, from)) * n;
        const double *old_row = face + COVARIANCE(m, from, 0) * n;
        double *entry = held + COVARIANCE(m - 1, a, 0) * n;
        EACH_NODE {
            slopes[k] = slope[k] = link[k] * precision[k];
            slopes[n + k] = slope_rate[k] = (link[n + k] - slope[k] * variance[n + k]) * precision[k];
        }
        links[a] = link;
        ROLLED
        for (ptrdiff_t b = 0; b < a; b++, entry += 2 * n) {
            const double *old = old_row + 2 * (b + (b >= p)) * n, *other = links[b];
            EACH_NODE {
                entry[k] = old[k] - slope[k] * other[k];
                entry[n + k] = old[n + k] - slope_rate[k] * other[k] - slope[k] * other[n + k];
            }
        }
        const double *old = old_row + 2 * from * n;
        EACH_NODE {
            entry[k] = old[k] - slope[k] * link[k];
            entry[n + k] = old[n + k] - slope_rate[k] * link[k] - slope[k] * link[n + k];
            held[(PRECISIONS + a) * n + k] = 1.0 / entry[k];
        }
    }
}

/* Each box's own rows of that face, where p is the box's coordinate i and lies on its wall w. */
INLINE void hold_means(const Path *path, const double *restrict face, ptrdiff_t m, ptrdiff_t p, int i,
                       int w, const double *restrict slopes, double *restrict held,
                       const ptrdiff_t n) {
    const ptrdiff_t n_boxes = path->n_boxes;
    const double *precision = face + (PRECISIONS + p) * n;
    EACH_BOX {
        ALIGNED double gap[MOST_PATH_NODES], drift[MOST_PATH_NODES];
        const double *old = face + OWN_ROWS(m, box) * n, wall = path->boxes[box]->wall[i][w];
        double *own = held + OWN_ROWS(m - 1, box) * n;
        EACH_NODE {
            gap[k] = wall - old[MEAN(p) * n + k], drift[k] = old[(MEAN(p) + 1) * n + k];
            own[ENERGY * n + k] = old[ENERGY * n + k] + 0.5 * gap[k] * gap[k] * precision[k];
        }
        ROLLED
        for (ptrdiff_t a = 0; a < m - 1; a++) {
            const double *old_mean = old + MEAN(a + (a >= p)) * n, *slope = slopes + 2 * a * n;
            double *mean = own + MEAN(a) * n;
            EACH_NODE {
                mean[k] = old_mean[k] + slope[k] * gap[k];
                mean[n + k] = old_mean[n + k] + slope[n + k] * gap[k] - slope[k] * drift[k];
            }
        }
    }
}

/* At each node, the start plus the integral of the rate, under that node's own rule. */
INLINE void integrate_rate(const Path *path, const double *restrict rate, double coarse_start,
                           double start, double *restrict chance, const ptrdiff_t n_nodes) {
    /* The two sums are kept apart, each on whole vectors, so that they stay in registers. */
    ALIGNED double coarse[MOST_PATH_NODES], fine[MOST_PATH_NODES];
    const ptrdiff_t n_coarse = COARSE_NODES(n_nodes);
    const ptrdiff_t coarse_end = (n_coarse + 7) / 8 * 8, fine_start = n_coarse / 8 * 8;
    const double *restrict weights = path->integral;
    EACH_NODE_FROM(0, coarse_end) coarse[k] = k < n_coarse ? coarse_start : 0.0;
    EACH_NODE_FROM(fine_start, n_nodes) fine[k] = k < n_coarse ? 0.0 : start;
    ROLLED
    for (ptrdiff_t j = 0; j < n_coarse; j++, weights += n_nodes)
        EACH_NODE_FROM(0, coarse_end) coarse[k] += weights[k] * rate[j];
    ROLLED
    for (ptrdiff_t j = n_coarse; j < n_nodes; j++, weights += n_nodes)
        EACH_NODE_FROM(fine_start, n_nodes) fine[k] += weights[k] * rate[j];
    EACH_NODE_FROM(0, fine_start) chance[k] = coarse[k];
    EACH_NODE_FROM(fine_start, coarse_end) chance[k] = coarse[k] + fine[k];
    EACH_NODE_FROM(coarse_end, n_nodes) chance[k] = fine[k];
}

/* What Plackett's identity multiplies the further faces by. For each coordinate a, `weights`
 * receives a row for its pair with each earlier one, and then the rate of its log deviation. */
#define WEIGHT(a, b) ((a) * ((a) + 1) / 2 + (b))
INLINE void weigh_pairs(const double *restrict face, ptrdiff_t m, double *restrict weights,
                        const ptrdiff_t n) {
    ROLLED
    for (ptrdiff_t a = 0; a < m; a++) {
        ALIGNED double growth[MOST_PATH_NODES];
        const double *row = face + COVARIANCE(m, a, 0) * n;
        EACH_NODE growth[k] = 0.5 * row[(2 * a + 1) * n + k] * face[(PRECISIONS + a) * n + k];
        ROLLED
        for (ptrdiff_t b = 0; b < a; b++, row += 2 * n) {
            const double *other = weights + WEIGHT(b, b) * n;
            EACH_NODE weights[WEIGHT(a, b) * n + k] = row[n + k] - row[k] * (growth[k] + other[k]);
        }
        EACH_NODE weights[WEIGHT(a, a) * n + k] = growth[k];
    }
}

/* One box's density on a face, times the rate of the chance that its m coordinates `rest` are
 * inside. The faces with one or two more walls are known, and lie after `values`. */
INLINE void sum_over_walls(const Path *path, const PathBox *box, const double *restrict own,
                           const double *restrict weights, const int *rest, ptrdiff_t m,
                           const double *restrict values, double *restrict sum, const ptrdiff_t n) {
    ptrdiff_t owner[2 * MOST_FACED], offset[2 * MOST_FACED], n_seen = 0; /* of the walls so far */
    EACH_NODE sum[k] = 0.0;
    ROLLED
    for (ptrdiff_t a = 0; a < m; a++) {
        const double *mean = own + MEAN(a) * n, *row = weights + WEIGHT(a, 0) * n;
        const ptrdiff_t i = rest[a], n_before = n_seen;
        ROLLED
        for (int w = 0; w < path->n_walls[i]; w++, n_seen++) {
            owner[n_seen] = a * n, offset[n_seen] = (w + 1) * path->stride[i];
            const double *on_wall = values + offset[n_seen], limit = box->wall[i][w];
            EACH_NODE sum[k] += ((mean[k] - limit) * row[a * n + k] - mean[n + k]) * on_wall[k];
            ROLLED
            for (ptrdiff_t v = 0; v < n_before; v++) {
                const double *weight = row + owner[v], *on_both = on_wall + offset[v];
                EACH_NODE sum[k] += weight[k] * on_both[k];
            }
        }
    }
}

/* The stages have a loop each, so that the boxes' long chains of operations overlap. */
INLINE void solve_face(const Path *path, const double *restrict face, const double *signs,
                       const int *rest, ptrdiff_t m, double *restrict spare, double *restrict values,
                       const ptrdiff_t n) {
    const ptrdiff_t n_boxes = path->n_boxes;
    double *rates = spare, *weights = spare + n_boxes * n;
    EACH_BOX {
        const double *energy = face + (OWN_ROWS(m, box) + ENERGY) * n;
        EACH_NODE values[box * n + k] =
            signs[box] * face[FACTOR * n + k] * fast_exp(-smaller(energy[k], MOST_ENERGY));
    }
    if (!m) return; /* at a corner, no coordinate is left to be inside */
    weigh_pairs(face, m, weights, n);
    EACH_BOX {
        ALIGNED double sum[MOST_PATH_NODES];
        sum_over_walls(path, path->boxes[box], face + OWN_ROWS(m, box) * n, weights, rest, m,
                       values + box * n, sum, n);
        EACH_NODE rates[box * n + k] = sum[k] / values[box * n + k];
    }
    EACH_BOX {
        ALIGNED double chance[MOST_PATH_NODES];
        /* The caller adds the start of the box itself, so that its complement keeps its digits. */
        double start = m < path->size, coarse_start = start;
        ROLLED
        for (ptrdiff_t a = 0; a < m; a++) {
            start *= path->boxes[box]->mass[rest[a]];
            coarse_start *= path->boxes[box]->coarse_mass[rest[a]];
        }
        integrate_rate(path, rates + box * n, coarse_start, start, chance, n);
        EACH_NODE values[box * n + k] *= chance[k];
    }
}

/* The usual numbers of nodes get loops of their own, whose rows stay in registers. */
#define WITH_NODES(function, ...)                                       \
    switch (path->n_nodes) {                                            \
    case 16: function(__VA_ARGS__, 16); break;                          \
    case 24: function(__VA_ARGS__, 24); break;                          \
    case 32: function(__VA_ARGS__, 32); break;                          \
    case 40: function(__VA_ARGS__, 40); break;                          \
    default: function(__VA_ARGS__, path->n_nodes / 8 * 8);              \
    }

/* Solves the face of the m coordinates `rest`, after those that also hold some of the first
 * `n_open` of them. In that order, each face comes after all that have more walls. */
static void solve_faces(const Path *path, const int *rest, ptrdiff_t m, ptrdiff_t n_open,
                        const double *signs, double *face, double *values) {
    const ptrdiff_t n_boxes = path->n_boxes;
    double *spare = face + OWN_ROWS(m, n_boxes) * path->n_nodes, *held = spare + 2 * m * path->n_nodes;
    double held_signs[MOST_PATH_BOXES];
    int fewer[MOST_FACED];
    for (ptrdiff_t p = n_open - 1; p >= 0; p--) {
        const int i = rest[p];
        if (!path->n_walls[i]) continue;
        for (int a = 0; a < MOST_FACED - 1; a++) fewer[a] = a < p ? rest[a] : rest[a + 1];
        fewer[MOST_FACED - 1] = 0;
        WITH_NODES(hold_covariances, face, m, p, spare, held)
        for (int w = 0; w < path->n_walls[i]; w++) {
            WITH_NODES(hold_means, path, face, m, p, i, w, spare, held)
            EACH_BOX held_signs[box] = signs[box] * path->boxes[box]->side[i][w];
            solve_faces(path, fewer, m - 1, p, held_signs, held, values + (w + 1) * path->stride[i]);
        }
    }
    WITH_NODES(solve_face, path, face, signs, rest, m, spare, values)
}

static void follow_path(const Path *path, double *work, double *values) {
    double signs[MOST_PATH_BOXES];
    int rest[MOST_FACED];
    for (int box = 0; box < MOST_PATH_BOXES; box++) signs[box] = 1.0;
    for (int a = 0; a < MOST_FACED; a++) rest[a] = a;
    start_path(path, work);
    solve_faces(path, rest, path->size, path->size, signs, work, values);
}
