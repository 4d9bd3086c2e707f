/* The structures and functions that the files of image/ share, and nobody else uses. */
#pragma once

#include <sys/stat.h>

#include "common/base/table.h"
#include "common/base/thread_group.h"
#include "image/image.h"
#include "image/range_lock.h"
#include "image/read_budget.h"
#include "image/streams.h"

/* Errors of failed flushes that are still to be reported to callers of fsync. See flush.c. */
struct flush_errors {
	/* No caller has had this error yet, so the next fsync through any open returns it. */
	int unreported;
	/* The error and time of the mount's own last failed flush. Each older open gets it once. */
	int latest;
	nanoseconds latest_at;
};

/* The backlog hashes this many blocks in a row before it lets new requests run. */
#define LEARNING_STEP 16

/* The committer's background jobs. An image runs at most one of each kind at a time. */
enum job_kind {
	JOB_CHECK,
	JOB_RENEW,
	JOB_COMMIT,
	JOB_KINDS,
};

struct image {
	/* Constant. */
	struct image_set *set;
	struct image_key key;
	unsigned int number;
	/* A separate open, so that our fsync does not consume an error meant for a guest. */
	int fd;
	int attributes_fd;    /* see backing_open_for_attributes() */
	bool local_clock;     /* this host's clock makes the file's timestamps */
	bool reserves_blocks; /* see struct backing_traits */
	struct map *map;

	struct range_lock ranges;
	struct io_queue io;
	struct read_budget read_budget;
	pthread_mutex_t committing;

	/*
	 * Guards the fields below; see coherence.c. It is held across a stat, so a cache hit takes
	 * it only to revalidate.
	 */
	struct task_mutex file_version_lock;
	struct file_version file_version;
	/* When the version was taken, and when another writer's last write must have landed. */
	nanoseconds file_version_seen_at, quiet_at;
	nanoseconds written_at, written_at_wall; /* when our last change ended, by two clocks */
	unsigned int writers; /* our changes in progress, which move the file version */
	/* The map has been given the first file version; see map_adopt(). */
	bool adopted;
	/* See immutable.c. */
	bool identity_is_known;
	uint64_t identity;
	nanoseconds forgives_at; /* an earlier change is not taken for a touch */
	/* That of the file whose promise was broken, or 0. It is kept after the last close. */
	_Atomic uint64_t broken_identity;
	/* These are written under file_version_lock, and may be read without it. */
	atomic_bool immutable;
	atomic_bool in_burst; /* our changes have moved the file version since it was read */
	/* Any further change by another writer will move the file version, so we may learn. */
	atomic_bool version_is_stable;
	_Atomic uint64_t size;
	_Atomic nanoseconds checked_at;
	_Atomic nanoseconds changing_until; /* see image_changing_until() */
	_Atomic nanoseconds burst_ends_at;  /* 0 outside a burst, and during a change */

	/* See flush.c. */
	pthread_mutex_t flushing;	  /* held while `fd` is used to flush or to write back */
	struct flush_errors flush_errors; /* under set->lock */
	/* Counts of the changes that succeeded: all of them, and those that a flush has covered. */
	_Atomic uint64_t writes, flushed_writes;

	_Atomic uint64_t read_bytes[SOURCE_COUNT], write_bytes;
	_Atomic nanoseconds guest_wrote_at;
	atomic_bool in_use;	 /* open, and not merely being opened */
	atomic_uint write_opens; /* raised under file_version_lock */
	atomic_bool deleted;
	atomic_bool changed;	       /* by us, since the last image_hand_over() */
	atomic_bool guest_has_flushed; /* since the last commit */
	/* Requests to the committer. */
	atomic_bool wants_check;
	atomic_bool wants_intents_cleared; /* commit and clear the write intents soon */

	/*
	 * The image policy. It is written under set->lock, except for `bypass`, which follows
	 * wants_bypass under file_version_lock.
	 */
	atomic_uint weight;
	atomic_bool wants_bypass, bypass, wants_immutable;
	_Atomic uint64_t limit;

	struct streams streams;
	_Atomic uint32_t verified_peer; /* the last peer whose digest matched storage */

	/* Under set->remote_digests.lock. */
	unsigned int fruitless_queries;
	nanoseconds ask_peers_at;
	_Atomic nanoseconds prove_at; /* may be used without that lock */

