/* A model's signals at an instant, and its motion over one element, by Newton's method. Each
 * returns 0 if that fails. `variables` are the states, and then guesses for the algebraic ones. */

enum { MOST_ITERATIONS = 40 };

typedef struct {
    lb_scratch scratch;
    double vector[LB_VECTOR], values[LB_HEIGHT], maps[LB_HEIGHT * LB_LD];
} Stage;

static void prepare(Stage *stage, double time, const double *variables, const double *inputs,
                    const double *parameters) {
    double *s = stage->vector + LB_NV + LB_NX;
    clear(stage->vector, LB_VECTOR);
    for (int i = 0; i < LB_NV; i++) stage->vector[i] = variable[i] < 0 ? 0 : variables[variable[i]];
    copy(stage->vector + LB_NV, variables, LB_NX);
    s[0] = time, s[1] = nextafter(time, -INFINITY);
    copy(s + AT_BEGIN, inputs, N_INPUTS), copy(s + AT_END, inputs, N_INPUTS);
    copy(s + AT_PARAMETERS, parameters, N_PARAMETERS), copy(s + AT_GIVEN, variables, LB_NX);
}

/* A step that leads to where the model has no value is halved. */
static int settle(Stage *stage, int is_start) {
    double step[LB_NV + 1], *v = stage->vector;
    for (int iteration = 0; iteration < MOST_ITERATIONS; iteration++) {
        double size = 0;
        if (lb_stage(is_start, v, stage->values, stage->maps, &stage->scratch) != LB_SOLVED) {
            if (iteration == 0) return 0;
            for (int i = 0; i < LB_NV; i++) v[i] -= step[i] /= 2;
            continue;
        }
        for (int i = 0; i < LB_NV; i++) {
            v[i] += step[i] = stage->maps[i * LB_LD + LB_WIDTH - 1];
            size = larger(size, fabs(step[i]) / larger(fabs(v[i]), nominal[i]));
        }
        if (size <= 1e-10) return 1;
    }
    return 0;
}

/* `slopes`, unless it is NULL, gets those of each signal in the states. */
int ${module}_at(double time, double *variables, const double *inputs, const double *parameters,
                 double *signals, double *slopes) {
    Stage stage;
    prepare(&stage, time, variables, inputs, parameters);
    if (!settle(&stage, 1)) return 0;
    for (int i = FIRST_OF_INSTANT; i < LB_NV; i++)
        if (variable[i] >= 0) variables[variable[i]] = stage.vector[i];
    for (int i = 0; i < LB_NY; i++) {
        const double *row = stage.maps + (LB_NV + i) * LB_LD;
        signals[i] = row[LB_WIDTH - 1];
        if (slopes) copy(slopes + i * LB_NX, row + LB_NX, LB_NX);
    }
    return 1;
}

/* Over the element that ends at `time`. `matrix` is multiplied by its transition matrix. */
int ${module}_advance(double time, double length, double *variables, const double *inputs,
                      const double *parameters, double *matrix) {
    Stage stage;
    double product[LB_NX * LB_NX + 1] = {0}, *s = stage.vector + LB_NV + LB_NX;
    prepare(&stage, time, variables, inputs, parameters);
    s[2] = length, s[3] = 1 / length;
    if (!settle(&stage, 0)) return 0;
    copy(variables, stage.vector + LB_STATE, FIRST_OF_INSTANT - LB_STATE);
    for (int i = 0; i < LB_NX; i++)
        for (int k = 0; k < LB_NX; k++)
            axpy(product + i * LB_NX, LB_NX, stage.maps[(LB_STATE + i) * LB_LD + k],
                 matrix + k * LB_NX);
    copy(matrix, product, LB_NX * LB_NX);
    return 1;
}
