/*
 * The structures and functions that the files of guest/ share.
 *
 * A block is "handed" to a guest when the guest reads or writes all of it. Each such block advances
 * the guest's clock by one tick, and a block's age is the number of ticks since it was last handed.
 * A block is "located" once its page in the guest's RAM is known, and "pending" until then.
 */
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

/* The fewest ticks between two scans that a guest's own traffic calls for. */
#define MIN_TICKS 512

/* A growing array of pages, whose memory is charged to the cache. All zeros is an empty one. */
struct page_list {
	page_no *pages;
	uint32_t count, capacity;
};

/*
 * A view is the open way into one guest's memory. It is closed when the guest exits, a scan fails
 * or guest_scan changes. A thread that uses it without the guest's lock holds a reference, and
 * compares it with guest->view after taking the lock again, to learn whether it has been closed
 * meanwhile.
 */
struct view {
	atomic_uint references;
	enum scanner_kind kind;
	struct scanner *scanner;
	struct reports *reports; /* NULL unless the module reports this guest's addresses */

	/*
	 * Under the guest's lock. Only the scan thread changes `ram`, so it may read it unlocked.
	 */
	struct ram ram;
	struct survival survival;
	struct page_list vacated; /* pages that lost a block, and were not seen to get another */

	/* Only the scan thread uses these. They let the next scan go on where this one stopped. */
	uint64_t next_check, next_sample, next_swept;
	struct {
		uint64_t pages, found;
		double expected;
	} sampled; /* since the samples last showed whether the unfound blocks are there */
};

/*
 * What has been learned about how a guest caches and evicts. It is under the guest's lock, and is
 * reset when the view is closed. model.c draws the conclusions.
 */
struct eviction_model {
	ticks now;	    /* the guest's clock */
	ticks age;	    /* the eviction age; 0 until evictions have been seen */
	ticks proven_age;   /* the age of the oldest block that the last scan found again */
	ticks learned_tick; /* when view->survival was last reset */
	double margin;	    /* how many ticks before the eviction age to rescue */
	uint32_t rereads;   /* located blocks that it has read again since learned_tick */

	/* Counts of blocks that only grow, and wrap. */
	uint32_t entered;	   /* all that were entered in the page tracker */
	uint32_t unplaced;	   /* those of them whose page had to be searched for */
	uint32_t unplaced_scanned; /* `unplaced` when the last finished scan began */
	uint32_t entered_scanned;  /* `entered` at that same moment */

	uint32_t pending;	   /* how many entries are still to be found; see is_pending() */
	uint32_t pending_before;   /* those of them from before the latest scan began */
	uint32_t asked;		   /* requests by others for pending blocks, since the last scan */
	uint32_t sought, unfound;  /* new blocks, since the search was last judged */
	bool found_absent;	   /* a search has since shown that some are not in its RAM */
	enum guest_state verdict;  /* the result of judging the search; at first GUEST_NONE */
	unsigned int barren_scans; /* verdicts in a row that found almost nothing */

	/* Blocks that have left the guest, or its tracker, since the rescues were last judged. */
	uint32_t in_time, mistimed, trimmed;
	bool starved;		     /* a scan was held back by scan_cpu meanwhile */
	unsigned int failed_periods; /* since the last run of good periods */
	unsigned int good_periods;
	enum guest_state failure; /* why the rescues fail, or GUEST_NONE */

	/* These describe the evictions that the module's reports reveal; see eviction.c. */
	double wiped;		  /* the recent share whose page no longer had its block */
	uint32_t unprobed;	  /* counts those not rescued, to probe one now and then */
	uint32_t reported_losses; /* since learned_tick */
	bool rescued_at_eviction; /* nearly all are caught, so none is rescued by its age */

	uint8_t pass;	    /* the number of the latest sweep of RAM to begin */
	ticks scan_began;   /* the tick at which the latest scan began */
	ticks scanned_tick; /* the tick at which the last finished scan began */
	nanoseconds scan_cost;
	nanoseconds active_since, active_at; /* the first and last I/O that no scan has followed */
	nanoseconds rested_at; /* when it will have earned a scan that is not urgent */
	nanoseconds busy_at;   /* when a scan last followed more than a trickle of I/O */
};

struct guest {
	/* Constant. */
	struct guest_set *set;
	pid_t pid;
	owner_id owner;

	atomic_uint references;
	_Atomic nanoseconds ignored_until, shared_until;
	_Atomic uint64_t traffic[TRAFFIC_FIGURES];
	_Atomic uint64_t requests_begun, requests_ended; /* only tracked requests count */
	atomic_bool holds; /* it is holding, and the scans are keeping up */

