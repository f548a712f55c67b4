/* What stands between migcore.h and the kernels that Numba has compiled. There is no demography here: it checks sizes
 * and pointers, gives the kernels their scratch memory, and finds the arrays in a stepper's file. */
#include <stdlib.h>
#include <string.h>

#pragma GCC visibility push(default)
#include "migcore.h"
#pragma GCC visibility pop

/* The functions of entry_points.py. Numba puts the result in the first argument, and returns 0 unless it raised. */
#define KERNEL(name, ...) int32_t migcore_kernel_##name(int64_t *status, void **exception, __VA_ARGS__)
KERNEL(balance, int64_t, int64_t, const double *, const double *, const double *, double *, double *, double, int64_t);
KERNEL(calibrate, int64_t, const double *, const double *, int64_t, double, int64_t, double *, double *);
KERNEL(markov_step, int64_t, const double *, const double *, double *);
KERNEL(markov_power, int64_t, const double *, int64_t, double *);
KERNEL(step, const migcore_rates *, const double *, double *, double *);

/* Scratch memory */

enum { ALIGNMENT = 64 };

/* The first five fields are those of Numba's own record of an array's memory. */
typedef struct block {
    size_t references;
    void *destructor, *destructor_info, *data;
    size_t size;
    struct block *earlier;
} block;

/* That of the call which this thread is in. It all goes when the call ends, so no array is freed by itself. */
static _Thread_local struct {
    char *workspace; /* The caller's, or NULL. */
    size_t bytes, used;
    block *from_malloc;
    int ran_out;
    int64_t status;
    void *exception;
} call;

static void begin(void *workspace, int64_t bytes) {
    memset(&call, 0, sizeof call);
    call.workspace = workspace;
    call.bytes = bytes > 0 ? (size_t)bytes : 0;
}

static int end(int32_t raised) {
    while (call.from_malloc) {
        block *last = call.from_malloc;
        call.from_malloc = last->earlier;
        free(last);
    }
    if (raised)
        return call.ran_out ? MIGCORE_NO_MEMORY : MIGCORE_BAD_SHAPE;
    return (int)call.status;
}

