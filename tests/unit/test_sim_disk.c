/* The simulated disk must be able to do all the harm that it claims, and no more. */
#include <criterion/criterion.h>

#include "base/error.h"
#include "support/sim_disk.h"

enum {
    CUTS = 2000,
    SECTOR = 512
};

static void put(SimDisk *sim, const char *path, const char *text, guint64 offset, gboolean sync)
{
    Env env = sim_disk_env(sim);
    g_autoptr(DiskFile) file = disk_open(&env.disk, path, DISK_CREATE, NULL);
    cr_assert(file && disk_write(file, slice_of_string(text), offset, NULL));
    cr_assert(!sync || (disk_sync(file, NULL) && disk_sync_directory(&env.disk, "/", NULL)));
}

/* The first byte of each sector, with '0' for a zero; "absent" if there is no such file. */
static char *sectors_of(SimDisk *sim, const char *path)
{
    Env env = sim_disk_env(sim);
    g_autoptr(DiskFile) file = disk_open(&env.disk, path, DISK_READ, NULL);
    if (!file)
        return g_strdup("absent");
    g_autoptr(GByteArray) bytes = disk_read_all(file, MIB, NULL);
    GString *text = g_string_new(NULL);
    for (guint at = 0; at < bytes->len; at += SECTOR)
        g_string_append_c(text, bytes->data[at] ? (char)bytes->data[at] : '0');
    return g_string_free(text, FALSE);
}

/* Every state in which a power cut leaves the file, sorted and joined by spaces. */
static void assert_outcomes(SimDisk *sim, const char *path, const char *expected)
{
    g_autoptr(GHashTable) seen = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    for (guint32 seed = 0; seed < CUTS; seed++) {
        g_autoptr(SimDisk) image = sim_disk_crash(sim, SIM_POWER_CUT, seed);
        g_hash_table_add(seen, sectors_of(image, path));
    }
    g_autoptr(GList) states = g_list_sort(g_hash_table_get_keys(seen), (GCompareFunc)strcmp);
    g_autoptr(GString) text = g_string_new(NULL);
    for (const GList *state = states; state; state = state->next)
        g_string_append_printf(text, "%s%s", state == states ? "" : " ", (char *)state->data);
    cr_assert_str_eq(text->str, expected);
}

Test(sim_disk, keeps_what_is_synced)
{
    g_autoptr(SimDisk) sim = sim_disk_new(1);
    put(sim, "/f", "a", 0, TRUE);
    assert_outcomes(sim, "/f", "a");
}

Test(sim_disk, keeps_drops_or_reorders_unsynced_writes)
{
    g_autoptr(SimDisk) sim = sim_disk_new(1);
    put(sim, "/f", "a", 0, TRUE);
    put(sim, "/f", "b", 0, FALSE);
    put(sim, "/f", "c", 0, FALSE);
    assert_outcomes(sim, "/f", "a b c");
}

Test(sim_disk, tears_an_append_and_leaves_zero_or_stale_tails)
{
    g_autoptr(SimDisk) sim = sim_disk_new(1);
    Env env = sim_disk_env(sim);
    g_autofree char *stale = g_strnfill(3 * SECTOR, 's');
    g_autofree char *old = g_strnfill(SECTOR, 'a');
    g_autofree char *new = g_strnfill(2 * SECTOR, 'b');
    put(sim, "/deleted", stale, 0, FALSE);
    cr_assert(disk_remove(&env.disk, "/deleted", NULL));
    put(sim, "/f", old, 0, TRUE);
    put(sim, "/f", new, SECTOR, FALSE);
    assert_outcomes(sim, "/f", "a a00 a0b ab ab0 abb abs asb ass");
}

Test(sim_disk, forgets_unsynced_names)
{
    g_autoptr(SimDisk) sim = sim_disk_new(1);
    Env env = sim_disk_env(sim);
    put(sim, "/removed", "a", 0, TRUE);
    put(sim, "/target", "a", 0, TRUE);
    put(sim, "/source", "b", 0, TRUE);
    cr_assert(disk_link(&env.disk, "/removed", "/link", NULL));
    cr_assert(disk_remove(&env.disk, "/removed", NULL));
    cr_assert(disk_rename(&env.disk, "/source", "/target", NULL));
    assert_outcomes(sim, "/removed", "a absent");
    assert_outcomes(sim, "/link", "a absent");
    assert_outcomes(sim, "/target", "a b");

    cr_assert(disk_sync_directory(&env.disk, "/", NULL));
    assert_outcomes(sim, "/removed", "absent");
    assert_outcomes(sim, "/link", "a");
    assert_outcomes(sim, "/target", "b");
}

