/* Faults at moments that the random workloads of tests/crash seldom reach. */
#include <fcntl.h>

#include "engine/rig.h"
#include "fs/path.h"

Test(faults, an_open_file_is_not_unlinked_while_its_content_cannot_be_saved)
{
    g_autoptr(Rig) rig = rig_prepare(RIG_TINY ",cache_size=1M,open_files_limit=1", RIG_MANUAL);
    StoreConfig config = rig_config(rig);
    Fs *fs;
    MUST(fs = fs_open(RIG_STORE, &config, &error));
    FsStep put = {FS_STEP_PUT, "file", .value = slice_of_string("content")};
    MUST(fs_apply(fs, &put, 1, &error));
    FsStat stat;
    FsHandle *handle;
    MUST(fs_lookup(fs, FS_ROOT, "file", &stat, &error));
    MUST(handle = fs_open_file(fs, stat.st.st_ino, O_RDONLY, &error));
    MUST(store_compact(fs_store(fs), &error));

    sim_disk_set_fault(rig->disk, (SimFault){EMFILE, .only = SIM_OPEN});
    MUST_FAIL(fs_unlink(fs, FS_ROOT, "file", &error), EMFILE);
    MUST(fs_unlink(fs, FS_ROOT, "file", &error));
    char content[16] = {0};
    MUST(fs_read(fs, handle, content, sizeof content, 0, &error) >= 0);
    cr_assert_str_eq(content, "content");
    MUST(fs_close(fs, &error));
}
