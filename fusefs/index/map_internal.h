/* Shared by the map's parts: lookups in memory, marks before changes, and commits. */
#pragma once

#include "index/map.h"
#include "index/pending.h"

/* Pending changes are outside cache_size, so they are bounded: for one image, and for all. */
#define IMAGE_COMMIT_BYTES MIB
#define IMAGE_THROTTLE_BYTES (2 * MIB)
#define IMAGE_URGENT_BYTES (2 * MIB + 512 * KIB)
#define IMAGE_REFUSE_BYTES (3 * MIB)
#define IMAGE_COARSE_BYTES (3 * MIB + 512 * KIB)
#define TOTAL_COMMIT_BYTES (3 * MIB)
#define TOTAL_THROTTLE_BYTES (5 * MIB)
#define TOTAL_REFUSE_BYTES (6 * MIB)
#define TOTAL_COARSE_BYTES (7 * MIB)
#define TOTAL_INVALID_BYTES (8 * MIB)

#define COMMIT_INTERVAL (5 * SECOND)

/* How far ahead of a change its marks expire. */
#define WRITE_INTENT_LIFETIME (5 * SECOND)

/* A mark stays for between once and twice this long after its region's last change. */
#define WRITE_INTENT_LINGER (60 * SECOND)

enum record_state {
	RECORD_NONE,   /* the store has nothing, so changes need no marks */
	RECORD_LIVE,   /* the store has, or is being given, a record with this map's ID */
	RECORD_ORPHAN, /* the store may have a record of digests that were voided */
};

struct map {
	struct store *store;
	struct image_key key;

	pthread_mutex_t writing; /* held across each write to the store; taken before `lock` */

	pthread_mutex_t lock; /* everything below; never held across I/O */
	pthread_cond_t drained;
	map_id id;
	enum record_state state;
	bool unstorable; /* a write failed; the map lives in memory until the image is closed */
	uint64_t known_blocks;
	struct file_version file_version; /* as of the last fsync */
	char *path;

	struct pending active;
	struct pending frozen; /* being committed; constant, so the committer reads it unlocked */
	map_id frozen_id;      /* the frozen changes count only while this is `id` */
	struct file_version frozen_file_version;
	nanoseconds work_since;

	LIST_HEAD(, map_change) changes;     /* in progress */
	struct write_intents changed;	     /* since the last freeze, or in progress */
	struct write_intents frozen_changed; /* before it, until that commit ends */
	struct write_intents recent, older; /* lingering, so that steady writes need no new marks */
	nanoseconds aged_at;
	unsigned int write_intent_waits; /* changes that have waited for a mark lately */
	nanoseconds write_intent_waited_at;
	nanoseconds expiry; /* for the latest change */

	struct write_intents durable; /* certainly in the store */
	nanoseconds durable_expiry;
	nanoseconds latest_expiry; /* possibly in the store */
};

/* Hold map->lock. */
void map_invalidate_locked(struct map *map);
void map_note_work(struct map *map);

/* A record as it is about to be written. */
struct draft {
	struct record record;
	char path[PATH_MAX];
};

/* Hold `writing` and map->lock. */
void map_draft_record(struct map *map, struct draft *draft);

/* Hold `writing` for these two. The first ends a batch with its record. */
int map_finish_batch(struct map *map, struct store_batch *batch, struct draft *draft);
int map_delete_orphan(struct map *map);
