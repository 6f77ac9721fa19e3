/* The stage unknowns of the linearised problem, in terms of its decisions. A recursion over the
 * stages gives the change of each one's state as Z dq + offset. The multipliers of the equations
 * follow from the same recursion run backwards. */

#ifndef LB_MOST_GROWTH
#define LB_MOST_GROWTH 1e4 /* its square is lost from the precision of H */
#endif

static double *maps_of(const Work *w, int k) { return w->maps + k * (LB_HEIGHT * LB_LD); }
static double *z_of(const Work *w, int k) { return w->z + k * LB_NX * w->ld; }

/* Some rows of stage k's T or S, as rows * dq + constants. */
static void reduce(const Work *w, int k, const double *maps, int count, double *rows,
                   double *constants) {
    const lb_problem *p = w->p;
    clear(rows, count * w->ld);
    if (!p->is_start[k])
        combine_rows(rows, count, p->known[k - 1], LB_NX, maps, LB_LD, 1, z_of(w, k - 1), w->ld);
    for (int i = 0; i < count; i++) {
        const double *map = maps + i * LB_LD;
        constants[i] = map[LB_WIDTH - 1];
        if (!p->is_start[k]) constants[i] += dot(map, w->offsets + (k - 1) * LB_NX, LB_NX);
    }
    for (int j = 0; j < LB_FREE; j++) {
        const int place = p->place[k * LB_FREE + j];
        for (int i = 0; place >= 0 && i < count; i++)
            rows[i * w->ld + place] += maps[i * LB_LD + LB_NX + j];
    }
}

/* T, S, Z and the signals' Jacobian at the point that was evaluated last. Returns a status. */
static int eliminate(Work *w) {
    const lb_problem *p = w->p;
    const double *sizes = p->nominal + w->n + LB_STATE;
    double probe[LB_NX + 1] = {0}, next[LB_NX + 1]; /* a perturbation, to see it grow */
    for (int k = 0; k < p->n_stages; k++) {
        double *maps = maps_of(w, k);
        if (!stage_maps(kernel_of(w, k), w->outputs + k * LB_OUTPUT, maps, w->scratch))
            return LB_SINGULAR;
        for (int i = 0; i < LB_NX; i++) {
            const double *map = maps + (LB_STATE + i) * LB_LD;
            next[i] = p->is_start[k] ? sizes[i] * cos(i) : dot(map, probe, LB_NX);
            if (!isfinite(next[i])) return LB_SINGULAR;
            if (fabs(next[i]) > LB_MOST_GROWTH * sizes[i]) return LB_UNSTABLE;
        }
        copy(probe, next, LB_NX);
        reduce(w, k, maps + LB_STATE * LB_LD, LB_NX, z_of(w, k), w->offsets + k * LB_NX);
        reduce(w, k, maps + LB_NV * LB_LD, LB_NY, w->jacobian + k * LB_NY * w->ld,
               w->constants + k * LB_NY);
    }
    copy(w->constants + p->n_stages * LB_NY, w->signals + p->n_stages * LB_NY, p->n_combinations);
    return LB_SOLVED;
}

/* The change of X, and the signals that are expected after it, from the convex problem's x. */
static void expand(Work *w) {
    const lb_problem *p = w->p;
    double a[LB_LD] = {0};
    for (int j = 0; j < w->n; j++) w->change[p->order[j]] = w->x[j] * w->scale[j];
    a[LB_WIDTH - 1] = 1;
    for (int k = 0; k < p->n_stages; k++) {
        const double *maps = maps_of(w, k);
        double *change = w->change + w->n + k * LB_NV;
        for (int j = 0; j < LB_FREE; j++) {
            const int place = p->place[k * LB_FREE + j];
            a[LB_NX + j] = place < 0 ? 0 : w->change[p->order[place]];
        }
        for (int i = 0; i < LB_NV; i++) change[i] = dot(maps + i * LB_LD, a, LB_LD);
        for (int i = 0; i < LB_NY; i++)
            w->expected[k * LB_NY + i] = dot(maps + (LB_NV + i) * LB_LD, a, LB_LD);
        copy(a, change + LB_STATE, LB_NX);
    }
    for (int c = 0, r = p->n_stages * LB_NY; c < p->n_combinations; c++, r++)
        w->expected[r] = w->constants[r] + combination(p, c, w->change);
}

