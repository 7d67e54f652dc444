/* Which of some independent normals is the largest. `argmax.pyx` explains the integral. */

#define FAR_BELOW_ALL -1e300

/* P(Z > t) exp(t^2 / 2) for any t >= 0. Far out it is Laplace's continued fraction. */
INLINE double any_scaled_tail(double t) {
    const double near = smaller(t, 38.0), far = smaller(t, 1e30), square = far * far;
    const double top = INVERSE_SQRT_2PI * ((square + 9.0) * square + 8.0);
    const double bottom = ((square + 10.0) * square + 15.0) * far;
    const double near_top = POLYNOMIAL(TAIL_TOP, near);
    const double near_bottom = POLYNOMIAL(TAIL_BOTTOM, near);
    return (t < 38.0 ? near_top : top) / (t < 38.0 ? near_bottom : bottom);
}

/* Phi(z) without the factor exp(-z^2 / 2) that it has below 0. `hazard` gets phi(z) / Phi(z). */
INLINE double scaled_cdf(double z, double *hazard) {
    const double tail = any_scaled_tail(fabs(z)), bell = decay(-0.5 * z * z);
    const double cdf = z > 0.0 ? 1.0 - bell * tail : tail;
    *hazard = INVERSE_SQRT_2PI * (z > 0.0 ? bell : 1.0) / cdf;
    return cdf;
}

/* Fills in the probe at its x, and raises the contest's lower bounds. */
static void probe_contest(const Contest *contest, Probe *probe) {
    const double *restrict mean = contest->mean, *restrict precision = contest->inverse_sd;
    const double *restrict log_precision = contest->log_inverse_sd;
    double *restrict value = probe->value, *restrict slope = probe->slope;
    double *restrict least = contest->least;
    const double x = probe->x, reach = contest->reach;
    const ptrdiff_t size = contest->size;
    double log_all = 0.0, rise = 0.0, bend = 0.0, sharpest = 0.0;
#pragma omp simd reduction(+ : log_all, rise, bend)
    for (ptrdiff_t j = 0; j < size; j++) {
        const double z = (x - mean[j]) * precision[j], square = precision[j] * precision[j];
        double hazard;
        const double log_cdf = fast_log(scaled_cdf(z, &hazard), 0.0);
        log_all += log_cdf - (z < 0.0 ? 0.5 * z * z : 0.0);
        rise += hazard * precision[j];
        bend += square * (z < -30.0 ? 1.0 : hazard * (z + hazard));
        value[j] = log_precision[j] - LOG_SQRT_2PI - log_cdf - (z > 0.0 ? 0.5 * z * z : 0.0);
        slope[j] = -(z + hazard) * precision[j];
    }
    /* Apart, since a maximum would keep clang from vectorising the loop above. */
#pragma omp simd reduction(max : sharpest)
    for (ptrdiff_t j = 0; j < size; j++) {
        const double z = (x - mean[j]) * precision[j];
        sharpest = larger(z < reach ? precision[j] * precision[j] : 0.0, sharpest);
    }
    for (ptrdiff_t j = 0; j < size; j++) {
        value[j] += log_all;
        slope[j] += rise;
        const double rate = fabs(slope[j]) + sqrt(bend + precision[j] * precision[j]);
        least[j] = larger(least[j], value[j] - fast_log(rate, 0.0) - 1.0);
    }
    probe->log_all = log_all, probe->bend = bend, probe->sharpest = sharpest;
}

/* The log size under which a part of coordinate j's integral may be left out. */
INLINE double negligible(const Contest *contest, ptrdiff_t j) {
    const double least = contest->least[j];
    return larger(contest->floor[j], least - contest->depth + 1e-14 * fabs(least));
}

/* Whether every integral is negligible beyond the probe, to the right if `side` is 1, or left. */
static int contest_ends(const Contest *contest, const Probe *probe, double side) {
    int64_t n_open = 0;
    const double all = side < 0.0 ? probe->log_all : 0.0;
    for (ptrdiff_t j = 0; j < contest->size; j++) {
        const double fall = -side * probe->slope[j];
        const double rest = probe->value[j] - fast_log(larger(fall, 1e-300), 0.0);
        n_open += (fall > 0.0 ? smaller(rest, all) : all) > negligible(contest, j) ? 1 : 0;
    }
    return n_open == 0;
}

/* What the interval between two probes needs. It sets `digits`, the log of the accuracy to which
 * each coordinate's part is wanted there, which is negative for those that do not count. */
