#include "archive/tar_input.h"

#include <archive.h>
#define ZLIB_CONST
#include <zlib.h>

enum {
    BUFFER_BYTES = 256 * 1024,
    GZIP_MAGIC_BYTES = 2,
    GZIP_ONLY = 16, /* added to zlib's window size */
};

struct TarInput {
    const Transfer *transfer;
    guint64 input_bytes;
    guint64 read_bytes;
    gboolean ended;
    Slice unread; /* of `raw` */
    GError *read_failure;

    struct archive *filters; /* NULL for gzip */
    z_stream gzip;
    gboolean between_members;

    guint8 raw[BUFFER_BYTES];
    guint8 inflated[BUFFER_BYTES];
};

/* Reads until `wanted` bytes are unread, or the input ends. A pipe gives what it has. */
static gboolean fill(TarInput *input, gsize wanted, GError **error)
{
    const Transfer *transfer = input->transfer;
    while (input->unread.length < wanted && !input->ended) {
        gsize kept = input->unread.length;
        memmove(input->raw, input->unread.data, kept);
        gssize count =
            transfer->read(transfer->data, input->raw + kept, BUFFER_BYTES - kept, error);
        if (count < 0)
            return FALSE;
        input->unread = slice_of(input->raw, kept + (gsize)count);
        input->ended = count == 0;
        input->read_bytes += (guint64)count;
        progress_update(&transfer->progress, input->read_bytes, input->input_bytes);
    }
    return TRUE;
}

static gboolean at_gzip_member(const TarInput *input)
{
    return slice_has_prefix(input->unread, slice_of("\x1f\x8b", GZIP_MAGIC_BYTES));
}

static gboolean next_inflated(TarInput *input, Slice *piece, GError **error)
{
    z_stream *gzip = &input->gzip;
    gzip->next_out = input->inflated;
    gzip->avail_out = BUFFER_BYTES;
    while (gzip->avail_out == BUFFER_BYTES) {
        if (!fill(input, input->between_members ? GZIP_MAGIC_BYTES : 1, error))
            return FALSE;
        if (input->between_members) {
            if (input->unread.length == 0)
                break;
            if (!at_gzip_member(input)) {
                /* Padding, which tar adds on a pipe. */
                input->unread = slice_after(input->unread, input->unread.length);
                continue;
            }
            inflateReset(gzip);
        }
        gzip->next_in = input->unread.data;
        gzip->avail_in = (uInt)input->unread.length;
        int status = inflate(gzip, Z_NO_FLUSH);
        input->unread = slice_of(gzip->next_in, gzip->avail_in);
        input->between_members = status == Z_STREAM_END;
        if (status == Z_BUF_ERROR)
            return fail(error, EINVAL, "the archive is cut off: its gzip stream has no end");
        if (status != Z_OK && status != Z_STREAM_END) {
            return fail(error, EINVAL, "the archive is damaged: gzip: %s",
                        gzip->msg ? gzip->msg : zError(status));
        }
    }
    *piece = slice_of(input->inflated, BUFFER_BYTES - gzip->avail_out);
    return TRUE;
}

static la_ssize_t feed_filters(struct archive *archive, void *data, const void **bytes)
{
    TarInput *input = data;
    if (input->read_failure || !fill(input, 1, &input->read_failure))
        return ARCHIVE_FATAL;
    Slice piece = input->unread;
    input->unread = slice_after(piece, piece.length);
    *bytes = piece.data;
    return (la_ssize_t)piece.length;
}

static gboolean fail_filters(TarInput *input, GError **error)
{
    if (input->read_failure)
        return fail_with(error, input->read_failure);
    const char *cause = archive_error_string(input->filters);
    return fail(error, EINVAL, "the archive is damaged or cut off: %s",
                cause ? cause : "it cannot be decompressed");
}

static gboolean open_filters(TarInput *input, GError **error)
{
    input->filters = archive_read_new();
    archive_read_support_filter_xz(input->filters);
    archive_read_support_filter_zstd(input->filters);
    archive_read_support_filter_bzip2(input->filters);
    archive_read_support_filter_lz4(input->filters);
    archive_read_support_format_raw(input->filters);
    struct archive_entry *whole;
    return (archive_read_open(input->filters, input, NULL, feed_filters, NULL) == ARCHIVE_OK &&
            archive_read_next_header(input->filters, &whole) == ARCHIVE_OK) ||
           fail_filters(input, error);
}

static gboolean open_gzip(TarInput *input, GError **error)
{
    return inflateInit2(&input->gzip, GZIP_ONLY + MAX_WBITS) == Z_OK ||
           fail_errno(error, ENOMEM, "cannot read gzip");
}

TarInput *tar_input_open(const Transfer *transfer, guint64 input_bytes, GError **error)
{
    g_autoptr(TarInput) input = g_new0(TarInput, 1);
    input->transfer = transfer;
    input->input_bytes = input_bytes;
    input->unread.data = input->raw;
    if (!fill(input, GZIP_MAGIC_BYTES, error))
        return NULL;
    if (input->unread.length == 0) {
        fail(error, EINVAL, "the input is empty, which no tar archive is");
        return NULL;
    }
    gboolean opened = at_gzip_member(input) ? open_gzip(input, error) : open_filters(input, error);
    return opened ? g_steal_pointer(&input) : NULL;
}

void tar_input_free(TarInput *input)
{
    if (input->filters)
        archive_read_free(input->filters);
    else
        inflateEnd(&input->gzip);
    g_clear_error(&input->read_failure);
    g_free(input);
}

gboolean tar_input_next(TarInput *input, Slice *piece, GError **error)
{
    if (!input->filters)
        return next_inflated(input, piece, error);
    const void *bytes = NULL;
    size_t length = 0;
    la_int64_t offset;
    int status = archive_read_data_block(input->filters, &bytes, &length, &offset);
    if (input->read_failure || (status != ARCHIVE_OK && status != ARCHIVE_EOF))
        return fail_filters(input, error);
    *piece = slice_of(bytes, status == ARCHIVE_EOF ? 0 : length);
    return TRUE;
}
