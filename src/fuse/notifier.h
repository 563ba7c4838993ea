/* Tells the kernel which names and inodes to drop from its caches. That takes locks which a program
 * may hold while it waits for a reply, so it is done on a thread that serves no request. */
#pragma once

#include <glib.h>

#include "fuse/libfuse.h"

typedef struct Notifier Notifier;

Notifier *notifier_new(struct fuse_session *session);
void notifier_free(Notifier *notifier);

/* An FsObserver. It only queues. */
void notifier_add(void *data, guint64 ino, const char *name);

/* Returns once all that is queued by now has been told, or the notifier has stopped. */
void notifier_wait(Notifier *notifier);

/* Tells nothing from now on. Requests must be served until it returns. */
void notifier_stop(Notifier *notifier);
