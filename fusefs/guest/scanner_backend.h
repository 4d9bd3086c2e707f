/* The interface between scanner.c and its two backends, the module and user space. */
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
 * The contracts are those of scanner.h. The caller has checked the counts and addresses, and
 * cleared `reports` and `copied`. It also closes the descriptors that `open` stores, even if `open`
 * fails.
 */
struct scanner_backend {
	int (*open)(struct scanner *scanner, int process);
	int (*scan)(const struct scanner *scanner, const uint64_t *addresses, size_t count,
		    struct page_report *reports);
	int (*copy)(const struct scanner *scanner, const uint64_t *addresses, size_t count,
		    void *blocks, bool *copied);
};

extern const struct scanner_backend scanner_module_backend, scanner_user_backend;
