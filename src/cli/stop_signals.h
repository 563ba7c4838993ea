/* SIGINT, SIGTERM and SIGHUP in the daemon. While there is a mount they stop it cleanly. Before
 * that they end the process, which the store survives as it does any crash; after it they are
 * ignored, since the store is closing already. */
#pragma once

#include "fuse/mount.h"

typedef struct StopSignals StopSignals;

/* Call it before any other thread starts: they must inherit the signal mask. */
StopSignals *stop_signals_new(void);
void stop_signals_free(StopSignals *signals);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(StopSignals, stop_signals_free)

/* mount_new and mount_free, leaving no moment at which a signal would abandon the mount. */
Mount *stop_signals_mount(StopSignals *signals, Fs *fs, const char *store_path,
                          const char *mount_point, GError **error);
void stop_signals_unmount(StopSignals *signals);
