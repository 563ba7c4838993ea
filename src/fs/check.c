#include "fs/check.h"

#include "base/error.h"
#include "fs/audit.h"
#include "store/salvage.h"

/* One repair may uncover another: a name goes, its content is then stray, and so on. */
enum {
    MAX_PASSES = 8
};

static gboolean repair_tree(Store *store, const StoreCheck *check, GError **error)
{
    Audit audit = {.store = store, .check = check, .findings = check->findings, .repairs = TRUE};
    for (guint pass = 0; pass < MAX_PASSES; pass++) {
        audit.follows_up = pass > 0;
        if (!audit_tree(&audit, error))
            return FALSE;
        if (audit.changes == 0)
            return TRUE;
    }
    return fail(error, ERROR_DAMAGED, "%s still has damage after %d passes of repair",
                store_path(store), MAX_PASSES);
}

gboolean fs_check(const char *path, const StoreConfig *config, gboolean repair, Findings *findings,
                  GError **error)
{
    g_autoptr(StoreCheck) check = store_check(path, config, findings, error);
    if (!check ||
        !audit_tree(&(Audit){.store = check->store, .check = check, .findings = findings}, error))
        return FALSE;
    gboolean damaged = findings->counts[FINDING_DAMAGE] > 0;
    if (!repair || (!damaged && check->saved_index_is_sound))
        return TRUE;

    Store *store = store_salvage(check, config, error);
    if (!store)
        return FALSE;
    gboolean repaired =
        (!damaged || repair_tree(store, check, error)) && store_salvage_finish(check, store, error);
    return store_close(store, repaired ? error : NULL) && repaired;
}
