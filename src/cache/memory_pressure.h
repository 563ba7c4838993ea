/* Tells when this process's cgroup, or else the machine, is short of memory, from the kernel's
 * pressure stall information. It uses no CPU in between. */
#pragma once

#include <glib.h>

typedef struct MemoryPressure MemoryPressure;

/* `relieve` runs on a thread of the watch. Returns NULL where the kernel offers no such signal. */
MemoryPressure *memory_pressure_watch(void (*relieve)(void *data), void *data);

/* Returns once `relieve` is not running and will not run again. */
void memory_pressure_stop(MemoryPressure *watch);
