/* What the files of image/ share. */
#pragma once

#include <sys/stat.h>

#include "common/base/table.h"
#include "common/base/thread_group.h"
#include "image/image.h"
#include "image/range_lock.h"
#include "image/read_budget.h"
#include "image/streams.h"

/* Failed flushes that callers of fsync have yet to hear of. */
struct flush_errors {
	int unreported; /* nobody has heard of it, so the next fsync returns it, by whichever open */
	int latest; /* of a flush of the mount's own, which every open from before gets once */
	nanoseconds latest_at;
};

/* So many blocks are hashed in a row before new requests get their turn. */
#define LEARNING_STEP 16

/* What the committer can have running for an image, one of each at a time. */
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
	int fd; /* our own, so that our fsync does not use up an error that a guest is owed */
	bool local_clock; /* this host's clock makes the file's timestamps */
	struct map *map;

	struct range_lock ranges;
	struct io_queue io;
	struct read_budget read_budget;
	pthread_mutex_t committing;

	struct task_mutex
		file_version_lock; /* held across a stat, so a hit takes it only to revalidate */
	struct file_version file_version;
	nanoseconds file_version_seen_at, quiet_at;
	nanoseconds written_at, written_at_wall; /* when our last change ended, by two clocks */
	unsigned int writers; /* our changes in progress, during which the stamp moves */
	bool adopted;
	/* Written under file_version_lock. */
	atomic_bool in_burst; /* our changes have moved the stamp since it was taken */
	atomic_bool version_is_stable;  /* any further change by another will move the stamp */
	_Atomic uint64_t size;
	_Atomic nanoseconds checked_at;
	_Atomic nanoseconds burst_ends_at; /* 0 while there is none, or a change is in progress */

	/* See flush.c. */
	pthread_mutex_t flushing;	  /* held while `fd` is used to flush or to write back */
	struct flush_errors flush_errors; /* under set->lock */
	_Atomic uint64_t writes, flushed_writes; /* counts of changes that succeeded */

	_Atomic uint64_t read_bytes[SOURCE_COUNT], write_bytes;
	_Atomic nanoseconds guest_wrote_at;
	atomic_bool in_use; /* open, and not merely being opened */
	atomic_bool deleted;
	atomic_bool changed;	       /* by us, since the last hand-over */
	atomic_bool guest_has_flushed; /* since the last commit */
	atomic_bool wants_check;
	atomic_bool wants_intents_cleared; /* commit and clear the marks soon */

	/* From the rules; written under set->lock, and `bypass` follows under file_version_lock. */
	atomic_uint weight;
	atomic_bool wants_bypass, bypass;
	_Atomic uint64_t limit;

	struct streams streams;
	_Atomic uint32_t verified_peer; /* whose digests storage has borne out */

	/* Under the hearsay's lock. */
	unsigned int fruitless_queries;
	nanoseconds ask_peers_at;

	/* Under set->lock. */
	struct table_link link;
	unsigned int opens;
	unsigned int jobs;		/* background users, which keep it in the table */
	atomic_bool running[JOB_KINDS]; /* may be read without the lock */
	char *path;
};

/* The counters of an image that has been closed. */
struct past_image {
	struct table_link link;
	TAILQ_ENTRY(past_image) age;
	struct image_info info;
	unsigned int number;
	struct flush_errors flush_errors;
};

struct remote_digests {
	atomic_bool trusted;
	uint64_t seed; /* constant */

	pthread_mutex_t lock;
	struct table entries;
	TAILQ_HEAD(, remote_entry) by_age;
	uint64_t generation; /* an answer to a question of an earlier one is dropped */
};

struct image_set {
	/* Constant. */
	int root;
	dev_t root_device;
	struct store *store;
	struct cache *cache;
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
};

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

/* Notes a block that a guest has read or written. A rescue would not know whose limit applies. */
static inline void track_block(const struct image *image,
				     struct request_context *request_context, block_no number,
				     const struct content *content, const void *block)
{
	const struct content untracked = { .kind = CONTENT_UNKNOWN };

	request_note_block(request_context, number, image->limit ? &untracked : content, block);
}

static inline bool is_left_to_guest(const struct image *image,
				    const struct request_context *request_context,
				    const void *block)
{
	return !image->limit && request_will_keep(request_context, block);
}

/* registry.c */

/* Hold set->lock. */
struct image *registry_find(struct image_set *set, struct image_key key);

/* Ends a background use, which began with jobs++ under set->lock. May free the image. */
void registry_end_job(struct image *image);

/* Opens a regular file that is in use or indexed. Returns NULL for any other, or a negative `fd`.
 */
