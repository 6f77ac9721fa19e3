/* The convex problem, solved from a guess of the piece that each item is on.
 *
 * With the pieces known, the items at an edge are equations and the others add a constant slope, so
 * one linear system gives x and y. They are the optimum if each agrees with its piece. Otherwise
 * all that disagree change piece at once (the primal-dual active-set method). That is quick from a
 * good guess, but may circle, so it is tried only while it makes progress. */

/* Lets rows at an edge depend on each other: their multipliers then stay near the guess in y. */
#define DEPENDENT 1e-12

static double edge_of(const Work *w, int i) { return w->pieces[i] > 0 ? w->high[i] : w->low[i]; }

/* Moves a guess off the pieces that do not exist. */
static int possible(const Work *w, int i, int piece) {
    const int most = isinf(w->high[i]) ? INSIDE : isinf(w->above[i]) ? AT_HIGH : ABOVE;
    const int least = isinf(w->low[i]) ? INSIDE : isinf(w->below[i]) ? AT_LOW : BELOW;
    piece = LB_MIN(LB_MAX(piece, least), most);
    return piece == INSIDE && w->low[i] == w->high[i] ? AT_HIGH : piece;
}

/* The free variables' part of x, when no row is an equation. */
static int solve_unconstrained(Work *w, int n_free) {
    const int ld = LB_PAD(n_free);
    double *x = w->u, *again = w->v;
    if (n_free == w->n) copy(w->factor, w->hessian, n_free * ld);
    else
        for (int a = 0; a < n_free; a++) {
            const double *from = w->hessian + w->kept[a] * w->ld;
            double *row = w->factor + a * ld;
            for (int b = a / 4 * 4; b < ld; b++) row[b] = b < n_free ? from[w->kept[b]] : 0;
        }
    if (!cholesky(w->factor, n_free, w->inverse, 0)) return 0;
    find_residual(w, w->x, w->y);
    for (int a = 0; a < ld; a++) x[a] = a < n_free ? w->residual[w->kept[a]] : 0;
    cholesky_solve(w->factor, n_free, w->inverse, x);
    if (w->is_linear && !w->has_corners) { /* no further step will undo the least damping */
        for (int a = 0; a < ld; a++) again[a] = LEAST_DAMPING * x[a];
        cholesky_solve(w->factor, n_free, w->inverse, again);
        axpy(x, ld, 1, again);
    }
    for (int a = 0; a < n_free; a++) w->x[w->kept[a]] = x[a];
    return 1;
}

/* The same and the multipliers, when the items in `kept` after the free variables are equations. */
static int solve_constrained(Work *w, int n_free, int total) {
    const int n = w->n, ld = w->ld, *kept = w->kept;
    const Lu lu = {total, w->system, w->reach, w->stop, w->pivot};
    clear(lu.a, total * total);
    for (int a = 0; a < total; a++) {
        const double *from = a < n_free ? w->hessian + kept[a] * ld : w->rows + (kept[a] - n) * ld;
        for (int b = 0; b < LB_MIN(a + 1, n_free); b++)
            lu.a[a * total + b] = lu.a[b * total + a] = from[kept[b]];
        if (a >= n_free) lu.a[a * total + a] = -DEPENDENT;
        w->reach[a] = w->stop[a] = total;
    }
    if (!lu_factor(&lu)) return 0;
    for (int pass = 0; pass < 2; pass++) { /* the second undoes what DEPENDENT did */
        find_residual(w, w->x, w->y);
        for (int a = 0; a < total; a++)
            w->right[a] = a < n_free
                              ? w->residual[kept[a]]
                              : edge_of(w, kept[a]) - dot(w->rows + (kept[a] - n) * ld, w->x, ld);
        lu_solve_transposed(&lu, w->right);
        for (int a = 0; a < total; a++) (a < n_free ? w->x : w->y)[kept[a]] += w->right[a];
    }
    return 1;
}

