/* Finds how much memory this process may use, from the host's size and its cgroups' limits. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define OWN_CGROUPS "/proc/self/cgroup"
#define CGROUP_ROOT "/sys/fs/cgroup"

uint64_t memory_physical(void);

/* Returns the host's memory, or the tightest limit of this process's cgroups if that is less. */
uint64_t memory_limit(void);

/*
 * Returns the tightest limit of a process's cgroup and its ancestors, or UINT64_MAX if they have
 * none. `membership` is the path of a /proc/PID/cgroup file, and `cgroup_root` is where cgroups are
 * mounted.
 */
uint64_t memory_cgroup_limit(const char *membership, const char *cgroup_root);

struct cgroup {
	const char *directory;
	/* True for cgroup v2, and false for v1. */
	bool unified;
	uint64_t limit;
};

/* Calls `visit` for the process's cgroup and each of its ancestors, if it has a memory limit. */
typedef void cgroup_fn(const struct cgroup *cgroup, void *context);
void memory_each_cgroup(const char *membership, const char *cgroup_root, cgroup_fn *visit,
			void *context);
