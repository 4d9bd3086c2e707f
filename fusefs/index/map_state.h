/* Shared by the map's two halves: lookups in memory, and what goes to the store. */
#pragma once

#include "index/map.h"
#include "index/pending.h"

/* Pending changes are outside cache_size, so they are bounded: for one image, and for all. */
#define IMAGE_COMMIT_BYTES MIB
#define IMAGE_THROTTLE_BYTES (2 * MIB)
#define IMAGE_REFUSE_BYTES (3 * MIB)
#define TOTAL_COMMIT_BYTES (3 * MIB)
#define TOTAL_THROTTLE_BYTES (5 * MIB)
#define TOTAL_REFUSE_BYTES (6 * MIB)
#define TOTAL_VOID_BYTES (8 * MIB)

#define COMMIT_INTERVAL (5 * SECOND)

/* How far ahead of a change its marks expire, and how much of that must be left when one begins. */
#define MARK_LIFETIME (5 * SECOND)
#define MARK_MARGIN SECOND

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
	struct stamp stamp; /* as of the last fsync */
	char *path;

	struct pending active;
	struct pending frozen; /* being committed; constant, so the committer reads it unlocked */
	map_id frozen_id;      /* the frozen changes count only while this is `id` */
	struct stamp frozen_stamp;
	nanoseconds work_since;

	LIST_HEAD(, map_change) changes; /* in progress */
	struct marks changed;		 /* since the last freeze, or in progress */
	struct marks frozen_changed;	 /* before it, until that commit ends */
	struct marks recent, older;	 /* lingering, so that steady writes need no new marks */
	nanoseconds aged_at;
	nanoseconds expiry; /* for the latest change */

	struct marks durable; /* certainly in the store */
	nanoseconds durable_expiry;
	nanoseconds latest_expiry; /* possibly in the store */
};

/* Hold map->lock. */
void map_void_locked(struct map *map);
void map_note_work(struct map *map);
