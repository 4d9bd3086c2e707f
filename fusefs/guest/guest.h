/*
 * The guest layer identifies the process behind each request, and tracks which blocks each guest
 * holds in its own page cache, and in which pages of its RAM. With that knowledge the cache can
 * avoid holding a block that a guest already has, rescue the block just before the guest evicts it,
 * and serve a miss from a guest's RAM. docs/design/exclusive-caching.md has the rules.
 *
 * Everything that is known here is only a hint. Bytes leave this layer only after they have been
 * checked against their digest. Every function may be called from any thread.
 */
#pragma once

#include "cache/cache.h"
#include "common/stats/counters.h"

/* The most blocks that one request can touch: 1 MiB that does not start on a block boundary. */
#define REQUEST_MAX_BLOCKS 257

/* These two enums are in the order of the choices of the settings `policy` and `guest_scan`. */
enum policy {
	POLICY_RESCUE,
	POLICY_FREQUENCY,
	POLICY_LRU,
};

enum guest_scan {
	SCAN_AUTO,
	SCAN_MODULE,
	SCAN_USER,
	SCAN_OFF,
};

struct guest_options {
	enum policy policy;
	enum guest_scan scan;
	double scan_cpu; /* percent of one core */
};

/* A process that uses the mount. It is scanned only if it turns out to have a guest's RAM. */
struct guest;

/* All processes that use the mount. */
struct guest_set;

/* Borrows the cache until guest_set_close(), by which time every request must have ended. */
int guest_set_open(struct cache *cache, struct guest_options options, struct guest_set **result);
void guest_set_close(struct guest_set *set);

/* Applies new settings. A change of `scan` discards what was learned about every guest. */
void guest_set_configure(struct guest_set *set, struct guest_options options);

/* Tells the module which mount's reads and writes to report. Call it before the first request. */
void guest_set_name_mount(struct guest_set *set, dev_t device);

enum report_state {
	REPORTS_UNUSED, /* no guest is scanned through the module */
	REPORTS_ON,
	REPORTS_OLD_MODULE,
	REPORTS_NO_PROBE, /* the module cannot probe this kernel's FUSE */
};

/*
 * Returns whether the module reports addresses, and in `dropped` how many transfers it could not
 * report because its ring was full.
 */
enum report_state guest_set_report_state(struct guest_set *set, uint64_t *dropped);

/* Drops tracking entries until they fit in the cache again. Call it after shrinking the cache. */
void guest_set_fit(struct guest_set *set);

/*
 * Runs all outstanding scans and rescues at once, without regard to scan_cpu, and waits for them.
 * With `only_due`, it skips the scans that would wait for a guest to pause. Returns -ETIMEDOUT if a
 * guest's memory does not answer, and -ECANCELED once `*stopping` is set.
 */
int guest_set_scan(struct guest_set *set, bool only_due, const atomic_bool *stopping);

/* A whole block that a guest has read or written, and so probably has in its page cache. */
struct handed_block {
	block_key key;
	uint32_t fingerprint;
	bool uncached;
	uint64_t page; /* its address in the guest, in pages, or 0 if that is not known */
};

/*
 * What this layer knows of one request, from request_begin() to request_end(). The request collects
 * its blocks here without a lock, and they are entered in the guest's page tracker after the reply.
 */
struct request_context {
	struct guest_set *set;
	struct guest *guest; /* NULL if the process is not known */
	nanoseconds began;
	owner_id owner;
	bool tracked; /* its blocks are to be entered in the guest's page tracker */
	bool keeps; /* the cache is full, and this guest can be relied on to cache what it reads */

	/* The pages that the module has reported for the blocks from `first_block`; 0 for none. */
	uint64_t first_block;
	size_t page_count;
	uint64_t pages[REQUEST_MAX_BLOCKS];

	/* `ticks` counts all whole blocks, including those that cannot be tracked. */
	size_t ticks, handed_count, replaced_count;
	struct handed_block handed[REQUEST_MAX_BLOCKS];
	block_key replaced[REQUEST_MAX_BLOCKS];
};

/* Initialises the context. `thread` is the ID of the thread that made the request, or 0. */
void request_begin(struct guest_set *set, pid_t thread, struct request_context *context);

/*
 * Learns from the module which guest pages a read or a write uses, and rescues the blocks that a
 * read is about to overwrite there. Call it before the request is served, with no lock held.
 */
