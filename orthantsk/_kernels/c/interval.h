/* The standard normal on one interval, where differences of its CDF would lose accuracy.
 *
 * An interval comes with its width, because high - low may have rounded it away. */
#pragma once

#include "elementary.h"

#define FAR_TAIL 30.0 /* a tail here, times the least uniform, is within the quantile's fit */
#define NARROW 0.05   /* at this relative width a difference of tails has lost a factor of 20 */
#define SERIES_TERMS 12 /* NARROW^12 is below rounding */

/* `near` is the end where the density is higher, reflected to be the lower end. */
INLINE int is_narrow(double near, double width) { return width * larger(near, 1.0) < NARROW; }

/* Taylor coefficients in s of density(low + s width) / density(low). */
static inline void density_series(double low, double width, double *a) {
    a[0] = 1.0;
    a[1] = -low * width;
    for (int n = 1; n + 1 < SERIES_TERMS; n++)
        a[n + 1] = (a[1] * a[n] - width * width * a[n - 1]) * (1.0 / (n + 1));
}

/* The integral of s^power times the series from 0 to `end`, over end^(power + 1). */
INLINE double series_moment(const double *a, int power, double end) {
    double sum = 0.0;
    UNROLLED
    for (int n = SERIES_TERMS - 1; n >= 0; n--) sum = sum * end + a[n] * (1.0 / (n + power + 1));
    return sum;
}

/* Laplace's continued fraction, for t >= 4. Returns E[Z - t | Z > t], and sets `ratio` to the
 * second moment of that excess over the first. */
static inline double mean_excess(double t, double *ratio) {
    double rest = 0.0;
    for (int k = 5 + (int)(150.0 / t); k >= 2; k--) rest = k / (t + rest);
    *ratio = rest;
    return 1.0 / (t + rest);
}

static inline double hazard(double t) {
    double unused;
    return t + mean_excess(t, &unused);
}

/* log(P(Z > t + step) / P(Z > t)), given both hazards. */
static inline double log_tail_ratio(double t, double step, double at_start, double at_end) {
    return -step * (t + 0.5 * step) + log(at_start / at_end);
}

static inline double narrow_interval(double low, double width, const double *u, double *x) {
    double a[SERIES_TERMS];
    density_series(low, width, a);
    double total = series_moment(a, 0, 1.0);
    if (u) {
        double s = *u;
        for (int round = 0; round < 3; round++) /* Newton: the error goes 6e-3, 1e-6, 3e-14 */
            s -= (s * series_moment(a, 0, s) - *u * total) / POLYNOMIAL(a, s);
        *x = low + width * s;
    }
    return log(width) + log(total) - 0.5 * low * low - LOG_SQRT_2PI;
}

/* For low > FAR_TAIL. `below` and `above` are the shares of mass on each side of the quantile. */
static inline double far_interval(double low, double width, double below, double above, double *x) {
    double rate = hazard(low), beyond = 0.0;
    if (width * low < 745.0) beyond = exp(log_tail_ratio(low, width, rate, hazard(low + width)));
    if (x) {
        double goal = below < 0.5 ? log1p(-below * (1.0 - beyond))
                                  : log(beyond + above * (1.0 - beyond));
        double step = -2.0 * goal / (rate + sqrt(rate * rate - 2.0 * goal));
        for (int round = 0; round < 2; round++) { /* the start is good to 1e-4 */
            double local = hazard(low + step);
            step += (log_tail_ratio(low, step, rate, local) - goal) / local;
        }
        *x = low + step;
    }
    return -0.5 * low * low - LOG_SQRT_2PI - log(rate) + log1p(-beyond);
}

/* Log mass of an empty, narrow or far interval, and its quantile at *u if u is given. */
static inline double extreme_interval(double low, double high, double width, const double *u,
                                      double *x) {
    double near = larger(low, -high);
    if (!(width > 0.0) || !(near < 1e153)) { /* empty, or the square of the limit overflows */
        if (u) *x = 0.0;
        return -INFINITY;
    }
    if (is_narrow(near, width)) return narrow_interval(low, width, u, x);
    if (!u) return far_interval(near, width, 0.0, 0.0, NULL);
    if (low > 0.0) return far_interval(low, width, *u, 1.0 - *u, x);
    double log_mass = far_interval(near, width, 1.0 - *u, *u, x);
    *x = -*x;
    return log_mass;
}

/* Mean and variance of the truncated law, for a positive width. */
static inline void interval_moments(double low, double high, double width, double *mean,
                                    double *variance) {
    double sign = low >= -high ? 1.0 : -1.0, near = larger(low, -high), far = larger(high, -low);
    double first, second; /* about `origin`, which is chosen to avoid cancellation */
    double origin = near;
    if (is_narrow(near, width)) {
        double a[SERIES_TERMS];
        density_series(near, width, a);
        double total = series_moment(a, 0, 1.0);
        first = width * series_moment(a, 1, 1.0) / total;
        second = width * width * series_moment(a, 2, 1.0) / total;
    } else if (near >= 4.0) {
        double ratio;
        first = mean_excess(near, &ratio);
        second = first * ratio;
        if (width * near < 50.0) {
            double rest = mean_excess(far, &ratio);
            double beyond = exp(log_tail_ratio(near, width, near + first, far + rest));
            second = (second - beyond * (rest * (ratio + 2.0 * width) + width * width));
            second /= 1.0 - beyond;
            first = (first - beyond * (rest + width)) / (1.0 - beyond);
        }
    } else {
        near = larger(near, -30.0);
        double at_near = fast_exp(-0.5 * near * near), at_far = 0.0;
        double mass = at_near * scaled_tail(fabs(near));
        if (near < 0.0) mass = 1.0 - mass;
        far = smaller(far, 30.0);
        if (far < 30.0) {
            at_far = fast_exp(-0.5 * far * far);
            mass -= at_far * scaled_tail(far);
        }
        double density = INVERSE_SQRT_2PI / mass;
        origin = 0.0;
        first = (at_near - at_far) * density;
        second = 1.0 + (near * at_near - far * at_far) * density;
    }
    *mean = sign * (origin + first);
    *variance = second - first * first;
}