struct image *image_open_known(struct image_set *set, int fd);

/* Runs on every image with no lock held, and returns the last error. */
int registry_each(struct image_set *set, int (*run)(struct image *image));

void image_refresh_path(struct image *image);

/* policy.c; hold set->lock for the first, and no lock for the second. */

void image_choose_policy(struct image *image);
void image_enforce_policy(struct image *image);

/* history.c; hold set->lock. */

/* Leaves an open image's row with the supervisor, and takes up those of the last worker. */
void history_note(struct image *image);
void history_inherit(struct image_set *set);

void history_save(struct image *image);
void history_restore(struct image *image);
bool history_has(struct image_set *set, struct image_key key);
void history_forget(struct image_set *set, struct image_key key);
void history_clear(struct image_set *set);

/* coherence.c */

/* Revalidates if that is due, or if `end` lies past the known size. */
int coherence_check(struct image *image, uint64_t end);

/* Whether digests of bytes read from now on may be kept. Ask after taking the map's ID. */
bool coherence_may_learn(struct image *image);

/* Whether nobody is writing, and any change from now on will move the stamp, which it gives. */
bool coherence_is_at_rest(struct image *image, struct file_version *file_version);

/* Waits until they may, for no longer than `timeout`. */
void coherence_await(struct image *image, nanoseconds timeout);

/* Starts or ends the bypass, as the rules want it. */
void coherence_follow_bypass(struct image *image);

/* Storage gave other bytes than the digests of `id` promised. */
void coherence_report_stale(struct image *image, map_id id);

/* I/O has failed. If that can mean a lost lock, another host may be writing: voids the digests. */
void coherence_note_error(struct image *image, const struct backing *backing, int error);

/* Revalidates, and freezes the map at that stamp; see map_freeze(). */
bool coherence_freeze(struct image *image, bool clear_intents);

/* Revalidates if that has been asked for, or a guest's writes have paused for long enough. */
void coherence_catch_up(struct image *image);

/* One change of ours to the file. */
struct change {
	struct image *image;
	const struct backing *backing; /* NULL if it leaves the bytes alone */
	struct map_change forgotten;
	map_id id; /* to learn its result under, or one that no map has */
	nanoseconds began;
	bool sets_size; /* it has truncated the file */
};

/* The stamp's part of change_begin() and change_end(). */
int coherence_begin_change(const struct change *change);
void coherence_end_change(const struct change *change, int error, uint64_t end);

/* Gives the file a ctime after `not_before`, durably, so that no stored record fits it. */
int coherence_outdate_record(struct image *image, nanoseconds not_before);

/* change.c */

/* Brackets every change of ours. Hold the range exclusively. On error there is nothing to end. */
int change_begin(struct change *change, struct image *image, const struct backing *backing,
		 struct block_range range);

/* `result` is negative for an error. The file is now at least `end` long. */
void change_end(struct change *change, ssize_t result, uint64_t end);

/* write.c */

void image_count_written(struct image *image, uint64_t bytes);

/* flush.c */

/* The mount's own flush, before a commit. A failure voids the digests. */
int image_flush(struct image *image);

/* The error of a flush of the mount's own that has failed since then, or 0. */
int image_flush_error_since(struct image *image, nanoseconds since);

/* Some write may not have reached the disk, and there is no telling which. */
void image_note_lost_writes(struct image *image);

/*
 * Bracket a change that may dirty the page cache through `fd`. The second writes the range back and
 * drops it, and returns the change's `result`, or the error that lost it.
 */
void writeback_begin(struct image *image);
ssize_t writeback_end(struct image *image, int fd, uint64_t offset, uint64_t length,
		      ssize_t result);

/* committer.c */

int committer_start(struct image_set *set);
void committer_stop(struct image_set *set);
void committer_poke(struct image_set *set);

/* Call after changing the map: starts at once what should not wait for the next round. */
void committer_note_work(struct image *image);

int image_commit(struct image *image, bool clear_intents);

/* remote_digests.c */

/* That a block's content is only a peer's word. */
struct provenance {
	bool from_peer;
	bool sampled; /* it must be read from storage and compared */
	uint32_t peer;
};

/* Fills in unknown contents from peers. Hold the range. */
void remote_digests_fill(struct image *image, struct block_range range, struct content *contents,
			 struct provenance *provenances);

/* After comparing one with storage. */
void remote_digests_report_check(struct image *image, const struct provenance *provenance, bool matched);

peers_digests_fn remote_digests_serve;

/* sweep.c */

void sweep_deleted_images(struct image_set *set);
