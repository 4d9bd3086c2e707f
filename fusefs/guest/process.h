/*
 * Reads from /proc what is needed about the process behind a request: its ID, its name and where
 * its guest RAM is. A `process` parameter is a descriptor of /proc/PID.
 */
#pragma once

#include "common/base/util.h"

/* Returns a thread's process ID, or 0. It is safe while that thread waits for our reply. */
pid_t process_of_thread(pid_t thread);

/* Returns the program's name, which the caller frees. It too is safe before the reply. */
char *process_program(pid_t pid);

/*
 * process_name() and process_find_ram() take the process's mmap lock. A thread that waits for our
 * reply may hold that lock, so no reply may depend on them.
 */

/* Returns the name given with QEMU's -name, or else the program's. The caller frees it. */
char *process_name(int process);

struct region {
	uint64_t start, end;
};

/* The mappings that make up a guest's RAM. All zeros means that they were not looked for yet. */
struct ram {
	struct region *regions;
	size_t count;
	uint64_t bytes;

	uint64_t layout, large_layout; /* hashes of the mappings that it was chosen from */
	nanoseconds found_at, cost;    /* when `smaps` was read, and the processor time it took */
};

/* The pages of all regions are numbered from 0, in the order of their addresses. */
#define NOT_IN_RAM UINT64_MAX
uint64_t ram_index_of(const struct ram *ram, uint64_t address);
uint64_t ram_address_at(const struct ram *ram, uint64_t index);

/* Makes `to` a deep copy of `from`, and frees the regions that it had. */
void ram_copy(struct ram *to, const struct ram *from);

/*
 * Brings `ram` up to date with the KSM-mergeable mappings and any large shared or hugetlb ones, or
 * failing those, with the large anonymous ones. Finding none is not an error.
 */
int process_find_ram(int process, struct ram *ram);
