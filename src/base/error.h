/* One idiom for failure: a function returns FALSE or NULL and sets a GError whose code is an errno
 * value and whose message names the cause. Three codes have a fixed meaning in sifs. */
#pragma once

#include <errno.h>
#include <glib.h>

#define ERROR_DOMAIN (error_domain_quark())

enum {
    ERROR_DAMAGED = EBADMSG,       /* stored bytes are wrong or missing */
    ERROR_INDEX_DAMAGED = EUCLEAN, /* the index cannot be trusted; a rebuild cures it */
    ERROR_TOO_NEW = EPROTO,        /* a file has a format version from a later release */
};

GQuark error_domain_quark(void);

/* Sets `error` to `code` with the given message. Returns FALSE. */
gboolean fail(GError **error, int code, const char *format, ...) G_GNUC_PRINTF(3, 4);

/* The same, with ": " and the text of `code` appended. */
gboolean fail_errno(GError **error, int code, const char *format, ...) G_GNUC_PRINTF(3, 4);

/* Sets `error` to a copy of `cause`. Returns FALSE. */
gboolean fail_with(GError **error, const GError *cause);

/* Whether `error`, which may be NULL, has `code`. */
gboolean error_is(const GError *error, int code);

/* The errno that a program should see: the three codes above, and ENOSYS, become EIO. */
int error_to_errno(const GError *error);