	/* Under set->lock. */
	struct table_link link;
	unsigned int opens;
	unsigned int jobs;		/* background users, which keep it in the table */
	atomic_bool running[JOB_KINDS]; /* may be read without the lock */
	char *path;
};

/* What is kept of an image that has been closed: its counters and flush errors. See history.c. */
struct past_image {
	struct table_link link;
	TAILQ_ENTRY(past_image) age;
	struct image_info info;
	unsigned int number;
	struct flush_errors flush_errors;
	uint64_t broken_identity;
};

/* A proof that has been displaced only has to be given again. */
#define MAX_PROOFS 4096

/* The digests that were taken from peers, for all images. See remote_digests.c. */
struct remote_digests {
	atomic_bool trusted, shared;
	uint64_t seed, proof_seed;	     /* constant */
	_Atomic uint64_t proofs[MAX_PROOFS]; /* see same_file.c */

	pthread_mutex_t lock;
	struct table entries;
	TAILQ_HEAD(, remote_entry) by_age;
	/*
	 * Advances when all entries are dropped, so that answers still in flight are dropped too.
	 */
	uint64_t generation;
};

struct image_set {
	/* Constant. */
	int root;
	dev_t root_device;
	struct store *store;
	struct cache *cache;
	struct tier *tier;
	struct peers *peers;
	bool stray_writes;

	struct remote_digests remote_digests;
	atomic_bool stopping, poked;
	pthread_mutex_t sweeping;
	struct thread_group background;

	pthread_mutex_t lock;
	pthread_cond_t wake;
	struct table images, past; /* by inode */
	TAILQ_HEAD(, past_image) past_by_age;
	struct text_list rules;
	unsigned int next_number, idle_images;
	unsigned int commits; /* running now */
	bool cleaning;
	nanoseconds sweep_at; /* constant while cleaning */
	struct {
		bool on, started, busy;
		_Atomic uint64_t rate; /* may be read without the lock */
		nanoseconds resumes_at;
	} indexing;
};

/* ASSERT_LOCKED() for file_version_lock, which is a task mutex. */
#define ASSERT_VERSION_LOCKED(image) DEBUG_ASSERT((image)->file_version_lock.locked)

static inline bool key_equal(struct image_key left, struct image_key right)
{
	return left.filesystem == right.filesystem && left.inode == right.inode;
}

static inline struct image_key key_of(const struct image_set *set, const struct stat *status)
{
	return (struct image_key){ status->st_dev == set->root_device ? 0 : status->st_dev,
				   status->st_ino };
}

static inline struct cache_user cache_user_of(const struct image *image, owner_id owner)
{
	return (struct cache_user){ .owner = owner, .image = image->number, .limit = image->limit };
}

/*
 * Tells the page tracker of a block that a guest has read or written. A block of an image with a
 * limit is not tracked, because its rescue would not know which image's limit applies.
 */
static inline void track_block(const struct image *image, struct request_context *request_context,
			       block_no number, const struct content *content, const void *block,
			       bool uncached)
{
	const struct content untracked = { .kind = CONTENT_UNKNOWN };

	request_note_block(request_context, number, image->limit ? &untracked : content, block,
			   uncached);
}

/* Whether the guest will keep this block in its own RAM, so that the cache need not. */
static inline bool is_left_to_guest(const struct image *image,
				    const struct request_context *request_context,
				    const void *block)
{
	return !image->limit && request_will_keep(request_context, block);
}

/* registry.c */

/* Returns the image, or NULL if it is not in the table. Hold set->lock. */
struct image *registry_find(struct image_set *set, struct image_key key);

/* Ends a background use, which began with jobs++ under set->lock. May free the image. */
void registry_end_job(struct image *image);

/*
 * Like image_open(), but only for a regular file that is open, was open recently, or is indexed.
 * Returns NULL for any other file, for a negative `fd`, and on error.
 */
struct image *image_open_known(struct image_set *set, int fd);

/* Calls `run` for every image, with no lock held, and returns the last error. */
int registry_each(struct image_set *set, int (*run)(struct image *image));

/*
 * Reads the image's current path, which a rename may have changed, and applies its policy.
 * `other_fd` is a descriptor of the file that has just been opened by name, or negative.
 */
void image_refresh_path(struct image *image, int other_fd);

/* policy.c */