void request_locate(struct request_context *context, ino_t inode, uint64_t offset, size_t length,
		    bool writing);

/* Returns the ID of the process that made the request, or 0 if it is not known. */
pid_t request_process(const struct request_context *context);

/* Whether the guest can be relied on to keep this whole block, so that the cache need not. */
bool request_will_keep(const struct request_context *context, const void *block);

/*
 * Notes a whole block that the guest has read or written. `number` is its index in the file.
 * `uncached` says that the cache has left the block to the guest.
 */
void request_note_block(struct request_context *context, uint64_t number,
			const struct content *content, const void *block, bool uncached);
/* Notes the old content of a block that the guest has overwritten. */
void request_note_replaced(struct request_context *context, const struct content *content);

/* These add a request's bytes and latency to the statistics. Call one just before the reply. */
void request_count_read(const struct request_context *context, const uint64_t bytes[SOURCE_COUNT]);
void request_count_write(const struct request_context *context, uint64_t bytes);

/*
 * Enters the request's blocks in the guest's page tracker, and rescues the blocks that are due.
 * Call it after the reply, with no lock held.
 */
void request_end(struct request_context *context);

/*
 * Looks for up to REQUEST_MAX_BLOCKS blocks in guests' RAM, and fills in those whose copy matches
 * the digest. It waits only briefly for a guest whose memory is busy. `context` is NULL
 * when the blocks are for a peer.
 */
void guests_fetch(struct guest_set *set, const struct request_context *context,
		  struct wanted_block *blocks, size_t count);

/*
 * Announces every block whose page is known to the cache's feed, and so to peers. It works in
 * steps, and stops when `proceed` returns false.
 */
void guest_set_publish(struct guest_set *set, bool (*proceed)(void *), void *context);

/* docs/design/exclusive-caching.md describes the states in which the cache cannot rely on a guest.
 */
enum guest_state {
	GUEST_NONE,	  /* not examined yet, or it has no memory that looks like a guest's RAM */
	GUEST_UNREADABLE, /* the mount cannot read its RAM */
	GUEST_NEW,	  /* its scans have given no verdict yet */
	GUEST_HOLDING,	  /* it caches what it reads, and rescues from it work */
	GUEST_OPAQUE,	  /* what it reads is not found in its RAM */
	GUEST_OUTRUNNING, /* it evicts faster than it can be scanned */
	GUEST_SEARCHING,  /* too few of its blocks are found yet, but they may be there */
	GUEST_ERRATIC,	  /* it evicts too many blocks before their rescue, or long after */
	GUEST_OVERSIZED,  /* its tracking entries are dropped for lack of room */
};

struct guest_figures {
	uint64_t ram_bytes, held_bytes, twice_bytes, merged_bytes; /* as of the last scan */
	uint64_t rescues_made, rescues_missed, scans;
	uint64_t searched_bytes; /* of RAM, inspected to find blocks whose page was not known */
	nanoseconds scan_cpu, rescue_cpu;
};

struct guest_info {
	pid_t pid;
	char name[256];
	enum guest_state state;
	bool lacks_module; /* it is unreadable, and guest_scan allows the module alone */
	const char *scanner;
	uint64_t tracked_pages, eviction_age_bytes;
	struct guest_figures figures;
};

/* Lists the processes that are or may be guests, sorted by ID. The caller frees the array. */
struct guest_info *guest_set_list(struct guest_set *set, size_t *count);

/* The I/O that a process has done through this worker. Times are in nanoseconds. */
enum traffic {
	TRAFFIC_READ_BYTES, /* the first of SOURCE_COUNT figures, one for each enum read_source */
	TRAFFIC_READS = TRAFFIC_READ_BYTES + SOURCE_COUNT,
	TRAFFIC_READ_TIME,
	TRAFFIC_WRITE_BYTES,
	TRAFFIC_WRITES,
	TRAFFIC_WRITE_TIME,
	TRAFFIC_FIGURES,
};

struct process_info {
	pid_t pid;
	owner_id owner;
	uint64_t traffic[TRAFFIC_FIGURES];
	char name[256];
};

/* Lists all live processes that have used the mount, sorted by ID. The caller frees the array. */
struct process_info *guest_set_list_processes(struct guest_set *set, size_t *count);