/* x, y and the items' values on the present pieces; 0 if there are none. */
static int solve_on_pieces(Work *w) {
    const int n = w->n, ld = w->ld;
    int n_free = 0, total;
    clear(w->x, ld), clear(w->y, n);
    for (int j = 0; j < n; j++) {
        w->fixed_by[j] = w->pieces[j] ? j : -1;
        if (w->pieces[j]) w->x[j] = edge_of(w, j);
    }
    for (int i = n; i < n + w->m; i++) { /* a row of one variable holds it, as a bound does */
        const int j = w->only[i - n];
        if (!is_at_edge(w->pieces[i])) w->y[i] = slope_on(w, i, w->pieces[i]);
        else if (j >= 0 && w->fixed_by[j] < 0 && fabs(w->rows[(i - n) * ld + j]) > 1e-3)
            w->fixed_by[j] = i, w->y[i] = 0, w->x[j] = edge_of(w, i) / w->rows[(i - n) * ld + j];
        else if (!(fabs(w->y[i]) < 1e3)) w->y[i] = 0;
    }
    for (int j = 0; j < n; j++)
        if (w->fixed_by[j] < 0) w->kept[n_free++] = j;
    total = n_free;
    for (int i = n; i < n + w->m; i++) {
        const int j = w->only[i - n];
        if (!is_at_edge(w->pieces[i]) || (j >= 0 && w->fixed_by[j] == i)) continue;
        if (j == NONE) w->y[i] = 0;
        else if (total == w->most_equations) return 0;
        else w->kept[total++] = i;
    }
    if (!(total == n_free ? solve_unconstrained(w, n_free) : solve_constrained(w, n_free, total)))
        return 0;
    if (n_free < n) find_residual(w, w->x, w->y);
    for (int j = 0; j < n; j++) {
        const int i = w->fixed_by[j];
        if (i >= 0) w->y[i] = w->residual[j] / (i < n ? 1 : w->rows[(i - n) * ld + j]);
    }
    item_values(w, w->x, w->values);
    return all_finite(w->x, n) && all_finite(w->y, n + w->m);
}

/* An item's piece, or its neighbour if the value or the multiplier has left it. */
static int next_piece(const Work *w, int i) {
    const int piece = w->pieces[i], is_single = w->low[i] == w->high[i];
    const double value = w->values[i], y = w->y[i], slack = 1e-11 * (1 + fabs(y));
    if (piece == ABOVE) return value < w->high[i] - SLACK ? AT_HIGH : ABOVE;
    if (piece == BELOW) return value > w->low[i] + SLACK ? AT_LOW : BELOW;
    if (piece == INSIDE)
        return value < w->low[i] - SLACK ? AT_LOW : value > w->high[i] + SLACK ? AT_HIGH : INSIDE;
    if (y < -w->below[i] - slack && (is_single || piece < 0)) return BELOW;
    if (y > w->above[i] + slack && (is_single || piece > 0)) return ABOVE;
    return !is_single && y * piece < -slack ? INSIDE : piece;
}

/* Says whether the optimum was reached from the guess in `pieces`, within `patience` setbacks. */
static int solve_by_pieces(Work *w, int patience) {
    const int items = w->n + w->m;
    int fewest = items + 1;
    for (int i = 0; i < items; i++) {
        const int is_unmoved = i >= w->n && w->only[i - w->n] == NONE;
        w->pieces[i] = possible(w, i, is_unmoved ? piece_at(w, i, 0, SLACK) : w->pieces[i]);
    }
    for (int tries = 4 * patience; tries > 0 && patience > 0; tries--) {
        int wrong = 0, missed = 0;
        if (!solve_on_pieces(w)) return 0;
        for (int i = 0; i < items; i++) {
            const int next = next_piece(w, i);
            missed += is_at_edge(w->pieces[i]) && fabs(w->values[i] - edge_of(w, i)) > SLACK;
            wrong += next != w->pieces[i];
            w->pieces[i] = next;
        }
        if (!wrong) return !missed;
        patience -= wrong >= fewest;
        fewest = LB_MIN(fewest, wrong);
    }
    return 0;
}
