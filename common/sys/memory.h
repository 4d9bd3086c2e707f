/* How much memory this process may count on. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define OWN_CGROUPS "/proc/self/cgroup"
#define CGROUP_ROOT "/sys/fs/cgroup"

uint64_t memory_physical(void);

/* The host's memory, or the tightest limit of this process's cgroup and its ancestors. */
uint64_t memory_limit(void);

/* The cgroup part alone, or UINT64_MAX, given a /proc/PID/cgroup file and the cgroup mount. */
uint64_t memory_cgroup_limit(const char *membership, const char *cgroup_root);

struct cgroup {
	const char *directory;
	bool unified;
	uint64_t limit;
};

/* Visits each of those cgroups that has a limit. */
typedef void cgroup_fn(const struct cgroup *cgroup, void *context);
void memory_each_cgroup(const char *membership, const char *cgroup_root, cgroup_fn *visit,
			void *context);
