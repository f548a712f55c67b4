/* migcore: internal migration and multiregional population projection, for C and C++. Link with -lmigcore.
 *
 * Arrays are contiguous, with the last axis varying fastest, and origins are rows. The caller owns all of them. The
 * library keeps nothing from one call to the next, so any number of threads may call it at once. A call takes the
 * scratch memory that it needs from malloc and frees it before it returns, unless it is given a workspace.
 *
 * Every function returns a status. Unless it is MIGCORE_DONE, or a function says otherwise, no output has changed.
 */
#ifndef MIGCORE_H
#define MIGCORE_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

enum {
    MIGCORE_DONE = 0,
    MIGCORE_BAD_SHAPE = 1,     /* A size or a form is impossible, or an array that is needed is NULL. */
    MIGCORE_BAD_VALUE = 2,     /* A number is out of range or not finite, or the result would be. */
    MIGCORE_NOT_CONVERGED = 3, /* The iterations ran out. */
    MIGCORE_NO_MEMORY = 4      /* malloc failed, or the workspace is too small. */
};

/* Furness balancing. Finds the factors with which row_factors[i] * seed[i][j] * col_factors[j] meets the totals, each
 * to within tol of itself, in at most max_iter sweeps.
 *
 * Totals whose two sums differ are MIGCORE_BAD_VALUE. Totals that the seed's zeros make impossible are
 * MIGCORE_NOT_CONVERGED, and the factors are then the best that were found. */
int migcore_balance(int64_t rows, int64_t columns, const double *seed, const double *row_totals,
                    const double *col_totals, double *row_factors, double *col_factors, double tol, int64_t max_iter);

enum {
    MIGCORE_POWER = 0,      /* Flows fall off as pow(cost, -beta). */
    MIGCORE_EXPONENTIAL = 1 /* As exp(-beta * cost). */
};

/* Finds the beta of a doubly constrained gravity model, by Poisson likelihood. flows and cost are (origin,
 * destination), and their diagonals are not used. A cost is INFINITY for a pair that cannot be travelled. fitted gets
 * the model's flows, and may be NULL. 1e-9 and 2000 are usual for tol and max_iter.
 *
 * Flows that have no finite beta, or that any beta fits alike, are MIGCORE_BAD_VALUE. */
int migcore_calibrate(int64_t zones, const double *flows, const double *cost, int64_t decay, double tol,
                      int64_t max_iter, double *beta, double *fitted);

/* Takes a population (zone) through a matrix (origin, destination) of probabilities, with stayers on the diagonal. No
 * row may sum to more than 1. out may be population. */
int migcore_markov_step(int64_t zones, const double *population, const double *matrix, double *out);

/* Raises such a matrix to a power from 0 up. If its rows sum to 1 within 1e-5, those of out do so exactly. out may be
 * matrix. */
int migcore_markov_power(int64_t zones, const double *matrix, int64_t exponent, double *out);

/* The forms of migration between zones. In the first three with moves, those who leave o go to d in proportion to
 * matrix[o][d] * pull[d], where the matrix has a zero diagonal. Those who have nowhere to go stay. */
enum {
    MIGCORE_NO_MOVES = 0,
    MIGCORE_POOL = 1,      /* leaving and pull. The matrix is 1 for every two zones, and is not given. */
    MIGCORE_DENSE = 2,     /* leaving, pull and a matrix (origin, destination). */
    MIGCORE_SPARSE = 3,    /* The same, with the matrix in compressed rows. */
    MIGCORE_BY_AGE = 4,    /* Only a matrix (class, cohort, origin, destination), whose rows sum to 1 with stayers. */
    MIGCORE_ONE_MATRIX = 5 /* The same, with one (origin, destination) for everybody. */
};

/* The rates of one step of the multiregional cohort-component model. Start from {0}, and set what you have.
 *
 * A class is a sex, or sex s of subgroup g, which is class g * sexes + s. A cohort is indexed by its age group at the
 * end of the step, so cohort 0 is the newborn, and the last is the open group. Arrays are (class, cohort, zone) unless
 * they say otherwise. In a step each cohort is born or ages, loses those who die and then those who emigrate, exchanges
 * people between zones and then between subgroups, and gains its immigrants and then its net migrants. */
