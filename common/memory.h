/* How much memory this process may count on. */
#pragma once

#include <stdint.h>

uint64_t memory_physical(void);

/* The host's memory, or the tightest limit of this process's cgroup and its ancestors. */
uint64_t memory_limit(void);

/* The cgroup part alone, or UINT64_MAX, given a /proc/PID/cgroup file and the cgroup mount. */
uint64_t memory_cgroup_limit(const char *membership, const char *cgroup_root);
