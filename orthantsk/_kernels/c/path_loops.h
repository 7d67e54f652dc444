/* The value of every face of a box, along the correlations I + t (R - I). See all_faces.pyx.
 *
 * A face holds some coordinates on their walls. What is known of its m others is kept in rows,
 * which run over the n nodes of the path. A rate is a derivative along the path. */

#define EACH_NODE_FROM(first, end) _Pragma("omp simd") for (ptrdiff_t k = first; k < end; k++)
#define EACH_NODE EACH_NODE_FROM(0, n)

/* The rows of a face. Its density is FACTOR exp(-ENERGY), which is negated for each lower wall.
 * The rate of a mean or a covariance is in the row after it. */
enum { ENERGY, FACTOR, PRECISIONS };
#define MEAN(m, a) (PRECISIONS + (m) + 2 * (a))
#define COVARIANCE(m, a, b) (MEAN(m, m) + (a) * ((a) + 1) + 2 * (b)) /* for b <= a */
#define FACE_ROWS(m) COVARIANCE(m, m, 0)

#define MOST_ENERGY 600.0 /* a density stays above exp(-this), so that it can be divided by */

/* The face with no wall. */
static void start_path(const Path *path, double *restrict face) {
    const ptrdiff_t m = path->size, n = path->n_nodes;
    const double *restrict t = path->t, *restrict speed = path->speed;
    EACH_NODE face[ENERGY * n + k] = 0.0, face[FACTOR * n + k] = 1.0;
    for (ptrdiff_t a = 0; a < m; a++) {
        double *mean = face + MEAN(m, a) * n;
        EACH_NODE face[(PRECISIONS + a) * n + k] = 1.0, mean[k] = mean[n + k] = 0.0;
        for (ptrdiff_t b = 0; b <= a; b++) {
            double *entry = face + COVARIANCE(m, a, b) * n;
            const double start = a == b, rho = a == b ? 0.0 : path->corr[a][b];
            EACH_NODE entry[k] = start + rho * t[k], entry[n + k] = rho * speed[k];
        }
    }
}

/* From a face of m coordinates to the one that also holds coordinate p on its wall w. The
 * covariances are the same on both walls, so only the first sets them. */
