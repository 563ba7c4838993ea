/* The command's end of the control socket. */
#pragma once

#include "cli/channel.h"
#include "cli/command.h"
#include "cli/console.h"

typedef struct {
    Channel *channel; /* NULL if no daemon has the store */
    char *mount_point;
} Client;

void client_clear(Client *client);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Client, client_clear)

/* Connects to the store's daemon. Having none is no failure. One that is stopping is waited for,
 * and then counts as none. */
gboolean client_connect(Client *client, const char *store_path, GError **error);

/* Has the daemon run the call's body, and serves its streams from `console`. */
gboolean client_call(Client *client, const Call *call, gboolean writes, const Console *console,
                     GError **error);
