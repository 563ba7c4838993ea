/* What the journal's tests share: records whose bytes follow from their number. */
#pragma once

#include <criterion/criterion.h>

#include "archive/journal.h"
#include "base/checksum.h"
#include "base/error.h"

static inline const char *message_of(const GError *error)
{
    return error ? error->message : "no error";
}

/* Mostly short, now and then empty or longer than a block; half of them compress. */
static inline GByteArray *model_record(guint64 number)
{
    guint64 state = hash64(slice_of(&number, sizeof number), 0);
    gsize length = state % 61 == 0 ? 70000 : state % 7 == 0 ? 0 : (state >> 8) % 900;
    GByteArray *record = g_byte_array_new();
    while (record->len < length) {
        if (number % 2)
            state = hash64(slice_of(&state, sizeof state), 0);
        append_fixed(record, state, MIN(8, length - record->len));
    }
    return record;
}

/* Adds `count` records, and as metadata how many the journal then holds. */
static inline gboolean model_add(Journal *journal, guint64 count, GError **error)
{
    if (!journal_begin(journal, error))
        return FALSE;
    guint64 first = journal_count(journal);
    guint64 total = first + count;
    for (guint64 expected = first; expected < total; expected++) {
        g_autoptr(GByteArray) record = model_record(expected);
        guint64 number;
        if (!journal_add(journal, slice_of_array(record), &number, error))
            return FALSE;
        g_assert(number == expected);
    }
    return journal_set_metadata(journal, slice_of(&total, sizeof total), error);
}

static inline gboolean model_commit(Journal *journal, guint64 count, GError **error)
{
    return model_add(journal, count, error) && journal_commit(journal, error);
}

/* Wrong bytes abort, so that a failure always means an error that the journal reported. */
static inline gboolean model_check_record(Journal *journal, guint64 number, GError **error)
{
    g_autoptr(GByteArray) found = g_byte_array_new();
    g_autoptr(GByteArray) expected = model_record(number);
    if (!journal_read(journal, number, found, error))
        return FALSE;
    g_assert(slice_equal(slice_of_array(found), slice_of_array(expected)));
    return TRUE;
}

/* Checks the metadata and each record from `first` on. */
static inline gboolean model_check(Journal *journal, guint64 first, GError **error)
{
    guint64 count = journal_count(journal);
    g_autoptr(GByteArray) metadata = journal_metadata(journal, error);
    if (!metadata)
        return FALSE;
    g_assert(slice_equal(slice_of_array(metadata), slice_of(&count, count ? sizeof count : 0)));
    for (guint64 number = first; number < count; number++) {
        if (!model_check_record(journal, number, error))
            return FALSE;
    }
    return TRUE;
}
