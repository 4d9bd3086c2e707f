/*
 * The map's structure, shared by map.c (lookups), map_change.c (marks) and map_commit.c (commits).
 */
#pragma once

#include "index/map.h"
#include "index/pending.h"

/*
 * Pending changes are outside cache_size, so their memory is bounded, for each image and in total.
 * As it grows, a commit becomes due (COMMIT, URGENT), indexing waits and writes add no digests
 * (THROTTLE), nothing more is learned (REFUSE), changes forget whole regions (COARSE), and at last
 * a change invalidates its map.
 */
#define IMAGE_COMMIT_BYTES MIB
#define IMAGE_THROTTLE_BYTES (2 * MIB)
#define IMAGE_URGENT_BYTES (2 * MIB + 512 * KIB)
#define IMAGE_REFUSE_BYTES (3 * MIB)
#define IMAGE_COARSE_BYTES (3 * MIB + 512 * KIB)
#define TOTAL_COMMIT_BYTES (3 * MIB)
#define TOTAL_THROTTLE_BYTES (5 * MIB)
#define TOTAL_REFUSE_BYTES (6 * MIB)
#define TOTAL_COARSE_BYTES (7 * MIB)
#define TOTAL_INVALIDATE_BYTES (8 * MIB)

#define COMMIT_INTERVAL (5 * SECOND)

/* The marks' expiry is this long after the latest change. */
#define WRITE_INTENT_LIFETIME (5 * SECOND)

/* A mark stays for between once and twice this long after its region's last change. */
#define WRITE_INTENT_LINGER (60 * SECOND)

enum record_state {
	RECORD_NONE,   /* the store has nothing, so changes need no marks */
	RECORD_LIVE,   /* the store has, or is being given, a record with this map's ID */
	RECORD_ORPHAN, /* the store may have a record of invalidated digests */
};

struct map {
	struct store *store;
	struct image_key key;

	pthread_mutex_t writing; /* held across each write to the store; taken before `lock` */

	pthread_mutex_t lock; /* guards everything below; never held across I/O */
	pthread_cond_t drained;
	map_id id;
	enum record_state state;
	bool unstorable; /* a write failed; the map lives in memory until the image is closed */
	uint64_t known_blocks;
	struct file_version file_version; /* as of the last fsync */
	uint64_t promise;
	bool has_stored_promise; /* since it was opened, so the record may still have one */
	char *path;

	struct pending active;
	struct pending frozen; /* being committed; constant, so the committer reads it unlocked */
	map_id frozen_id;      /* the frozen changes apply only while this equals `id` */
	struct file_version frozen_file_version;
	nanoseconds work_since;

	LIST_HEAD(, map_change) changes;     /* in progress */
	struct write_intents changed;	     /* since the last freeze, or in progress */
	struct write_intents frozen_changed; /* before the last freeze, until its commit ends */
	/* Two generations of lingering marks, so that steady writes need no new ones. */
	struct write_intents recent, older;
	nanoseconds aged_at;
	unsigned int write_intent_waits; /* changes that have waited for a mark lately */
	nanoseconds write_intent_waited_at;
	nanoseconds expiry; /* for the latest change */

	struct write_intents durable; /* the marks that are certainly in the store */
	nanoseconds durable_expiry;
	nanoseconds latest_expiry; /* the latest expiry that may be in the store */
};

/*
 * The caller of these two holds map->lock. The second starts the commit interval, if it is not
 * running yet.
 */
void map_invalidate_locked(struct map *map);
void map_note_work(struct map *map);

/* A record as it is about to be written. */
struct draft {
	struct record record;
	char path[PATH_MAX];
};

/*
 * Fills in the record from the map, which becomes RECORD_LIVE. The caller holds both `writing` and
 * map->lock.
 */
void map_draft_record(struct map *map, struct draft *draft);

/*
 * Adds the record to the batch and commits it. A failure invalidates the map. The caller holds
 * `writing`, but not map->lock.
 */
int map_finish_batch(struct map *map, struct store_batch *batch, struct draft *draft);

/* Deletes the stored record if it is an orphan. The caller holds `writing`, but not map->lock. */
int map_delete_orphan(struct map *map);
