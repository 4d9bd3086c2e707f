/* What the files of guest/ share. */
#pragma once

#include <sys/queue.h>

#include "common/base/buffer.h"
#include "common/base/table.h"
#include "common/base/thread_group.h"
#include "engine/task.h"
#include "guest/guest.h"
#include "guest/process.h"
#include "guest/reports.h"
#include "guest/scanner.h"
#include "guest/survival.h"
#include "guest/tracker.h"

/* The most pages that are copied out of a guest at a time. */
#define COPY_MAX_PAGES 64

/* Between two scans of a guest that is busy. */
#define MIN_TICKS 512

/* An array that is charged to the cache. All zeros is an empty one. */
struct page_list {
	page_no *pages;
	uint32_t count, capacity;
};

/* The way into one guest's memory. It lasts until the guest exits, or the settings change. */
struct view {
	atomic_uint references;
	enum scanner_kind kind;
	struct scanner *scanner;
	struct reports *reports; /* NULL unless the module reports this guest's addresses */

	/* Under the guest's lock. Only the scan thread changes `ram`, and reads it without. */
	struct ram ram;
	struct survival survival;
	struct page_list vacated; /* pages that lost a block, and were not seen to get another */

	/* The scan thread's: where its samples and its sweep go on. */
	uint64_t next_check, next_sample, next_swept;
	struct {
		uint64_t pages, found;
		double expected;
	} sampled; /* since the samples last showed whether the unfound blocks are there */
};

/* What has been learned through a view. */
struct eviction_model {
	ticks now;
	ticks age;	    /* at which it starts to evict; 0 until it has been seen to */
	ticks proven_age;   /* of the oldest block that the last scan found again */
	ticks learned_tick; /* since which view->survival has counted */
	double margin;	    /* how much earlier a rescue must come */
	uint32_t rereads;   /* of blocks that it had, since learned_tick */

	/* Counts of blocks that only grow, and wrap. */
	uint32_t entered;	   /* all that were entered in the ledger */
	uint32_t unplaced;	   /* those of them whose page had to be searched for */
	uint32_t unplaced_scanned; /* the same, when the latest scan to end began */
	uint32_t entered_scanned;

	uint32_t pending;	  /* how many entries are still to be found; see is_pending() */
	uint32_t pending_before;  /* those of them from before the latest scan began */
	uint32_t asked;		  /* how many of those others have wanted since the last scan */
	uint32_t sought, unfound; /* new blocks, since the search was last judged */
	bool found_absent;	  /* a search has since shown that some are not in its RAM */
	enum guest_state verdict; /* what the search came to, or GUEST_NONE before the first */
	unsigned int barren_scans;

	/* Blocks that it has let go of since the rescues were last judged. */
	uint32_t in_time, mistimed, trimmed;
	bool starved;		     /* a scan was held back by scan_cpu meanwhile */
	unsigned int failed_periods; /* since the last good ones in a row */
	unsigned int good_periods;
	enum guest_state failure; /* what they came to, or GUEST_NONE */

	/* Of the evictions that the module's reports show. */
	double wiped;		  /* the recent share whose page no longer had its block */
	uint32_t unprobed;	  /* since one was last copied in spite of that */
	uint32_t reported_losses; /* since learned_tick */
	bool rescued_at_eviction; /* nearly all are, so none need be rescued by its age */

	uint8_t pass;	    /* the latest sweep of RAM to begin */
	ticks scan_began;   /* the tick at which the latest scan to begin did */
	ticks scanned_tick; /* at which the latest scan to end began */
	nanoseconds scan_cost;
	nanoseconds active_since, active_at; /* the first and last I/O that no scan has followed */
	nanoseconds rested_at; /* when it will have earned a scan that is not urgent */
};

struct guest {
	/* Constant. */
	struct guest_set *set;
	pid_t pid;
	owner_id owner;

	atomic_uint references;
	_Atomic nanoseconds ignored_until, shared_until;
	_Atomic uint64_t traffic[TRAFFIC_FIGURES];
	_Atomic uint64_t requests_begun, requests_ended; /* of those that are tracked */
	atomic_bool holds; /* it is holding, and the scans are keeping up */

	/* These two belong to whoever is `discovering`. */
	struct ram ram;
	int process; /* /proc/PID, or -1; constant while there is a view */