typedef struct migcore_rates {
    int64_t classes, ages, zones;
    int64_t form;                /* Of migration between zones. */
    int64_t fates;               /* 5 if immigrants has a first axis for their fates. */
    int64_t streams;             /* More than 1 if people also come from and go to the rest of the country. */
    int64_t replaces_open_group; /* 1 if all of the open group die, and the group below takes its place. */
    int64_t subgroups;           /* How many there are, if there are transitions. */
    int64_t matrices;            /* With MIGCORE_DENSE, the number of subgroups if each has a matrix of its own. */
    double step_years;           /* The width of an age group. */

    const double *child_classes; /* (mother's class, child's class): shares of births, with a row of 0 for men. */
    const double *fertility;     /* (class, age, zone): annual births to each person. It is 0 at age 0. */
    const double *dying;         /* The probability of dying in the step. */
    const double *emigrating;    /* That of emigrating, among survivors. It may be NULL. */

    /* Those who come from outside and are there at the end. It may be NULL. With 5 fates, it has those who stay where
     * they came, who die, who emigrate and who move on, and then each zone's share of those who move on from others. */
    const double *immigrants;

    /* With streams, (stream, class, cohort, zone): each one's share of those who come, and of those who go. The first
     * is international, and the others are counted as net migrants. */
    const double *arrival_shares, *departure_shares;

    const double *net_migrants; /* People of either sign. A loss is capped at those who are there. It may be NULL. */
    const double *transitions;  /* (sex, cohort, subgroup, new subgroup, zone): probabilities, or NULL. */
    const double *leaving;      /* The probability of leaving for another zone, among those who are left. */
    const double *pull;         /* NULL is 1 everywhere. */
    const double *matrix;
    const int64_t *row_starts; /* (zones + 1): where each origin's entries start in matrix and columns, from 0. */
    const int64_t *columns;    /* Each entry's destination, from 0. */
} migcore_rates;

enum {
    MIGCORE_BIRTHS = 0,
    MIGCORE_DEATHS = 1,
    MIGCORE_INTERNAL_IN = 2,
    MIGCORE_INTERNAL_OUT = 3,
    MIGCORE_IMMIGRANTS = 4,
    MIGCORE_EMIGRANTS = 5,
    MIGCORE_NET_MIGRANTS = 6,
    MIGCORE_TRANSITIONS_IN = 7,
    MIGCORE_TRANSITIONS_OUT = 8,
    MIGCORE_COMPONENTS = 9
};

/* Takes population (class, age, zone) through one step, into out, which may be the same array. components gets
 * (MIGCORE_COMPONENTS, class, zone), and may be NULL.
 *
 * With a workspace of so many bytes, the step allocates nothing. Each thread needs its own. It may be NULL. */
int migcore_step(const migcore_rates *rates, const double *population, double *out, double *components,
                 void *workspace, int64_t bytes);

/* Finds the bytes of workspace that migcore_step needs for these rates, and any others of their sizes and form. */
int migcore_step_bytes(const migcore_rates *rates, int64_t *bytes);

/* Reads a file that Stepper.write_arrays wrote, which the caller has loaded into size bytes that are aligned for a
 * double. rates is set to those of a step, counted from 0, population to the people at the start of the first, and
 * steps to how many there are. The last two may be NULL. Nothing is copied: they point into the file's bytes.
 *
 * The file is made of little-endian int64_t and double:
 *
 *     "MIGCORE1"; classes, ages, zones, steps; population
 *     For each step:
 *         form, entries of a sparse matrix, streams, 1 if there are net migrants, replaces_open_group, subgroups,
 *             matrices
 *         step_years, child_classes, fertility, dying, emigrating, immigrants with 5 fates
 *         With streams, arrival_shares and departure_shares. If there are any, net_migrants and transitions
 *         As far as the form has them: leaving, pull, matrix, row_starts, columns
 *
 * A file of another kind is MIGCORE_BAD_VALUE. One that is cut short, or has no such step, is MIGCORE_BAD_SHAPE. */
int migcore_read_step(const void *file, int64_t size, int64_t step, migcore_rates *rates, const double **population,
                      int64_t *steps);

#ifdef __cplusplus
}
#endif

#endif