/* Sets what the rules want for the image's path. Hold set->lock. */
void image_choose_policy(struct image *image);
/* Starts or ends the bypass, and evicts what exceeds the limit. Hold no lock. */
void image_enforce_policy(struct image *image);

/* history.c. Hold set->lock, except for history_inherit() and history_clear(). */

/* Saves an image's counters and flush errors in the supervisor's fd store. */
void history_note(struct image *image);
/* Loads what the previous worker saved there. Call it before the set is shared. */
void history_inherit(struct image_set *set);

/* Moves an image that is about to be freed into the history, unless its file is deleted. */
void history_save(struct image *image);
/* Gives a new struct image its number, and takes back its history if it has one. */
void history_restore(struct image *image);
bool history_has(struct image_set *set, struct image_key key);
void history_forget(struct image_set *set, struct image_key key);
/* Frees the history, but leaves it in the fd store. Call it once the set's threads have ended. */
void history_clear(struct image_set *set);

/* coherence.c */

/*
 * How long nothing is learned after another writer's change to an open image. A write moves the
 * file version when it starts, so its data may still be landing after we have seen the version.
 */
#define QUIET_TIME SECOND

/* Revalidates if that is due, or if `end` lies past the known size. */
int coherence_check(struct image *image, uint64_t end);

/*
 * Whether the digests of bytes that are read from now on may be kept. Take the map's ID first, so
 * that an invalidation in between is seen either here or by map_learn().
 */
bool coherence_may_learn(struct image *image);

/*
 * Gives the file version, and returns whether it identifies the file's bytes: nobody is writing,
 * and any change from now on will move it.
 */
bool coherence_is_at_rest(struct image *image, struct file_version *file_version);

/* Waits until coherence_may_learn() is true. It gives up at once if that would exceed `timeout`. */
void coherence_await(struct image *image, nanoseconds timeout);

/* Starts or ends the bypass, as the rules want it. */
void coherence_follow_bypass(struct image *image);

/* Call this when bytes from storage do not match a digest that was looked up under `id`. */
void coherence_report_stale(struct image *image, map_id id);

/*
 * Call this with the result of I/O. If the error can mean a lost lock, another host may be writing,
 * so the digests are invalidated.
 */
void coherence_note_error(struct image *image, const struct backing *backing, int error);

/* Revalidates, and freezes the map at that file version. Returns what map_freeze() does. */
bool coherence_freeze(struct image *image, bool clear_intents);

/* Revalidates if that has been asked for, or a guest's writes have paused for long enough. */
void coherence_catch_up(struct image *image);

/* One change that the mount makes to the file: a write, a copy, a truncation or the like. */
struct change {
	struct image *image;
	const struct backing *backing; /* NULL if it leaves the bytes alone */
	struct map_change forgotten;
	map_id id; /* the ID to learn its result under, or 0 if nothing may be learned */
	nanoseconds began;
	bool sets_size; /* it has truncated the file */
};

/* The part of change_begin() and change_end() that deals with the file version. */
int coherence_begin_change(const struct change *change);
void coherence_end_change(const struct change *change, int error, uint64_t end);

/*
 * Durably gives the file a ctime after `not_before`, so that no record in the index matches it.
 * This is the last resort for when the index cannot be written. It may sleep for seconds.
 */
int coherence_outdate_record(struct image *image, nanoseconds not_before);

/* immutable.c. Those that end in _locked need file_version_lock, and may wait for storage. */

/* Whether a change of the file's times alone is to be taken for a touch. Hold file_version_lock. */
static inline bool has_promise(const struct image *image)
{
	return image->immutable && image->broken_identity != image->identity;
}

/* Returns the file's identity if the rules make it immutable and its storage gives one, or else 0.
 */
uint64_t immutable_identity_locked(struct image *image);

/*
 * Makes the image immutable or lifts that, as the rules and its writers allow. It can begin only if
 * the file version has just been compared, since the digests must be right at that moment.
 */
void immutable_follow_locked(struct image *image, bool version_is_fresh);

enum promise_verdict {
	PROMISE_KEPT,
	PROMISE_BROKEN,
	PROMISE_UNPROVEN, /* the file has a writer, or no block could be compared */
};

/* Compares some blocks of a file of this size with their digests, and reports a mismatch. */
enum promise_verdict immutable_check_sample_locked(struct image *image, uint64_t size);