	pthread_mutex_t lock; /* the rest; never held while touching the guest's memory */
	pthread_cond_t scan_wanted, copy_wanted;
	struct wait_queue copy_done, discovered;
	enum guest_state state;
	bool retired, discovering, scanning, copying, rescuing;
	bool waiting;		   /* the scan thread is, for a scan to become due */
	bool yielding;		   /* it is, for what urgent scans leave of scan_cpu */
	bool throttled, cut_short; /* the present scan has waited for scan_cpu, or given way */
	unsigned int hurried, hurried_all; /* callers of guest_set_scan(); those not `only_due` */
	bool stalled;			   /* a copy is overdue */
	char *name;
	struct view *view;
	struct page_tracker tracker; /* its cursor is the oldest entry that may need a rescue */
	struct eviction_model model;
	struct guest_figures figures;
	TAILQ_HEAD(, copy) copies;

	/* Under set->lock. */
	struct table_link link;
	int exit_fd;
	unsigned int number; /* in set->numbered, or 0 */
};

#define KNOWN_THREADS 256

struct known_thread {
	_Alignas(64) pthread_mutex_t lock;
	pid_t thread;
	struct guest *guest;
	nanoseconds until;
};

struct guest_set {
	/* Constant. */
	struct cache *cache;
	int exits, stop; /* an epoll descriptor, and an event in it */

	struct thread_group threads;
	_Atomic enum policy policy;
	_Atomic enum guest_scan scan;
	_Atomic double scan_cpu;
	_Atomic nanoseconds scans_paid_until;

	pthread_rwlock_t lock;
	struct table guests;			/* by process ID */
	struct guest *numbered[MAX_HOLDER + 1]; /* those that have been found to be guests */

	struct holders holders;
	struct reports reports;

	struct known_thread known[KNOWN_THREADS];
};

/* Hold set->lock. */
#define FOR_EACH_GUEST(each, set) \
	for (struct guest * (each) = NULL; ((each) = guest_after(set, each));)

static inline struct guest *guest_after(const struct guest_set *set, const struct guest *guest)
{
	struct table_link *link = table_next(&set->guests, guest ? &guest->link : NULL);

	return link ? container_of(link, struct guest, link) : NULL;
}

static inline bool content_has_key(const struct content *content, block_key key)
{
	return content->kind == CONTENT_DATA && digest_key(&content->digest) == key;
}

/* Whether a block is expected to be in the guest's RAM, in a page that is not known yet. */
static inline bool is_pending(const struct entry *entry)
{
	return !entry->page && !entry->missed_scans;
}

/* Hold the guest's lock, for these three. */
static inline ticks age_of(const struct guest *guest, const struct entry *entry)
{
	return guest->model.now - entry->handed_at;
}

static inline ticks unscanned(const struct guest *guest)
{
	return guest->model.now - guest->model.scanned_tick;
}

/* Whether the cache is run around what this guest holds. */
static inline bool is_trusted(const struct guest *guest)
{
	return guest->set->policy == POLICY_RESCUE &&
	       (guest->state == GUEST_NEW || guest->state == GUEST_HOLDING);
}

/* Rescues go on for a guest that they fail for, since only they can show that they work again. */
static inline bool is_rescued_from(const struct guest *guest)
{
	return guest->set->policy == POLICY_RESCUE && guest->state != GUEST_OPAQUE;
}

/* registry.c */

/* Returns a reference to each process, in an array that the caller frees. Hold no lock. */
struct guest **guest_set_get_all(struct guest_set *set, size_t *count);

/* Returns a reference, or NULL. */
struct guest *guest_of_thread(struct guest_set *set, pid_t thread);
struct guest *guest_get(struct guest *guest);
void guest_put(struct guest **pointer);

/* Makes a guest one that others can find blocks in, unless there are too many. Hold no lock. */
void guest_give_number(struct guest *guest);

/* Lists the guests whose ledgers may have any of these keys, and counts them. Hold set->lock. */
size_t guests_with_keys(struct guest_set *set, const block_key *keys, size_t count,
			struct guest *found[MAX_HOLDER]);

/* Starts a thread that owns a reference, unless *running, which the thread clears. Hold the lock.
 */
void guest_start_thread(struct guest *guest, bool *running, const char *name, void (*run)(void *));

/* view.c */

/* Opens a view if the process is a guest. Call it after a reply, with no lock held. */
bool view_discover(struct guest *guest);

