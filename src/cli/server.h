/* The daemon's end of the control socket: a thread that accepts, and one for each command. */
#pragma once

#include "fuse/mount.h"

typedef struct Server Server;

/* Makes the socket of a store that the caller has open. Commands wait until server_start. */
Server *server_new(Fs *fs, GError **error);

/* `mount_point` and the Mount must last until server_stop returns. */
void server_start(Server *server, Mount *mount, const char *mount_point);

/* Cuts the running commands short and waits for their bodies. Those that come later are kept
 * waiting. After it the server no longer uses the Fs or the Mount. */
void server_stop(Server *server);

/* Call it once the store is closed. Gives `failure`, or success if it is NULL, to those who are
 * unmounting, and removes the socket. */
void server_finish(Server *server, const GError *failure);