/* change.c */

/*
 * Call this before every change to the file, with the range locked exclusively. It forgets the
 * range's digests, in a way that survives a crash. If it fails, do not call change_end().
 */
int change_begin(struct change *change, struct image *image, const struct backing *backing,
		 struct block_range range);

/* `result` is negative if the change failed. The file is now at least `end` bytes long. */
void change_end(struct change *change, ssize_t result, uint64_t end);

/* write.c */

void image_count_written(struct image *image, uint64_t bytes);

/* flush.c */

/* The mount's own fsync of the image, as before a commit. A failure invalidates the digests. */
int image_flush(struct image *image);

/* Returns the error of an image_flush() that has failed after `since`, or 0. */
int image_flush_error_since(struct image *image, nanoseconds since);

/*
 * Invalidates the digests, because some write may not have reached the disk, and we cannot tell
 * which.
 */
void image_note_lost_writes(struct image *image);

/*
 * These bracket a change that may dirty the page cache through `fd`, and hold image->flushing in
 * between. writeback_end() writes the range back and drops its pages. It returns the change's
 * `result`, or the write-back's error if the change had succeeded.
 */
void writeback_begin(struct image *image);
ssize_t writeback_end(struct image *image, int fd, uint64_t offset, uint64_t length,
		      ssize_t result);

/* committer.c */

int committer_start(struct image_set *set);
void committer_stop(struct image_set *set);
/* Wakes the committer to look for due jobs. Do not hold set->lock. */
void committer_poke(struct image_set *set);

/*
 * Call this after changing the map. It wakes the committer if a job should not wait for its tick.
 */
void committer_note_work(struct image *image);

/*
 * Flushes the file if necessary, and stores its pending digests. With `clear_intents`, it first
 * waits for requests that are still learning, and clears the write intents of finished changes.
 */
int image_commit(struct image *image, bool clear_intents);

/* remote_digests.c */

/* Says whether a block's digest came from a peer, and not from our own index. */
struct provenance {
	bool from_peer;
	bool sampled; /* the block must be read from storage and compared */
	uint32_t peer;
};

/*
 * Fills in unknown contents with digests from peers, and sets their provenances. It may wait for a
 * peer. Hold the range lock.
 */
void remote_digests_fill(struct image *image, struct block_range range, struct content *contents,
			 struct provenance *provenances);

/* Reports whether a peer's digest matched storage. A mismatch can drop all remote digests. */
void remote_digests_report_check(struct image *image, const struct provenance *provenance,
				 bool matched);

/* Answers a peer's question from our index. The context is the image set. */
peers_digests_fn remote_digests_serve;
peers_forget_fn remote_digests_forget;

/* same_file.c */

/* Returns the offset that this mount locks to prove this version of the image. */
uint64_t same_file_challenge(const struct image *image, const struct file_version *file_version);

struct challenge_lock {
	struct image *image;
	uint64_t offset;
	int fd; /* -1 if storage has refused the lock */
};

struct challenge_lock same_file_lock(struct image *image, uint64_t offset);
void same_file_unlock(struct challenge_lock *held);

/* Whether a peer's lock is, or once was, seen on this version of the image. It may block. */
bool same_file_is_proven(struct image *image, const struct file_version *file_version,
			 struct challenge challenge);

/* warm.c */

/* Loading faster than blocks are compressed would evict what could stay, so `warm` helps with it.
 */
#define WARM_TEND_BLOCKS 16

void warm_offer(struct image *image, enum audit_kind kind, const struct digest *digest,
		const void *block);

/*
 * Warms the data blocks that RAM or the disk tier has, using `buffer`, and sets `wanted` for the
 * other data blocks. Returns what tier_fetch() does.
 */
struct late_reads *warm_from_copies(struct image *image, enum audit_kind kind,
				    const struct content *contents, size_t count, uint8_t *buffer,
				    bool *wanted);

/* tree.c */

typedef void tree_visit_fn(const struct stat *status, const char *path, void *context);

/* Visits every regular file. Returns false if storage failed, so that some may have been missed. */
bool tree_walk(struct image_set *set, tree_visit_fn *visit, void *context);

/* sweep.c */

/* Removes the index entries of images that no longer exist. It may walk the image directory. */
void sweep_deleted_images(struct image_set *set);
