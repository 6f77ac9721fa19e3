/* With no filter, the states are what is measured. */

typedef int Filter;

static void reset_filter(Filter *filter, double *estimate) { (void)filter, (void)estimate; }

static int find_state(Filter *filter, ${name}_signals *signals, double *known, int has_stepped) {
    (void)filter, (void)has_stepped;
    copy(known, signals->measured, LB_NX);
    return 1;
}
