#include "store/merge.h"

#include "base/error.h"
#include "base/spill.h"
#include "store/directory.h"
#include "store/store_private.h"

enum {
    FLUSH_BYTES = 256 * 1024,
    OUTCOME_MEMORY_BYTES = 4 * 1024 * 1024,
    REPLAY_BYTES = 256 * 1024
};

/* What became of a record, followed in the spill by its key. */
typedef struct {
    LogPosition from;
    LogPosition to; /* file 0: it was a dead value, and was dropped */
    guint32 key_length;
} Outcome;

typedef struct {
    Store *store;
    Merge *merge;
    LogWriter *output; /* NULL until there is something to copy */
    Spill *outcomes;
    LogReader *reader;
    gboolean met_damage; /* in the source being read */
} Round;

static void note_outcome(Round *round, const Record *record, LogPosition to)
{
    Outcome outcome = {record->info.position, to, (guint32)record->key.length};
    spill_append(round->outcomes, slice_of(&outcome, sizeof outcome));
    spill_append(round->outcomes, record->key);
}

/* Gives the record that `listed` stands for, or as much of it as is left. */
static gboolean read_live(Round *round, const Record *listed, Record *record, GError **error)
{
    LogPosition position = listed->info.position;
    gboolean intact;
    if (!log_reader_salvage(round->reader, listed, record, &intact, error))
        return FALSE;
    if (!intact) {
        g_autofree char *path =
            layout_log_path(round->store->path, position.file, LOG_PART_RECORDS);
        env_report(&round->store->env, G_LOG_LEVEL_WARNING,
                   "%s: the record at offset %u is damaged", path, position.offset);
        round->met_damage = TRUE;
    }
    return TRUE;
}

static gboolean flush_output(Round *round, GError **error)
{
    if (!log_set_check_writable(round->store->log, error) ||
        !log_writer_flush(round->output, TRUE, NULL, NULL, error))
        return FALSE;
    ManifestFile file = log_writer_file(round->output);
    log_set_note_file(round->store->log, &file);
    return TRUE;
}

static gboolean copy_if_live(void *data, const Record *listed, GError **error)
{
    Round *round = data;
    if (round->merge->give_up && *round->merge->give_up)
        return fail(error, ECANCELED, "the store is being closed");
    RecordInfo newest;
    gboolean found;
    if (!index_find(round->store->index, listed->key, &newest, &found, error))
        return FALSE;
    if (!found || !log_position_equal(newest.position, listed->info.position)) {
        if (!listed->info.tombstone)
            note_outcome(round, listed, (LogPosition){0});
        return TRUE;
    }

    Record record;
    if (!read_live(round, listed, &record, error))
        return FALSE;
    if (!round->output && !(round->output = log_set_begin_file(round->store->log, error)))
        return FALSE;
    LogPosition copy = log_writer_add(round->output, &record);
    round->merge->copied_bytes += copy.length;
    note_outcome(round, listed, copy);
    return log_writer_buffered(round->output) < FLUSH_BYTES || flush_output(round, error);
}

static gboolean copy_file(Round *round, const ManifestFile *source, GError **error)
{
    Store *store = round->store;
    g_autoptr(LogReader) reader = log_reader_open(&store->env.disk, store->path, source, error);
    round->reader = reader;
    round->met_damage = FALSE;
    LogScan scan;
    if (!reader || !log_reader_scan(reader, copy_if_live, round, &scan, error))
        return FALSE;
    if (scan.gap) {
        g_autofree char *path = layout_log_path(store->path, source->number, LOG_PART_RECORDS);
        round->merge->unreadable_file = source->number;
        return fail(error, ERROR_DAMAGED,
                    "%s is damaged at offset %u and cannot be compacted: run sifs check --repair",
                    path, scan.gap);
    }
    if (!round->met_damage ||
        directory_keep_original(&store->log_env.disk, store->path, source->number, error))
        return TRUE;
    round->merge->refused_file = source->number;
    return FALSE;
}

static gboolean copy_and_commit(Round *round, GError **error)
{
    const Merge *merge = round->merge;
    g_autofree guint32 *numbers = g_new(guint32, merge->source_count);
    for (guint i = 0; i < merge->source_count; i++) {
        numbers[i] = merge->sources[i].number;
        g_autoptr(GError) failure = NULL;
        if (copy_file(round, &merge->sources[i], &failure))
            continue;
        if (error_is(failure, EIO) && log_set_check_writable(round->store->log, NULL))
            round->merge->refused_file = numbers[i];
        return fail_with(error, failure);
    }
    LogChange change = {.dropped = numbers, .dropped_count = merge->source_count};
    if (round->output) {
        if (!log_set_seal_file(round->store->log, round->output, error))
            return FALSE;
        change.listed[0] = log_writer_file(round->output);
    }
    /* A record is in the index a moment before the syncer hears of it: wait for that write. */
    log_appender_resume(log_appender_pause(round->store->appender));
    return store_sync(round->store, error) && log_set_commit(round->store->log, &change, error);
}

/* Applies the outcomes that lie whole in `bytes`, and returns how many bytes they took. */
static gsize apply_outcomes(Index *index, Slice bytes)
{
    gsize used = 0;
    for (Outcome outcome; bytes.length - used >= sizeof outcome;) {
        memcpy(&outcome, bytes.data + used, sizeof outcome);
        if (bytes.length - used - sizeof outcome < outcome.key_length)
            break;
        Slice key = slice_of(bytes.data + used + sizeof outcome, outcome.key_length);
        if (outcome.to.file)
            index_move(index, key, outcome.from, outcome.to);
        else
            index_drop(index, key);
        used += sizeof outcome + key.length;
    }
    return used;
}

static gboolean update_index(Round *round, GError **error)
{
    g_autofree guint8 *buffer = g_malloc(REPLAY_BYTES);
    guint64 end = spill_length(round->outcomes);
    for (guint64 offset = 0; offset < end;) {
        gsize length = MIN(end - offset, REPLAY_BYTES);
        g_autoptr(GError) failure = NULL;
        if (!spill_read(round->outcomes, buffer, length, offset, &failure))
            return fail(error, ERROR_INDEX_DAMAGED, "%s", failure->message);
        offset += apply_outcomes(round->store->index, slice_of(buffer, length));
    }
    return index_drain(round->store->index, error);
}

gboolean merge_run(Store *store, Merge *merge, GError **error)
{
    g_autoptr(Spill) outcomes =
        spill_new(&store->env.disk, store->scratch_path, OUTCOME_MEMORY_BYTES);
    Round round = {.store = store, .merge = merge, .outcomes = outcomes};
    merge->copied_bytes = 0;
    gboolean committed = copy_and_commit(&round, error);
    guint32 output = round.output ? log_writer_file(round.output).number : 0;
    g_clear_pointer(&round.output, log_writer_free);
    if (!committed) {
        if (output)
            log_set_retire(store->log, output);
        return FALSE;
    }

    /* From here on, the only failure is that of the index, and a rebuild needs no source. */
    if (output)
        file_stats_add(store->file_stats, (FileUsage){output, merge->copied_bytes, 0});
    gboolean updated = update_index(&round, error);
    for (guint i = 0; i < merge->source_count; i++) {
        file_stats_remove(store->file_stats, merge->sources[i].number);
        log_set_retire(store->log, merge->sources[i].number);
    }
    return updated;
}
