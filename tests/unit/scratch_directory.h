/* A directory on the real disk for the length of a test. */
#pragma once

#include <ftw.h>
#include <glib.h>
#include <stdio.h>

static inline char *scratch_directory_new(void)
{
    char *path = g_dir_make_tmp("sifs-test-XXXXXX", NULL);
    g_assert_nonnull(path);
    return path;
}

static inline int scratch_remove_one(const char *path, const struct stat *st, int kind,
                                     struct FTW *walk)
{
    return remove(path);
}

static inline void scratch_directory_free(char *path)
{
    g_assert_cmpint(nftw(path, scratch_remove_one, 8, FTW_DEPTH | FTW_PHYS), ==, 0);
    g_free(path);
}
