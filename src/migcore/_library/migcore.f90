! migcore for Fortran 2018. Compile this with your program, and link with -lmigcore. migcore.h describes each function.
!
! Fortran's first axis varies fastest, so declare each array with its axes reversed: a population as (zone, age, class),
! and a matrix as (destination, origin). Steps, components and a sparse matrix's indices count from 0, as in C.
module migcore
    use, intrinsic :: iso_c_binding, only: c_double, c_int, c_int64_t, c_null_ptr, c_ptr
    implicit none

    integer(c_int), parameter :: MIGCORE_DONE = 0, MIGCORE_BAD_SHAPE = 1, MIGCORE_BAD_VALUE = 2, &
                                 MIGCORE_NOT_CONVERGED = 3, MIGCORE_NO_MEMORY = 4
    integer(c_int64_t), parameter :: MIGCORE_POWER = 0, MIGCORE_EXPONENTIAL = 1
    integer(c_int64_t), parameter :: MIGCORE_NO_MOVES = 0, MIGCORE_POOL = 1, MIGCORE_DENSE = 2, MIGCORE_SPARSE = 3, &
                                     MIGCORE_BY_AGE = 4, MIGCORE_ONE_MATRIX = 5
    integer, parameter :: MIGCORE_BIRTHS = 0, MIGCORE_DEATHS = 1, MIGCORE_INTERNAL_IN = 2, MIGCORE_INTERNAL_OUT = 3, &
                          MIGCORE_IMMIGRANTS = 4, MIGCORE_EMIGRANTS = 5, MIGCORE_NET_MIGRANTS = 6, &
                          MIGCORE_TRANSITIONS_IN = 7, MIGCORE_TRANSITIONS_OUT = 8, MIGCORE_COMPONENTS = 9

    ! Point each array at one of your own with c_loc.
    type, bind(c) :: migcore_rates
        integer(c_int64_t) :: classes = 0, ages = 0, zones = 0
        integer(c_int64_t) :: form = MIGCORE_NO_MOVES, fates = 0, streams = 0, replaces_open_group = 0
        integer(c_int64_t) :: subgroups = 0, matrices = 0
        real(c_double) :: step_years = 0
        type(c_ptr) :: child_classes = c_null_ptr, fertility = c_null_ptr, dying = c_null_ptr
        type(c_ptr) :: emigrating = c_null_ptr, immigrants = c_null_ptr
        type(c_ptr) :: arrival_shares = c_null_ptr, departure_shares = c_null_ptr, net_migrants = c_null_ptr
        type(c_ptr) :: transitions = c_null_ptr, leaving = c_null_ptr, pull = c_null_ptr, matrix = c_null_ptr
        type(c_ptr) :: row_starts = c_null_ptr, columns = c_null_ptr
    end type

    interface
        integer(c_int) function migcore_balance(rows, columns, seed, row_totals, col_totals, row_factors, &
                                                col_factors, tol, max_iter) bind(c)
            import
            integer(c_int64_t), value :: rows, columns, max_iter
            real(c_double), intent(in) :: seed(columns, rows), row_totals(rows), col_totals(columns)
            real(c_double), intent(inout) :: row_factors(rows), col_factors(columns)
            real(c_double), value :: tol
        end function

        integer(c_int) function migcore_calibrate(zones, flows, cost, decay, tol, max_iter, beta, fitted) bind(c)
            import
            integer(c_int64_t), value :: zones, decay, max_iter
            real(c_double), intent(in) :: flows(zones, zones), cost(zones, zones)
            real(c_double), value :: tol
            real(c_double), intent(inout) :: beta
            real(c_double), intent(inout), optional :: fitted(zones, zones)
        end function

        integer(c_int) function migcore_markov_step(zones, population, matrix, out) bind(c)
            import
            integer(c_int64_t), value :: zones
            real(c_double), intent(in) :: population(zones), matrix(zones, zones)
            real(c_double), intent(inout) :: out(zones)
        end function

        integer(c_int) function migcore_markov_power(zones, matrix, exponent, out) bind(c)
            import
            integer(c_int64_t), value :: zones, exponent
            real(c_double), intent(in) :: matrix(zones, zones)
            real(c_double), intent(inout) :: out(zones, zones)
        end function

        integer(c_int) function migcore_step(rates, population, out, components, workspace, bytes) bind(c)
            import
            type(migcore_rates), intent(in) :: rates
            real(c_double), intent(in) :: population(*)
            real(c_double), intent(inout) :: out(*)
            real(c_double), intent(inout), optional :: components(*)
            type(c_ptr), value :: workspace
            integer(c_int64_t), value :: bytes
        end function

        integer(c_int) function migcore_step_bytes(rates, bytes) bind(c)
            import
            type(migcore_rates), intent(in) :: rates
            integer(c_int64_t), intent(inout) :: bytes
        end function

        integer(c_int) function migcore_read_step(file, size, step, rates, population, steps) bind(c)
            import
            type(c_ptr), value :: file
            integer(c_int64_t), value :: size, step
            type(migcore_rates), intent(inout) :: rates
            type(c_ptr), intent(inout), optional :: population
            integer(c_int64_t), intent(inout), optional :: steps
        end function
    end interface
end module
