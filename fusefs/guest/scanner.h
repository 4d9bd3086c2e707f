/*
 * Looks into another process's memory, through kmod-scrubber or from user space. Neither way faults
 * a page in or unshares a merged one. What comes back is a hint: the guest may change any page at
 * any moment, and a process ID may have passed to another process.
 *
 * Any call may block for as long as the process's memory is locked. Several threads may use one
 * scanner at a time.
 */
#pragma once

#include "common/block/digest.h"

/* The most pages that one call may ask for. */
#define SCANNER_MAX_PAGES 512

enum scanner_kind {
	SCANNER_MODULE,
	SCANNER_USER,
};

struct page_report {
	uint64_t fingerprint; /* if present */
	bool present;
	bool merged; /* by KSM */
};

struct scanner;

/* XXH64 of a page's first 256 bytes, as both scanners compute it. */
uint64_t page_fingerprint(const void *page);

/*
 * `process` is a descriptor of /proc/PID, and is not kept. Returns -ENODEV if the module is absent
 * or of another version, -EPERM without permission, and -ESRCH if the process has gone.
 */
int scanner_open(enum scanner_kind kind, pid_t pid, int process, struct scanner **result);
void scanner_close(struct scanner *scanner);

/* Reports on `count` pages from `address`; unmapped ones are absent. -ESRCH once it has exited. */
int scanner_scan(struct scanner *scanner, uint64_t address, size_t count,
		 struct page_report *reports);

/* Like scanner_scan(), for pages at any addresses. Adjacent pages cost less than lone ones. */
int scanner_scan_list(struct scanner *scanner, const uint64_t *addresses, size_t count,
		      struct page_report *reports);

/* Copies the page at addresses[i] to block i of `blocks`, if it is present, and sets copied[i]. */
int scanner_copy(struct scanner *scanner, const uint64_t *addresses, size_t count, void *blocks,
		 bool *copied);
