/* The IndexUpdater: applies the updates of a queue to a tree, and tells FileStats what dies. */
#pragma once

#include "index/tree.h"
#include "index/update_queue.h"

/* Returns when the queue has no batch left. A broken index discards the updates. */
void index_updater_run(UpdateQueue *queue, Tree *tree, FileStats *file_stats);