static int judge_interval(const Contest *contest, const Probe *left, const Probe *right) {
    const double length = right->x - left->x, log_length = log(length);
    const double *restrict precision = contest->inverse_sd;
    double *restrict digits = contest->digits;
    const double bend = left->bend, sharpest = left->sharpest, all = right->log_all;
    const double depth = contest->depth;
    const ptrdiff_t size = contest->size;
    int64_t n_counting = 0, n_unresolved = 0;
#pragma omp simd reduction(+ : n_counting, n_unresolved)
    for (ptrdiff_t j = 0; j < size; j++) {
        const double at_left = left->slope[j], at_right = right->slope[j];
        const double top = smaller(left->value[j] + larger(at_left, 0.0) * length,
                                   right->value[j] + larger(-at_right, 0.0) * length);
        const double wanted = smaller(top + log_length, all) - negligible(contest, j);
        /* Sixteen Gauss nodes err by about this ratio to the power 32, on a bell or on a slope. */
        const double steepness = larger(larger(at_right, -at_left), 0.0);
        const double sharpness = sqrt(bend + larger(sharpest, precision[j] * precision[j]));
        const double ratio = length * (sharpness * (1 / 13.7) + steepness * (1 / 47.0));
        const double error = smaller(wanted, depth) + 32.0 * fast_log(ratio, 0.0);
        digits[j] = wanted;
        n_counting += wanted > 0.0 ? 1 : 0;
        n_unresolved += smaller(wanted, error) > 0.0 ? 1 : 0;
    }
    return n_unresolved ? NEEDS_HALVING : (n_counting ? NEEDS_A_PANEL : NEEDS_NOTHING);
}

/* The log chance that all are below each of the increasing x. It stores the hazards there. */
INLINE void all_below(const Contest *contest, const double *restrict x, double *restrict log_all) {
    double product[PANEL_NODES];
    int n_factors = 0;
    for (int i = 0; i < PANEL_NODES; i++) product[i] = 1.0, log_all[i] = 0.0;
    for (ptrdiff_t j = 0; j < contest->size; j++) {
        const double mean = contest->mean[j], precision = contest->inverse_sd[j];
        if ((x[0] - mean) * precision >= contest->reach) continue;
        double *restrict hazards = contest->hazards + j * PANEL_NODES;
#pragma omp simd
        for (int i = 0; i < PANEL_NODES; i++) {
            const double z = (x[i] - mean) * precision;
            double hazard;
            product[i] *= scaled_cdf(z, &hazard);
            log_all[i] -= z < 0.0 ? 0.5 * z * z : 0.0;
            hazards[i] = hazard;
        }
        if (++n_factors % 8) continue; /* a product of more could underflow */
#pragma omp simd
        for (int i = 0; i < PANEL_NODES; i++) log_all[i] += fast_log(product[i], 0.0), product[i] = 1.0;
    }
#pragma omp simd
    for (int i = 0; i < PANEL_NODES; i++) log_all[i] += fast_log(product[i], 0.0);
}

/* Adds a panel to the integrals that `judge_interval` found to count there. */
static void add_contest_panel(const Contest *contest, const double *restrict x,
                              const double *restrict weight) {
    double log_all[PANEL_NODES], shares[PANEL_NODES], exponents[PANEL_NODES];
    double *restrict level = contest->digits, *restrict part = contest->part;
    all_below(contest, x, log_all);
    const double highest = log_all[PANEL_NODES - 1];
#pragma omp simd
    for (int i = 0; i < PANEL_NODES; i++) shares[i] = weight[i] * decay(log_all[i] - highest);
    for (ptrdiff_t j = 0; j < contest->size; j++) {
        const double mean = contest->mean[j], precision = contest->inverse_sd[j];
        const double *restrict hazards = contest->hazards + j * PANEL_NODES;
        double sum = 0.0, top = FAR_BELOW_ALL;
        if (level[j] > 0.0 && (x[0] - mean) * precision < contest->reach) {
            top = highest;
#pragma omp simd reduction(+ : sum)
            for (int i = 0; i < PANEL_NODES; i++) sum += shares[i] * hazards[i];
        } else if (level[j] > 0.0) { /* its density may underflow where the others' chance does not */
#pragma omp simd reduction(max : top)
            for (int i = 0; i < PANEL_NODES; i++) {
                const double z = (x[i] - mean) * precision;
                exponents[i] = log_all[i] - 0.5 * z * z;
                top = larger(exponents[i], top);
            }
#pragma omp simd reduction(+ : sum)
            for (int i = 0; i < PANEL_NODES; i++) sum += weight[i] * decay(exponents[i] - top);
            sum *= INVERSE_SQRT_2PI;
        }
        level[j] = top, part[j] = sum * precision;
    }
    double *restrict total = contest->total, *restrict log_unit = contest->log_unit;
    for (ptrdiff_t j = 0; j < contest->size; j++) {
        const double shrink = decay(-fabs(level[j] - log_unit[j]));
        const double before = total[j], added = part[j];
        total[j] = level[j] > log_unit[j] ? before * shrink + added : before + added * shrink;
        log_unit[j] = larger(level[j], log_unit[j]);
    }
}