/* The objective's slope in each signal, but for the bands. */
static void smooth_slopes(Work *w, const double *signals) {
    const lb_problem *p = w->p;
    clear(w->slope, w->n_signals);
    for (int i = 0; i < p->n_squares; i++) {
        const int r = p->square_row[i];
        w->slope[r] += 2 * p->square_weight[i] * (signals[r] - p->square_target[i]);
    }
    for (int i = 0; i < p->n_prices; i++) w->slope[p->price_row[i]] += p->price[i];
}

/* The multiplier of a row of the last convex problem, in the problem's own units. */
static double multiplier(const Work *w, int i) { return w->y[w->n + i] * w->unit / w->norms[i]; }

/* The last step's multipliers of (G, Y), into `weights`. */
static void find_multipliers(Work *w) {
    const lb_problem *p = w->p;
    double later[LB_LD] = {0}, ordered[LB_NV + 1]; /* the slope in the next stage's x- */
    smooth_slopes(w, w->expected);
    for (int i = 0; i < p->n_bands; i++) w->slope[p->band_row[i]] += multiplier(w, i);
    clear(w->weights, p->n_stages * LB_HEIGHT);
    for (int i = 0; i < *w->n_watched; i++)
        w->weights[w->watched[i] / LB_MAX(LB_NV, 1) * LB_NY + w->watched[i]] =
            multiplier(w, p->n_bands + i);
    for (int k = p->n_stages - 1; k >= 0; k--) {
        const Kernel *kernel = kernel_of(w, k);
        const double *output = w->outputs + k * LB_OUTPUT;
        double *weights = w->weights + k * LB_HEIGHT;
        Lu lu;
        copy(weights + LB_NV, w->slope + k * LB_NY, LB_NY);
        axpy(weights + LB_STATE, LB_NX, 1, later);
        clear(later, LB_LD);
        combine(later, LB_NX, 1, LB_HEIGHT, weights, 1, maps_of(w, k), LB_LD);
        for (int i = 0; i < kernel->n_of_signals; i++) {
            const int e = kernel->of_signals[i];
            if (kernel->column[e] < LB_NV)
                weights[kernel->column[e]] += weights[kernel->row[e]] * output[e];
        }
        factor_stage(kernel, output, w->scratch, &lu);
        for (int i = 0; i < LB_NV; i++) ordered[i] = -weights[kernel->column_order[i]];
        lu_solve_transposed(&lu, ordered);
        for (int i = 0; i < LB_NV; i++) weights[kernel->row_order[i]] = ordered[i];
    }
}

/* Adds the Hessian of weights * (G, Y), along the linearised equations, to the gradient and to the
 * lower triangle of H. */
static void add_curvature(Work *w, const double *point) {
    const lb_problem *p = w->p;
    const int ld = w->ld;
    double vector[LB_VECTOR], constants[LB_WIDTH], *reduced = w->along + LB_NV * LB_LD;
    for (int k = 0; k < p->n_stages; k++) {
        const Kernel *kernel = kernel_of(w, k);
        const double *maps = maps_of(w, k);
        if (!kernel->n_second) continue;
        gather(w, point, k, vector);
        run_kernel(kernel->curvature, vector, w->weights + k * LB_HEIGHT, w->second, w->scratch);
        clear(w->along, (LB_NV + LB_WIDTH) * LB_LD);
        for (int e = 0; e < kernel->n_second; e++) {
            const int column = kernel->second_column[e];
            double *row = w->along + kernel->second_row[e] * LB_LD;
            if (column < LB_NV) axpy(row, LB_LD, w->second[e], maps + column * LB_LD);
            else row[column - LB_NV] += w->second[e];
        }
        combine_rows(reduced, LB_WIDTH - 1, LB_LD, LB_NV, maps, 1, LB_LD, w->along, LB_LD);
        reduce(w, k, reduced, LB_WIDTH - 1, w->bent, constants);
        if (!p->is_start[k]) {
            const double *z = z_of(w, k - 1);
            for (int i = 0; i < p->known[k - 1]; i += 4)
                combine_rows(w->hessian + i * ld, LB_MIN(4, w->n - i), i + 4, LB_NX, z + i, 1, ld,
                             w->bent, ld);
            combine(w->gradient, p->known[k - 1], 1, LB_NX, constants, 1, z, ld);
        }
        for (int j = 0; j < LB_FREE; j++) {
            const int place = p->place[k * LB_FREE + j];
            if (place < 0) continue;
            axpy(w->hessian + place * ld, place + 1, 1, w->bent + (LB_NX + j) * ld);
            w->gradient[place] += constants[LB_NX + j];
        }
    }
}