#define CALL(name, workspace, bytes, ...) \
    (begin(workspace, bytes), end(migcore_kernel_##name(&call.status, &call.exception, __VA_ARGS__)))

/* The parts of Numba's runtime that the kernels use */

block *NRT_MemInfo_alloc_aligned(size_t size, unsigned alignment) {
    (void)alignment;
    size_t needed = (sizeof(block) + size + 3 * ALIGNMENT) / ALIGNMENT * ALIGNMENT;
    block *made = NULL;
    if (!call.workspace) {
        if ((made = malloc(needed))) {
            made->earlier = call.from_malloc;
            call.from_malloc = made;
        }
    } else if (needed <= call.bytes - call.used) {
        char *start = call.workspace + call.used;
        made = (block *)(start + -(uintptr_t)start % ALIGNMENT);
    }
    if (!made) {
        call.ran_out = 1;
        return NULL;
    }
    call.used += needed;
    char *data = (char *)(made + 1);
    made->references = 1;
    made->data = data + -(uintptr_t)data % ALIGNMENT;
    made->size = size;
    return made;
}

void NRT_MemInfo_call_dtor(block *unused) { (void)unused; }

/* The strides of a reshaped array. The kernels reshape only contiguous ones. */
int numba_attempt_nocopy_reshape(intptr_t old_axes, const intptr_t *old_shape, const intptr_t *old_strides,
                                 intptr_t axes, const intptr_t *shape, intptr_t *strides, intptr_t item_size,
                                 int is_fortran) {
    (void)old_axes, (void)old_shape, (void)old_strides, (void)is_fortran;
    for (intptr_t axis = axes - 1; axis >= 0; axis--)
        strides[axis] = axis == axes - 1 ? item_size : strides[axis + 1] * shape[axis + 1];
    return 1;
}

/* The public functions */

/* Whether an array can have these sizes: all positive, and with a product that is far from overflowing. */
static int are_sizes(int64_t a, int64_t b, int64_t c, int64_t d) {
    return a > 0 && b > 0 && c > 0 && d > 0 && (double)a * (double)b * (double)c * (double)d < 1e15;
}

int migcore_balance(int64_t rows, int64_t columns, const double *seed, const double *row_totals,
                    const double *col_totals, double *row_factors, double *col_factors, double tol, int64_t max_iter) {
    if (!(are_sizes(rows, columns, 1, 1) && seed && row_totals && col_totals && row_factors && col_factors))
        return MIGCORE_BAD_SHAPE;
    return CALL(balance, NULL, 0, rows, columns, seed, row_totals, col_totals, row_factors, col_factors, tol, max_iter);
}

int migcore_calibrate(int64_t zones, const double *flows, const double *cost, int64_t decay, double tol,
                      int64_t max_iter, double *beta, double *fitted) {
    if (!(are_sizes(zones, zones, 1, 1) && flows && cost && beta))
        return MIGCORE_BAD_SHAPE;
    return CALL(calibrate, NULL, 0, zones, flows, cost, decay, tol, max_iter, beta, fitted);
}

int migcore_markov_step(int64_t zones, const double *population, const double *matrix, double *out) {
    if (!(are_sizes(zones, zones, 1, 1) && population && matrix && out))
        return MIGCORE_BAD_SHAPE;
    return CALL(markov_step, NULL, 0, zones, population, matrix, out);
}

int migcore_markov_power(int64_t zones, const double *matrix, int64_t exponent, double *out) {
    if (!(are_sizes(zones, zones, 1, 1) && matrix && out))
        return MIGCORE_BAD_SHAPE;
    return CALL(markov_power, NULL, 0, zones, matrix, exponent, out);
}

static int has_leaving(int64_t form) { return form >= MIGCORE_POOL && form <= MIGCORE_SPARSE; }

static int is_complete(const migcore_rates *r) {
    if (!(r && r->fates >= 0 && r->streams >= 0 && r->child_classes && r->fertility && r->dying))
        return 0;
    if (r->transitions && !(r->subgroups > 0 && r->classes % r->subgroups == 0))
        return 0;
    if (r->matrices < 0 || (r->matrices > 1 && r->classes % r->matrices))
        return 0;
    int has_whole_matrix = r->form >= MIGCORE_DENSE && r->form != MIGCORE_SPARSE;
    return are_sizes(r->classes, r->ages, r->zones, has_whole_matrix ? r->zones : 1) &&
           are_sizes(r->classes, r->ages, r->zones, r->streams ? r->streams : 1) &&
           (r->streams <= 1 || (r->arrival_shares && r->departure_shares)) &&
           (!has_leaving(r->form) || r->leaving) && (r->form < MIGCORE_DENSE || r->matrix) &&
           (r->form != MIGCORE_SPARSE || (r->row_starts && r->columns));
}

int migcore_step(const migcore_rates *rates, const double *population, double *out, double *components,
                 void *workspace, int64_t bytes) {
    if (!(is_complete(rates) && population && out))
        return MIGCORE_BAD_SHAPE;
    return CALL(step, workspace, bytes, rates, population, out, components);
}

int migcore_step_bytes(const migcore_rates *rates, int64_t *bytes) {
    if (!(is_complete(rates) && bytes))
        return MIGCORE_BAD_SHAPE;
    int status = CALL(step, NULL, 0, rates, NULL, NULL, NULL);
    if (status == MIGCORE_DONE)
        *bytes = (int64_t)call.used;
    return status;
}

/* A stepper's file */

/* What is left of the file, in numbers of 8 bytes. `left` is -1 once more has been asked for than there is. */
typedef struct {
    const double *next;
    int64_t left;
} reader;

/* The next `count` numbers. It is a double, because a damaged file can have sizes whose product overflows. */
static const void *take(reader *file, double count) {
    const double *taken = file->next;
    if (count < 0 || count > (double)file->left) {
        file->left = -1;
        return NULL;
    }
    file->next += (int64_t)count;
    file->left -= (int64_t)count;
    return taken;
}

static int read_rates(reader *file, const int64_t *sizes, migcore_rates *rates) {
    const int64_t *head = take(file, 7);
    const double *step_years = take(file, 1);
    if (!step_years)
        return 0;
    migcore_rates r = {.classes = sizes[0], .ages = sizes[1], .zones = sizes[2], .fates = 5};
    r.form = head[0];
    r.streams = head[2];
    r.replaces_open_group = head[4];
    r.subgroups = head[5];
    r.matrices = head[6];
    r.step_years = *step_years;
    double entries = (double)head[1], zones = (double)r.zones, cells = (double)r.classes * (double)r.ages * zones;

    r.child_classes = take(file, (double)r.classes * (double)r.classes);
    r.fertility = take(file, cells);
    r.dying = take(file, cells);
    r.emigrating = take(file, cells);
    r.immigrants = take(file, 5 * cells);
    if (r.streams > 1) {
        r.arrival_shares = take(file, (double)r.streams * cells);
        r.departure_shares = take(file, (double)r.streams * cells);
    }
    if (head[3])
        r.net_migrants = take(file, cells);
    if (r.subgroups)
        r.transitions = take(file, (double)r.subgroups * cells);
    if (has_leaving(r.form)) {
        r.leaving = take(file, cells);
        r.pull = take(file, cells);
    }
    if (r.form == MIGCORE_DENSE || r.form == MIGCORE_BY_AGE)
        r.matrix = take(file, (r.form == MIGCORE_DENSE ? (r.matrices ? (double)r.matrices : 1) * zones : cells) * zones);
    if (r.form == MIGCORE_SPARSE) {
        r.matrix = take(file, entries);
        r.row_starts = take(file, zones + 1);
        r.columns = take(file, entries);
    }
    *rates = r;
    return file->left >= 0 && (r.form != MIGCORE_SPARSE || r.row_starts[r.zones] == head[1]);
}

int migcore_read_step(const void *file, int64_t size, int64_t step, migcore_rates *rates, const double **population,
                      int64_t *steps) {
    if (!(file && rates) || (uintptr_t)file % sizeof(double))
        return MIGCORE_BAD_SHAPE;
    if (size < 8 || memcmp(file, "MIGCORE1", 8))
        return MIGCORE_BAD_VALUE;
    reader rest = {(const double *)file + 1, size / 8 - 1};
    const int64_t *sizes = take(&rest, 4);
    if (!(sizes && are_sizes(sizes[0], sizes[1], sizes[2], 1) && 0 <= step && step < sizes[3]))
        return MIGCORE_BAD_SHAPE;
    const double *people = take(&rest, (double)(sizes[0] * sizes[1] * sizes[2]));
    migcore_rates found;
    for (int64_t k = 0; k <= step; k++)
        if (!read_rates(&rest, sizes, &found))
            return MIGCORE_BAD_SHAPE;
    *rates = found;
    if (population)
        *population = people;
    if (steps)
        *steps = sizes[3];
    return MIGCORE_DONE;
}