	/* Only the thread that has set `discovering` changes these two. */
	struct ram ram;
	int process; /* /proc/PID, or -1; constant while there is a view */

	/* The lock guards what follows. It is never held while touching the guest's memory. */
	pthread_mutex_t lock;
	pthread_cond_t scan_wanted, copy_wanted;
	struct wait_queue copy_done, discovered;
	enum guest_state state;
	unsigned int awaiting_view; /* requests that wait for `discovering` to end */
	bool retired, discovering, scanning, copying, rescuing;
	bool waiting;		   /* the scan thread is waiting for a scan to become due */
	bool yielding;		   /* it is waiting for CPU time that urgent scans leave over */
	bool throttled, cut_short; /* the present scan has waited for scan_cpu, or given way */
	/* How many guest_set_scan() calls are waiting, and how many of them lack `only_due`. */
	unsigned int hurried, hurried_all;
	bool stalled; /* a copy is overdue */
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

/* A slot of the direct-mapped cache from thread IDs to processes, which saves reading /proc. */
struct known_thread {
	_Alignas(64) pthread_mutex_t lock;
	pid_t thread;
	struct guest *guest;
	nanoseconds until;
};

struct guest_set {
	struct holders holders;
	struct known_thread known[KNOWN_THREADS];

	/* Constant. */
	struct cache *cache;
	/* An epoll of the processes' pidfds, and an eventfd that ends its thread. */
	int exits, stop;

	struct thread_group threads;
	_Atomic enum policy policy;
	_Atomic enum guest_scan scan;
	_Atomic double scan_cpu;
	_Atomic nanoseconds scans_paid_until; /* the scans' token bucket; see schedule.c */

	pthread_rwlock_t lock;			/* guards `guests` and `numbered` */
	struct table guests;			/* by process ID */
	struct guest *numbered[MAX_HOLDER + 1]; /* those that have been found to be guests */

