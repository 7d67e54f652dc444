/* The inner loop of the gradient's faces: the normal mass of a line's part inside a box. */

/* How far each draw can move one way along the line before it meets one of the stops. Of `first`
 * and `second`, `n_held` are read. */
INLINE void reach_of(const Stop *stops, ptrdiff_t n_stops, const double *restrict tile,
                     const double *restrict first, const double *restrict second,
                     const double *restrict scale, int n_held, int has_scale,
                     double *restrict reach) {
    double least[FACE_LANES];
    for (int i = 0; i < FACE_LANES; i++) least[i] = INFINITY;
    for (ptrdiff_t k = 0; k < n_stops; k++) {
        const Stop stop = stops[k];
        const double *restrict own = tile + stop.coordinate * FACE_LANES;
#pragma omp simd
        for (int i = 0; i < FACE_LANES; i++) {
            double room = (has_scale ? stop.gap * scale[i] : stop.gap) + stop.own * own[i];
            if (n_held > 0) room += stop.first * first[i];
            if (n_held > 1) room += stop.second * second[i];
            least[i] = smaller(least[i], room);
        }
    }
    for (int i = 0; i < FACE_LANES; i++) reach[i] = least[i];
}

/* `reach_of` for one tile on a line. Without a `scale` it is 1. */
INLINE void reach_on(const Line *line, const Stop *stops, ptrdiff_t n_stops, const double *tile,
                     const double *scale, double *reach) {
    const double *first = tile + line->first * FACE_LANES;
    const double *second = tile + line->second * FACE_LANES;
    if (first == second && !scale) reach_of(stops, n_stops, tile, first, NULL, NULL, 1, 0, reach);
    else if (first == second) reach_of(stops, n_stops, tile, first, NULL, scale, 1, 1, reach);
    else if (!scale) reach_of(stops, n_stops, tile, first, second, NULL, 2, 0, reach);
    else reach_of(stops, n_stops, tile, first, second, scale, 2, 1, reach);
}

/* `reach_of` for n draws, stored as in `line_masses`, when no coordinate is held. */
static void reaches(const Stop *stops, ptrdiff_t n_stops, const double *tiles, ptrdiff_t size,
                    const double *scale, double *reach, ptrdiff_t n) {
    for (ptrdiff_t at = 0; at < n; at += FACE_LANES)
        reach_of(stops, n_stops, tiles + at * size, NULL, NULL, scale + at, 0, 1, reach + at);
}

/* n draws, a multiple of FACE_LANES, stored as tiles of (size, FACE_LANES) values. Unless `moment`
 * is NULL, it gets the integral of the position over the part that is inside, and `positions` the
 * draws' own. */
static void line_masses(const Line *line, const double *tiles, ptrdiff_t size, const double *scale,
                        double *mass, double *positions, double *moment, ptrdiff_t n) {
    double low[CHUNK], high[CHUNK], width[CHUNK];
    for (ptrdiff_t at = 0; at < n; at += CHUNK) {
        const ptrdiff_t count = chunk_size(at, n);
        for (ptrdiff_t lane = 0; lane < count; lane += FACE_LANES) {
            const double *tile = tiles + (at + lane) * size, *r = scale ? scale + at + lane : NULL;
            double position[FACE_LANES] = {0.0}, ahead[FACE_LANES], behind[FACE_LANES];
            for (ptrdiff_t k = 0; k < line->n_terms; k++) {
                const double *term = tile + line->terms[k] * FACE_LANES, weight = line->weights[k];
#pragma omp simd
                for (int i = 0; i < FACE_LANES; i++) position[i] += weight * term[i];
            }
            reach_on(line, line->ahead, line->n_ahead, tile, r, ahead);
            reach_on(line, line->behind, line->n_behind, tile, r, behind);
#pragma omp simd
            for (int i = 0; i < FACE_LANES; i++) {
                double from = position[i] - behind[i], to = position[i] + ahead[i];
                double span = ahead[i] + behind[i];
                /* An empty part gets a stand-in, since it would take the slow way of extremes. */
                low[lane + i] = span > 0.0 ? from : -INFINITY;
                high[lane + i] = span > 0.0 ? to : INFINITY;
                width[lane + i] = span > 0.0 ? span : INFINITY;
                mass[at + lane + i] = span > 0.0 ? 1.0 : 0.0;
            }
            if (moment) memcpy(positions + at + lane, position, sizeof(position));
        }
        double log_mass[CHUNK], *restrict out = mass + at;
        truncate_chunk(low, high, width, NULL, log_mass, NULL, count);
        for (ptrdiff_t i = 0; i < count; i++)
            out[i] *= log_mass[i] > -300.0 ? clamped_exp(log_mass[i]) : 0.0;
        for (ptrdiff_t i = 0; i < (moment ? count : 0); i++) {
            double from = decay(-0.5 * low[i] * low[i]), to = decay(-0.5 * high[i] * high[i]);
            moment[at + i] = (from - to) * INVERSE_SQRT_2PI;
        }
    }
}
