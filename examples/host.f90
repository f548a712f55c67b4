! A host in Fortran. It balances a small table, and then takes a study through the steps that a stepper has written.
!
!     migcore library lib
!     gfortran lib/migcore.f90 host.f90 -Llib -lmigcore -Wl,-rpath,"$PWD/lib" -o host
!     ./host study.bin
program host
    use, intrinsic :: iso_c_binding
    use migcore
    implicit none

    real(c_double) :: seed(3, 2), row_factors(2), col_factors(3)
    real(c_double), allocatable, target :: file(:)
    real(c_double), allocatable :: people(:, :, :), next(:, :, :), components(:, :, :)
    real(c_double), pointer :: at_start(:, :, :)
    type(migcore_rates) :: rates
    type(c_ptr) :: address
    integer(c_int64_t) :: bytes, step, steps
    integer :: unit
    character(len=4096) :: path

    ! The axes are the reverse of C's, so seed(:, 1) is the first origin's row.
    seed = reshape([1, 2, 3, 4, 5, 6], shape(seed))
    call require(migcore_balance(2_c_int64_t, 3_c_int64_t, seed, [30d0, 60d0], [20d0, 30d0, 40d0], &
                                 row_factors, col_factors, 1d-12, 1000_c_int64_t))
    print '(a, 3f12.6)', 'first row:', row_factors(1) * seed(:, 1) * col_factors

    call get_command_argument(1, path)
    open (newunit=unit, file=path, access='stream', status='old', action='read')
    inquire (unit, size=bytes)
    allocate (file(bytes / 8))
    read (unit) file
    close (unit)

    call require(migcore_read_step(c_loc(file), bytes, 0_c_int64_t, rates, address, steps))
    call c_f_pointer(address, at_start, [rates%zones, rates%ages, rates%classes])
    allocate (people, source=at_start)
    allocate (next, mold=people)
    allocate (components(rates%zones, rates%classes, 0:MIGCORE_COMPONENTS - 1))

    do step = 0, steps - 1
        call require(migcore_read_step(c_loc(file), bytes, step, rates))
        call require(migcore_step(rates, people, next, components, c_null_ptr, 0_c_int64_t))
        people(:, :, :) = next
        print '(a, i0, a, 3(f0.2, a))', 'step ', step + 1, ': ', sum(people), ' people, ', &
            sum(components(:, :, MIGCORE_BIRTHS)), ' births, ', sum(components(:, :, MIGCORE_INTERNAL_OUT)), ' moves'
    end do

contains

    subroutine require(status)
        integer(c_int), intent(in) :: status
        if (status /= MIGCORE_DONE) error stop 'migcore refused a call'
    end subroutine
end program