Test(sim_disk, a_kill_loses_nothing_until_the_power_is_cut)
{
    g_autoptr(SimDisk) sim = sim_disk_new(1);
    put(sim, "/f", "a", 0, TRUE);
    put(sim, "/f", "b", 0, FALSE);
    g_autoptr(SimDisk) killed = sim_disk_crash(sim, SIM_KILL, 1);
    g_autofree char *seen = sectors_of(killed, "/f");
    cr_assert_str_eq(seen, "b");
    assert_outcomes(killed, "/f", "a b");
}

Test(sim_disk, no_later_sync_saves_what_a_failed_one_dropped)
{
    guint readable_yet_lost = 0;
    for (guint32 seed = 0; seed < 20; seed++) {
        g_autoptr(SimDisk) sim = sim_disk_new(seed);
        Env env = sim_disk_env(sim);
        put(sim, "/f", "a", 0, TRUE);
        put(sim, "/f", "b", 0, FALSE);
        g_autoptr(DiskFile) file = disk_open(&env.disk, "/f", DISK_WRITE, NULL);
        sim_disk_set_fault(sim, (SimFault){.code = EIO, .only = SIM_SYNC});
        cr_assert_not(disk_sync(file, NULL));
        cr_assert(disk_sync(file, NULL));
        g_autoptr(SimDisk) image = sim_disk_crash(sim, SIM_POWER_CUT, seed);
        g_autofree char *before = sectors_of(sim, "/f");
        g_autofree char *after = sectors_of(image, "/f");
        readable_yet_lost += *before == 'b' && *after == 'a';
    }
    cr_assert_gt(readable_yet_lost, 0);
}

Test(sim_disk, room_comes_back_with_the_last_name_and_handle)
{
    g_autoptr(SimDisk) sim = sim_disk_new(1);
    Env env = sim_disk_env(sim);
    sim_disk_set_capacity(sim, 8 * KIB);
    DiskFile *file = disk_open(&env.disk, "/f", DISK_CREATE_NEW, NULL);
    cr_assert(disk_link(&env.disk, "/f", "/g", NULL));
    g_autofree char *text = g_strnfill(9 * KIB, 'a');
    g_autoptr(GError) error = NULL;
    cr_assert_not(disk_write(file, slice_of_string(text), 0, &error));
    cr_assert(error_is(error, ENOSPC));
    cr_assert(disk_remove(&env.disk, "/f", NULL) && disk_remove(&env.disk, "/g", NULL));
    cr_assert_eq(sim_disk_used_bytes(sim), 8 * KIB);
    disk_close(file);
    cr_assert_eq(sim_disk_used_bytes(sim), 0);
}

Test(sim_disk, a_lock_lasts_until_its_file_is_closed)
{
    g_autoptr(SimDisk) sim = sim_disk_new(1);
    Env env = sim_disk_env(sim);
    DiskFile *first = disk_open(&env.disk, "/lock", DISK_CREATE, NULL);
    g_autoptr(DiskFile) second = disk_open(&env.disk, "/lock", DISK_CREATE, NULL);
    cr_assert(disk_lock(first, DISK_LOCK_TRY, NULL));
    cr_assert_not(disk_lock(second, DISK_LOCK_TRY, NULL));
    disk_close(first);
    cr_assert(disk_lock(second, DISK_LOCK_TRY, NULL));
}

Test(sim_disk, interrupted_and_short_calls_are_finished)
{
    const int codes[] = {EINTR, SIM_SHORT};
    for (gsize i = 0; i < G_N_ELEMENTS(codes); i++) {
        g_autoptr(SimDisk) sim = sim_disk_new(1);
        sim_disk_set_fault(sim, (SimFault){.code = codes[i], .lasting = TRUE});
        g_autofree char *text = g_strnfill(3 * SECTOR, 'a');
        put(sim, "/f", text, 0, TRUE);
        cr_assert_gt(sim_disk_faults_met(sim), 1);
        assert_outcomes(sim, "/f", "aaa");
    }
}
