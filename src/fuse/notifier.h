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

/* The kernel takes what it has cached for a name along to the new one, where a notice that it has
 * not had yet would miss it. Call this before the reply, while it still holds both directories. */
void notifier_follow_rename(Notifier *notifier, guint64 parent, const char *name,
                            guint64 new_parent, const char *new_name);

/* Returns once all that is queued by now has been told, or the notifier has stopped. */
void notifier_wait(Notifier *notifier);

/* Tells nothing from now on. Requests must be served until it returns. */
void notifier_stop(Notifier *notifier);