	struct reports reports;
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

/* Hold the guest's lock for age_of(), unscanned(), is_trusted() and is_rescued_from(). */
static inline ticks age_of(const struct guest *guest, const struct entry *entry)
{
	return guest->model.now - entry->handed_at;
}

/* The ticks since the last finished scan began. */
static inline ticks unscanned(const struct guest *guest)
{
	return guest->model.now - guest->model.scanned_tick;
}

/* Whether the cache should evict first the blocks that this guest holds. */
static inline bool is_trusted(const struct guest *guest)
{
	return guest->set->policy == POLICY_RESCUE &&
	       (guest->state == GUEST_NEW || guest->state == GUEST_HOLDING);
}

/*
 * Whether to rescue this guest's blocks. Rescues go on even while they are failing, because nothing
 * else could show that they have begun to work again.
 */
static inline bool is_rescued_from(const struct guest *guest)
{
	return guest->set->policy == POLICY_RESCUE && guest->state != GUEST_OPAQUE;
}

/* registry.c */

/* Returns a reference to each process, in an array that the caller frees. Hold no lock. */
struct guest **guest_set_get_all(struct guest_set *set, size_t *count);

/* Returns a reference to the thread's process, or NULL if that cannot be found or watched. */
struct guest *guest_of_thread(struct guest_set *set, pid_t thread);
struct guest *guest_get(struct guest *guest);
void guest_put(struct guest **pointer);

/*
 * Gives a guest a number, which lets other requests find blocks in its RAM. Does nothing if all
 * numbers are taken. Hold no lock.
 */
void guest_give_number(struct guest *guest);

/* Lists the guests that may be tracking any of these keys, and returns how many. Hold set->lock. */
size_t guests_with_keys(struct guest_set *set, const block_key *keys, size_t count,
			struct guest *found[MAX_HOLDER]);

/*
 * Starts a thread for the guest, unless `*running` says that there is one. The thread gets a
 * reference to the guest, and must clear `*running` before it ends. Hold the guest's lock.
 */
void guest_start_thread(struct guest *guest, bool *running, const char *name, void (*run)(void *));

/* view.c */

/*
 * Opens a view if the process is a guest and has none yet, and returns whether it has one now. Call
 * it after a reply, with no lock held.
 */
bool view_discover(struct guest *guest);

/*
 * Closes the view and forgets what was learned through it. If `only` is not NULL, this happens only
 * if that is still the guest's view. Hold no guest's lock.
 */
void view_forget(struct guest *guest, const struct view *only);

/* Returns a reference to the guest's view, or NULL if it has none. Hold the guest's lock. */
struct view *view_get(const struct guest *guest);
void view_put(struct view **pointer);

/*
 * Copies up to COPY_MAX_PAGES pages to `blocks` and hashes the copies. A page that cannot be copied
 * gives CONTENT_UNKNOWN. It blocks for as long as the guest's memory is locked.
 */
void view_copy(const struct view *view, const uint64_t *addresses, size_t count, uint8_t *blocks,
	       struct content *contents);

/* copier.c */

/* The longest that a request waits for a guest's memory. */
#define COPY_TIMEOUT (100 * MILLISECOND)

/* A job for a guest's copier thread. */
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
 * Has the copier thread copy the pages, and waits up to COPY_TIMEOUT. `copy` comes from
 * must_alloc(), with `count` and `addresses` set. On success the caller frees it with copy_free();
 * on failure the caller no longer owns it. Hold no lock.
 */
bool copy_make(struct guest *guest, struct copy *copy);
void copy_free(struct copy *copy);

/* tracking.c */

/*
 * Records that a block is no longer in its page. With `may_remove` its entry may be removed at
 * once, which changes the ID of another. Hold the guest's lock.
 */
void tracking_lose(struct guest *guest, entry_id id, bool may_remove);

/*
 * Records that another block has taken this one's page, and removes its entry so that it is not
 * looked for again. Hold the guest's lock.
 */
void tracking_evict(struct guest *guest, entry_id id);

/* Call this before an entry may stop being pending, to keep the counts. Hold the guest's lock. */
void tracking_end_pending(struct guest *guest, const struct entry *entry);

/* Tells the next scan to look for a new block in this page. Hold the guest's lock. */
void tracking_vacate(struct guest *guest, page_no page);
void page_list_clear(struct page_list *list, struct cache *cache);

/* Records that a copy of `page` did not have the block with this key. Hold the guest's lock. */
void tracking_refute(struct guest *guest, block_key key, page_no page);

/*
 * Frees memory by dropping the oldest entries of the guest that has the most. Returns false if no
 * guest has any. Hold no lock.
 */
bool tracking_trim(struct guest_set *set);

/* schedule.c */

/*
 * Starts or wakes the scan thread if a scan is owed. Call it after the guest's I/O, or after
 * another has asked for a pending block. Hold the guest's lock.
 */
void schedule_scan(struct guest *guest);

/* How many ticks may pass between two scans. Hold the guest's lock. */
ticks scan_step(const struct guest *guest);

/* Accounts for the processor time of a scan thread. */
struct scan_meter {
	nanoseconds rested_since; /* when the previous scan ended */
	nanoseconds paid, total;  /* its time that is accounted for, and this scan's part of that */
	ticks handed;		  /* the guest's ticks since the previous scan */
	bool urgent;		  /* the scan was called for by traffic, and not by a pause */
};

/*
 * Charges the processor time used so far to scan_cpu, and waits until that allows more. `optional`
 * work gets only what urgent scans leave over. Returns -ECANCELED if the view has been closed, and
 * -EAGAIN if optional work should give way to this guest's next scan. Hold no lock.
 */
int scan_pace(struct guest *guest, const struct view *view, struct scan_meter *meter,
	      bool optional);

/* Whether a search should end here, because the guest's traffic calls for its next scan. */
bool scan_give_way(struct guest *guest);

/* scan.c */

/* Runs one scan on the guest's scan thread, and closes the view if it fails. Hold no lock. */
void scan_guest(struct guest *guest, struct view *view, struct scan_meter *meter);

/* model.c. Hold the guest's lock for each. */

/* Counts a block that has left its page, or was read again, as rescued in time or not. */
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

/* Whether a block has reached the rescue age and nobody is rescuing. Hold the guest's lock. */
bool rescue_is_due(struct guest *guest);
/* Rescues all blocks that are due, unless another thread is doing so. Hold no lock. */
void rescue_blocks(struct guest *guest);

/* The same for the scan thread, which leaves the rest to requests once its next scan is due. */
void rescue_between_scans(struct guest *guest);

/*
 * Removes from the batch the blocks that need no copy, because another guest still holds them or
 * the cache has them. Returns how many the cache has. Hold no lock.
 */
size_t rescue_select(const struct guest *guest, struct rescue_batch *batch);

/* Offers a rescued block to the cache. `content` must be computed from `bytes`. Hold no lock. */
void rescue_offer(const struct guest *guest, const struct content *content, const void *bytes);
