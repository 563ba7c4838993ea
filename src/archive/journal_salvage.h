/* Finds the roots of a journal's earlier commits, which no slot names any more. */
#pragma once

#include "archive/journal_format.h"

/* Moves `root` back to the nearest intact root that starts before it and whose commit set the
 * metadata. FALSE if there is none. It reads all that lies between, as far as that can be read. */
gboolean journal_find_earlier_root(DiskFile *file, JournalPlace *root);
