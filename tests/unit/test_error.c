#include <criterion/criterion.h>

#include "base/error.h"

static int shown_as(int code)
{
    g_autoptr(GError) failure = NULL;
    fail_errno(&failure, code, "cannot sync");
    return error_to_errno(failure);
}

Test(error, codes_that_would_mislead_a_program_or_the_kernel_become_eio)
{
    cr_assert_eq(shown_as(ERROR_DAMAGED), EIO);
    cr_assert_eq(shown_as(ERROR_INDEX_DAMAGED), EIO);
    cr_assert_eq(shown_as(ERROR_TOO_NEW), EIO);
    cr_assert_eq(shown_as(ENOSYS), EIO);
    cr_assert_eq(shown_as(ENOSPC), ENOSPC);
}
