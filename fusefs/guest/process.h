/* What /proc says of the process behind a request. `process` is a descriptor of /proc/PID. */
#pragma once

#include "common/base/util.h"

/* The process that a thread belongs to, or 0. Safe while that thread waits for us. */
pid_t process_of_thread(pid_t thread);

/* The name of its program, which the caller frees. Just as safe. */
char *process_program(pid_t pid);

/* The rest take the lock of the process's memory, which a thread that waits for us may hold. */

/* QEMU's -name, or else the program's. The caller frees it. */
char *process_name(int process);

struct region {
	uint64_t start, end;
};

/* All zeros is none, and not yet looked for. */
struct ram {
	struct region *regions;
	size_t count;
	uint64_t bytes;

	uint64_t layout, large_layout; /* hashes of the mappings that it was chosen from */
	nanoseconds found_at, cost;
};

/* The pages of all regions are numbered from 0, in the order of their addresses. */
#define NOT_IN_RAM UINT64_MAX
uint64_t ram_index_of(const struct ram *ram, uint64_t address);
uint64_t ram_address_at(const struct ram *ram, uint64_t index);

/* Replaces `to`, which then has regions of its own. */
void ram_copy(struct ram *to, const struct ram *from);

/* Finds the mergeable mappings, or else the large ones that could be a guest's RAM. */
int process_find_ram(int process, struct ram *ram);
