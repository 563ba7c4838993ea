/* One journal on the real disk, shared by processes and threads. */
#include <fcntl.h>
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/env.h"
#include "unit/journal_model.h"

enum {
    WRITERS = 3,
    READERS = 3,
    COMMITS = 15,
    RECORDS_A_COMMIT = 40
};

static Env env;
static char *directory;
static char *path;

static void set_up(void)
{
    env = env_default();
    directory = g_dir_make_tmp("sifs-journal-XXXXXX", NULL);
    path = g_build_filename(directory, "journal", NULL);
}

static void tear_down(void)
{
    unlink(path);
    rmdir(directory);
    g_free(path);
    g_free(directory);
}

TestSuite(journal_sharing, .init = set_up, .fini = tear_down, .timeout = 300);

static Journal *open_journal(void)
{
    g_autoptr(GError) error = NULL;
    Journal *journal = journal_open(&env.disk, path, JOURNAL_WRITE, &error);
    g_assert_no_error(error);
    return journal;
}

static pid_t start_process(void (*work)(void))
{
    pid_t child = fork();
    cr_assert_geq(child, 0);
    if (child == 0) {
        alarm(300);
        work();
        _exit(0);
    }
    return child;
}

static int wait_for(pid_t child)
{
    int status;
    cr_assert_eq(waitpid(child, &status, 0), child);
    return status;
}

static void write_commits(void)
{
    g_autoptr(Journal) journal = open_journal();
    for (guint commit = 0; commit < COMMITS; commit++)
        g_assert_true(model_commit(journal, RECORDS_A_COMMIT, NULL));
}

static void follow_commits(void)
{
    g_autoptr(Journal) journal = open_journal();
    for (guint64 seen = 0; seen < WRITERS * COMMITS * RECORDS_A_COMMIT; g_usleep(200)) {
        g_assert_true(journal_refresh(journal, NULL) && model_check(journal, seen, NULL));
        g_assert_cmpuint(journal_count(journal), >=, seen);
        seen = journal_count(journal);
        g_assert_cmpuint(seen % RECORDS_A_COMMIT, ==, 0);
    }
}

Test(journal_sharing, processes_take_turns_to_write_while_others_read)
{
    pid_t children[WRITERS + READERS];
    for (guint i = 0; i < G_N_ELEMENTS(children); i++)
        children[i] = start_process(i < READERS ? follow_commits : write_commits);
    for (guint i = 0; i < G_N_ELEMENTS(children); i++)
        cr_assert_eq(wait_for(children[i]), 0);
    g_autoptr(Journal) journal = open_journal();
    cr_assert_eq(journal_count(journal), WRITERS * COMMITS * RECORDS_A_COMMIT);
    cr_assert(model_check(journal, 0, NULL));
}

/* Where the lock on the file starts, as another program sees it; -1 if there is none. */
static gint64 locked_byte(void)
{
    int handle = open(path, O_RDONLY);
    struct flock range = {.l_type = F_RDLCK, .l_whence = SEEK_SET};
    cr_assert_eq(fcntl(handle, F_OFD_GETLK, &range), 0);
    close(handle);
    return range.l_type == F_UNLCK ? -1 : range.l_start;
}

Test(journal_sharing, the_last_byte_is_locked_from_the_first_change_to_the_commit)
{
    g_autoptr(Journal) journal = open_journal();
    cr_assert_eq(locked_byte(), -1);
    cr_assert(journal_add(journal, slice_of_string("x"), NULL, NULL));
    cr_assert_eq(locked_byte(), G_MAXINT64);
    cr_assert(journal_commit(journal, NULL));
    cr_assert_eq(locked_byte(), -1);
    cr_assert(journal_set_metadata(journal, slice_of_string("x"), NULL));
    cr_assert_eq(locked_byte(), G_MAXINT64);
    journal_rollback(journal);
    cr_assert_eq(locked_byte(), -1);
}

static void write_forever(void)
{
    for (;;)
        write_commits();
}

Test(journal_sharing, a_killed_writer_leaves_its_last_commit_and_no_lock)
{
    guint32 seed = 1;
    g_printerr("seed %u\n", seed);
    g_autoptr(GRand) random = g_rand_new_with_seed(seed);
    g_autoptr(Journal) journal = open_journal();
    for (guint round = 0; round < 20; round++) {
        guint64 before = journal_count(journal);
        pid_t writer = start_process(write_forever);
        g_usleep((gulong)g_rand_int_range(random, 0, 20000));
        kill(writer, SIGKILL);
        cr_assert_eq(WTERMSIG(wait_for(writer)), SIGKILL);
        cr_assert(model_commit(journal, RECORDS_A_COMMIT, NULL));
        cr_assert_eq(journal_count(journal) % RECORDS_A_COMMIT, 0);
        cr_assert(model_check(journal, before, NULL));
    }
}

static void *read_at_random(void *journal)
{
    guint64 seen = 0;
    for (guint64 step = 0; seen < COMMITS * RECORDS_A_COMMIT; step++) {
        if (step % 16 == 0) {
            g_assert_true(journal_refresh(journal, NULL));
            g_usleep(100);
        }
        guint64 count = journal_count(journal);
        g_assert_cmpuint(count, >=, seen);
        seen = count;
        g_assert_true(count == 0 || model_check_record(journal, step * 7919 % count, NULL));
    }
    return NULL;
}

Test(journal_sharing, threads_read_and_refresh_while_one_writes)
{
    g_autoptr(Journal) journal = open_journal();
    GThread *readers[READERS];
    for (guint i = 0; i < READERS; i++)
        readers[i] = g_thread_new("reader", read_at_random, journal);
    for (guint commit = 0; commit < COMMITS; commit++)
        cr_assert(model_commit(journal, RECORDS_A_COMMIT, NULL));
    for (guint i = 0; i < READERS; i++)
        g_thread_join(readers[i]);
    cr_assert(model_check(journal, 0, NULL));
}