INLINE void hold(const double *restrict face, ptrdiff_t m, ptrdiff_t p, int w, double wall,
                 double side, double *restrict held, const ptrdiff_t n) {
    ALIGNED double gap[MOST_PATH_NODES], slope[MOST_PATH_NODES], slope_rate[MOST_PATH_NODES];
    const double *links[MOST_FACED]; /* each other coordinate's covariance with p */
    const double *precision = face + (PRECISIONS + p) * n, *mean = face + MEAN(m, p) * n;
    const double *variance = face + COVARIANCE(m, p, p) * n;
    EACH_NODE {
        gap[k] = wall - mean[k];
        held[ENERGY * n + k] = face[ENERGY * n + k] + 0.5 * gap[k] * gap[k] * precision[k];
        held[FACTOR * n + k] = face[FACTOR * n + k] * sqrt(precision[k]) * (side * INVERSE_SQRT_2PI);
    }
    ROLLED
    for (ptrdiff_t a = 0; a < m - 1; a++) {
        const ptrdiff_t from = a + (a >= p);
        const double *link = face + (a >= p ? COVARIANCE(m, from, p) : COVARIANCE(m, p, from)) * n;
        const double *old_mean = face + MEAN(m, from) * n, *old_row = face + COVARIANCE(m, from, 0) * n;
        double *new_mean = held + MEAN(m - 1, a) * n, *entry = held + COVARIANCE(m - 1, a, 0) * n;
        EACH_NODE {
            slope[k] = link[k] * precision[k];
            slope_rate[k] = (link[n + k] - slope[k] * variance[n + k]) * precision[k];
            new_mean[k] = old_mean[k] + slope[k] * gap[k];
            new_mean[n + k] = old_mean[n + k] + slope_rate[k] * gap[k] - slope[k] * mean[n + k];
        }
        if (w > 0) continue;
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

/* The face's density times the rate of the chance that its m coordinates `rest` are inside. The
 * faces with one or two more walls are known, and lie after `values`. */
INLINE void sum_over_walls(const Path *path, const double *restrict face, const int *rest,
                           ptrdiff_t m, const double *restrict values, double *restrict sum,
                           const ptrdiff_t n) {
    ALIGNED double growths[MOST_FACED * MOST_PATH_NODES]; /* the rate of each log deviation */
    ALIGNED double growth[MOST_PATH_NODES];
    ptrdiff_t owner[2 * MOST_FACED], offset[2 * MOST_FACED], n_seen = 0; /* of the walls so far */
    EACH_NODE sum[k] = 0.0;
    ROLLED
    for (ptrdiff_t a = 0; a < m; a++) {
        const double *mean = face + MEAN(m, a) * n, *row = face + COVARIANCE(m, a, 0) * n;
        const ptrdiff_t i = rest[a], n_before = n_seen;
        EACH_NODE {
            growth[k] = 0.5 * row[(2 * a + 1) * n + k] * face[(PRECISIONS + a) * n + k];
            growths[a * n + k] = growth[k];
        }
        ROLLED
        for (int w = 0; w < path->n_walls[i]; w++, n_seen++) {
            owner[n_seen] = a * n, offset[n_seen] = (w + 1) * path->stride[i] * n;
            const double *on_wall = values + offset[n_seen], limit = path->wall[i][w];
            EACH_NODE sum[k] += ((mean[k] - limit) * growth[k] - mean[n + k]) * on_wall[k];
            ROLLED
            for (ptrdiff_t v = 0; v < n_before; v++) {
                const double *entry = row + 2 * owner[v], *other = growths + owner[v];
                const double *on_both = on_wall + offset[v];
                EACH_NODE sum[k] += (entry[n + k] - entry[k] * (growth[k] + other[k])) * on_both[k];
            }
        }
    }
}

/* At each node, the start plus the integral of the rate, under that node's own rule. */
INLINE void integrate_rate(const Path *path, const double *restrict rate, double coarse_start,
                           double start, double *restrict chance, const ptrdiff_t n_nodes) {
    const ptrdiff_t n_coarse = COARSE_NODES(n_nodes);
    EACH_NODE_FROM(0, n_nodes) chance[k] = k < n_coarse ? coarse_start : start;
    const ptrdiff_t coarse_end = (n_coarse + 7) / 8 * 8, fine_start = n_coarse / 8 * 8;
    ROLLED
    for (ptrdiff_t j = 0; j < n_coarse; j++)
        EACH_NODE_FROM(0, coarse_end) chance[k] += path->integral[j * n_nodes + k] * rate[j];
    ROLLED
    for (ptrdiff_t j = n_coarse; j < n_nodes; j++)
        EACH_NODE_FROM(fine_start, n_nodes) chance[k] += path->integral[j * n_nodes + k] * rate[j];
}

INLINE void solve_face(const Path *path, const double *restrict face, const int *rest, ptrdiff_t m,
                       double *restrict values, const ptrdiff_t n) {
    ALIGNED double density[MOST_PATH_NODES], sum[MOST_PATH_NODES], rate[MOST_PATH_NODES];
    ALIGNED double chance[MOST_PATH_NODES];
    EACH_NODE density[k] = face[FACTOR * n + k] * fast_exp(-smaller(face[ENERGY * n + k], MOST_ENERGY));
    sum_over_walls(path, face, rest, m, values, sum, n);
    EACH_NODE rate[k] = sum[k] / density[k];
    /* The caller adds the start of the box itself, so that its complement keeps its digits. */
    double start = m < path->size, coarse_start = start;
    ROLLED
    for (ptrdiff_t a = 0; a < m; a++)
        start *= path->mass[rest[a]], coarse_start *= path->coarse_mass[rest[a]];
    integrate_rate(path, rate, coarse_start, start, chance, n);
    EACH_NODE values[k] = density[k] * chance[k];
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
                        double *face, double *values) {
    double *held = face + FACE_ROWS(m) * path->n_nodes;
    int fewer[MOST_FACED];
    for (ptrdiff_t p = n_open - 1; p >= 0; p--) {
        const int i = rest[p];
        for (int a = 0; a < MOST_FACED - 1; a++) fewer[a] = a < p ? rest[a] : rest[a + 1];
        fewer[MOST_FACED - 1] = 0;
        for (int w = 0; w < path->n_walls[i]; w++) {
            WITH_NODES(hold, face, m, p, w, path->wall[i][w], path->side[i][w], held)
            solve_faces(path, fewer, m - 1, p, held, values + (w + 1) * path->stride[i] * path->n_nodes);
        }
    }
    WITH_NODES(solve_face, path, face, rest, m, values)
}

static void follow_path(const Path *path, double *work, double *values) {
    int rest[MOST_FACED];
    for (int a = 0; a < MOST_FACED; a++) rest[a] = a;
    start_path(path, work);
    solve_faces(path, rest, path->size, path->size, work, values);
}
