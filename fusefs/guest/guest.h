/*
 * Who reads, and which blocks each guest holds where. docs/design/placement.md has the rules.
 *
 * All that is known here is a hint. Bytes leave this layer only after they were checked against
 * their digest. Every function may be called from any thread.
 */
#pragma once

#include "cache/cache.h"
#include "common/stats/counters.h"

/* The most blocks that one request hands over. */
#define REQUEST_MAX_BLOCKS 257

/* These two follow the settings' choices. */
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

/* A process that uses the mount. */
struct guest;

/* All of them. */
struct guest_set;

/* Borrows the cache until guest_set_close(), by which time every visit must have ended. */
int guest_set_open(struct cache *cache, struct guest_options options, struct guest_set **result);
void guest_set_close(struct guest_set *set);

void guest_set_configure(struct guest_set *set, struct guest_options options);

/* Names the mount whose reads and writes the module is to report. Call it before the first visit.
 */
void guest_set_name_mount(struct guest_set *set, dev_t device);

enum report_state {
	REPORTS_UNUSED, /* no guest is scanned through the module */
	REPORTS_ON,
	REPORTS_OLD_MODULE,
	REPORTS_NO_PROBE, /* the module cannot probe this kernel's FUSE */
};

/* Whether the module reports addresses, and how many transfers its full ring has dropped. */
enum report_state guest_set_report_state(struct guest_set *set, uint64_t *dropped);

/* Call after shrinking the cache, so that the tracking fits it. */
void guest_set_fit(struct guest_set *set);

/*
 * Runs the scans and rescues that guests are owed, at once and outside scan_cpu, and waits for
 * them. With `only_due` it leaves the scans that wait for a guest to pause. Returns -ETIMEDOUT if
 * a guest's memory does not answer, and -ECANCELED once `*stopping` is set.
 */
int guest_set_scan(struct guest_set *set, bool only_due, const atomic_bool *stopping);

struct handed_block {
	block_key key;
	uint32_t fingerprint;
	uint64_t page; /* its address in the guest, in pages, or 0 if that is not known */
};

/* One request, from before it is answered until after. */
struct request_context {
	struct guest_set *set;
	struct guest *guest; /* NULL if the process is not known */
	nanoseconds began;
	owner_id owner;
	bool tracked;
	bool keeps; /* it will hold what it is handed, and the cache has no room to spare */

	/* The pages that the module has reported for the blocks from `first_block`; 0 for none. */
	uint64_t first_block;
	size_t page_count;
	uint64_t pages[REQUEST_MAX_BLOCKS];

	size_t ticks, handed_count, replaced_count;
	struct handed_block handed[REQUEST_MAX_BLOCKS];
	block_key replaced[REQUEST_MAX_BLOCKS];
};

/* `thread` is the request's, or 0. */
void request_begin(struct guest_set *set, pid_t thread, struct request_context *request_context);

/*
 * Learns from the module which pages a read or a write uses, and saves the blocks that a read is
 * about to overwrite. Call it before the request is served, with no lock held.
 */
void request_locate(struct request_context *request_context, ino_t inode, uint64_t offset,
		    size_t length, bool writing);

/* The process ID, or 0. */
pid_t request_process(const struct request_context *request_context);

/* Whether the cache can leave this whole block to the guest. */
bool request_will_keep(const struct request_context *request_context, const void *block);

/* Notes a whole block that the guest has read or written, or that it has overwritten. */
void request_note_block(struct request_context *request_context, uint64_t number,
			const struct content *content, const void *block);
void request_note_replaced(struct request_context *request_context, const struct content *content);

/* Counts a request as it is about to be answered. */
void request_count_read(const struct request_context *request_context,
			const uint64_t bytes[SOURCE_COUNT]);
void request_count_write(const struct request_context *request_context, uint64_t bytes);

/* Records the visit, and rescues what is due. Call it after the reply, with no lock held. */
void request_end(struct request_context *request_context);

/*
 * Copies from guests' RAM what they have of `count` blocks, at most REQUEST_MAX_BLOCKS. Waits only
 * briefly for a guest whose memory is busy. `request_context` is NULL for a peer.
 */
void guests_fetch(struct guest_set *set, const struct request_context *request_context,
		  struct wanted_block *blocks, size_t count);

/* Notes every located block in the cache's feed, in steps. Stops when `proceed` says so. */
void guest_set_publish(struct guest_set *set, bool (*proceed)(void *), void *context);

enum guest_state {
	GUEST_NONE, /* not looked at, or it has no RAM of a guest's kind */
	GUEST_UNREADABLE,
	GUEST_NEW,
	GUEST_HOLDING,
	GUEST_OPAQUE,	  /* what it reads is not found in its RAM */
	GUEST_OUTRUNNING, /* it evicts faster than it can be scanned */
	GUEST_SEARCHING,  /* too few of its blocks are found yet, but they may be there */
	GUEST_ERRATIC,	  /* it evicts too many blocks before their rescue, or long after */
	GUEST_OVERSIZED,  /* its blocks are trimmed from the tracking before it evicts them */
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

/* The processes that are guests, or may be; by process ID. The caller frees the array. */
struct guest_info *guest_set_list(struct guest_set *set, size_t *count);

/* What a process has asked of this worker. Times are in nanoseconds. */
enum traffic {
	TRAFFIC_READ_BYTES, /* plus an enum read_source */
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

/* The same for all processes that have used the mount, guests or not. */
struct process_info *guest_set_list_processes(struct guest_set *set, size_t *count);
