/* What scanner.c asks of each way to look into a process. */
#pragma once

#include "guest/scanner.h"
#include "kmod-scrubber/vmcache_scrubber.h"

#define FINGERPRINT_BYTES ((size_t)VMCACHE_SCRUBBER_FINGERPRINT_BYTES)

/* Never changes once open, so threads share it without a lock. Unused descriptors are -1. */
struct scanner {
	const struct scanner_backend *backend;
	pid_t pid;
	int device;
	int pagemap, memory, page_flags;
};

/*
 * As in scanner.h. Counts and addresses have been checked, and `reports` and `copied` cleared.
 * Descriptors that `open` stores are closed for it, also when it fails.
 */
struct scanner_backend {
	int (*open)(struct scanner *scanner, int process);
	int (*scan)(const struct scanner *scanner, const uint64_t *addresses, size_t count,
		    struct page_report *reports);
	int (*copy)(const struct scanner *scanner, const uint64_t *addresses, size_t count,
		    void *blocks, bool *copied);
};

extern const struct scanner_backend scanner_module_backend, scanner_user_backend;