/* Closes the view, if it is `only` or that is NULL, and forgets what was learned through it. */
void view_forget(struct guest *guest, const struct view *only);

/* Hold the guest's lock to get it. May be NULL. */
struct view *view_get(const struct guest *guest);
void view_put(struct view **pointer);

/* Copies pages to `blocks` and hashes them. One that is not there is CONTENT_UNKNOWN. */
void view_copy(const struct view *view, const uint64_t *addresses, size_t count, uint8_t *blocks,
	       struct content *contents);

/* copier.c */

/* The longest that a request waits for a guest's memory. */
#define COPY_TIMEOUT (100 * MILLISECOND)

struct copy {
	size_t count;
	uint64_t addresses[COPY_MAX_PAGES];

	/* The results. */
	bool copied[COPY_MAX_PAGES];
	struct buffer buffer;
	nanoseconds cpu;

	TAILQ_ENTRY(copy) link;
	bool done, abandoned; /* under the guest's lock; the copier frees an abandoned one */
};

/*
 * Takes a copy from must_alloc() that has its addresses. Returns false if it was not made, and the
 * copy is then no longer the caller's. Hold no lock.
 */
bool copy_make(struct guest *guest, struct copy *copy);
void copy_free(struct copy *copy);

/* tracking.c */

/*
 * A block is no longer in its page. With `may_remove` its entry may go at once, which moves
 * another. Hold the guest's lock.
 */
void tracking_lose(struct guest *guest, entry_id id, bool may_remove);

/* The same when another block has its page, so that it is not looked for again. */
void tracking_evict(struct guest *guest, entry_id id);

/* Counts off an entry that is about to stop being pending. Hold the guest's lock. */
void tracking_end_pending(struct guest *guest, const struct entry *entry);

/* Has the next scan look for a new block in this page. Hold the guest's lock. */
void tracking_vacate(struct guest *guest, page_no page);
void page_list_clear(struct page_list *list, struct cache *cache);

/* A copy of `page` did not have this key. Hold the guest's lock. */
void tracking_refute(struct guest *guest, block_key key, page_no page);

/* Forgets the oldest blocks of the guest that tracks the most. Hold no lock. */
bool tracking_trim(struct guest_set *set);

/* schedule.c */

/* After I/O, or a question from another guest. Hold the guest's lock. */
void schedule_scan(struct guest *guest);

/* How many ticks may pass between two scans. Hold the guest's lock. */
ticks scan_step(const struct guest *guest);

struct scan_meter {
	nanoseconds paid, total; /* of the thread's processor time */
	ticks handed;		 /* since the scan before */
	bool urgent;		 /* the scan was called for by traffic, and not by a pause */
};

/*
 * Pays for the time used, and waits until scan_cpu allows more. Optional work gets only what
 * urgent scans leave over. Returns -ECANCELED if the view has been closed, and -EAGAIN if optional
 * work should give way to this guest's next scan.
 */
int scan_pace(struct guest *guest, const struct view *view, struct scan_meter *meter,
	      bool optional);

/* Whether a search should end here, because the guest's traffic calls for its next scan. */
bool scan_give_way(struct guest *guest);

/* scan.c */

void scan_guest(struct guest *guest, struct view *view, struct scan_meter *meter);

/* model.c. Hold the guest's lock for each. */

/* A block has left its page, or has been read again, without or after its rescue. */
void model_note_departure(struct guest *guest, const struct entry *entry);

/* Draws conclusions at the end of a scan, which had `unplaced` new blocks to look for. */
void model_update(struct guest *guest, uint32_t unplaced);

/* Stops leaving blocks to a guest whose scan is long overdue. */
void model_check_overdue(struct guest *guest);

/* rescue.c */

/* Blocks to rescue, and where they are. */
struct rescue_batch {
	size_t count;
	block_key keys[COPY_MAX_PAGES];
	uint64_t addresses[COPY_MAX_PAGES];
};

/* Hold the guest's lock for the first, and no lock for the others. */
bool rescue_is_due(struct guest *guest);
void rescue_blocks(struct guest *guest);

/* Leaves the blocks that need a copy. Returns how many of the others the cache has already. */
size_t rescue_select(const struct guest *guest, struct rescue_batch *batch);

void rescue_offer(const struct guest *guest, const struct content *content, const void *bytes);
