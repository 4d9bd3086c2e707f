/* The structures and functions that the files of tier/ share. */
#pragma once

#include "cache/feed.h"
#include "common/base/buffer.h"
#include "common/base/thread_group.h"
#include "engine/io.h"
#include "engine/task.h"
#include "tier/catalog.h"
#include "tier/slowness.h"
#include "tier/tier.h"

#define NO_SEGMENT UINT32_MAX

#define READ_TIMEOUT (500 * MILLISECOND)

/* Blocks are queued and written in batches of up to this many. */
#define BATCH_BLOCKS 256

/* Only the tier's thread uses these. */
struct segment {
	uint64_t sequence;  /* 0 if it is free */
	uint16_t entries;   /* in its stored table of contents */
	uint16_t announced; /* how many of those peers have been told of, in `epoch` */
	feed_epoch epoch;
};

/* Blocks that wait to be written. The writer turns them into records in place. */
struct batch {
	STAILQ_ENTRY(batch) link;
	struct buffer buffer;
	nanoseconds began;
	size_t count;
	block_key keys[BATCH_BLOCKS];
	uint8_t uses[BATCH_BLOCKS];
	bool warmed[BATCH_BLOCKS];
};

/* Records that lie back to back in `bytes`, and are to be appended to the open segment. */
struct run {
	uint8_t *bytes;
	size_t count, units;
	struct run_record {
		block_key key;
		uint8_t units, uses;
	} records[BATCH_BLOCKS];
};

static inline void run_add(struct run *run, block_key key, unsigned int units, unsigned int uses)
{
	ASSERT(run->count < BATCH_BLOCKS);
	run->records[run->count++] = (struct run_record){ key, units, uses };
	run->units += units;
}

enum tier_file {
	FILE_BLOCKS,
	FILE_TOCS,
	TIER_FILES,
};

enum trouble {
	TROUBLE_UNUSABLE,
	TROUBLE_FAILING,
	TROUBLE_SLOW,
	TROUBLE_FULL,
	TROUBLE_DAMAGED,
	TROUBLES,
};

/* What other threads ask of the tier's thread. Each includes writing what is queued. */
enum tier_request {
	REQUEST_FLUSH,
	REQUEST_SYNC,
	REQUEST_DROP,
	TIER_REQUESTS,
};

struct tier {
	/* Constant. */
	char *path, *mount_point;
	uint64_t size;
	uint32_t segment_count, shared_segments;
	nanoseconds opened_at;
	struct cache *cache;
	struct catalog *catalog;
	struct thread_group thread;
	struct io_queue reads;
	struct slowness slowness;

	/* Set before the state becomes TIER_LOADING. */
	int directory, fds[TIER_FILES];

	_Atomic enum tier_state state;
	_Atomic uint64_t rate;
	_Atomic uint32_t usable_segments, used_segments;
	_Atomic uint32_t victim; /* the segment to reuse next, or NO_SEGMENT while there is room */
	_Atomic uint64_t recent_uses; /* since the counts were last halved */
	atomic_uint late_reads;
	atomic_bool paused;		/* see tier_quiesce() */
	_Atomic nanoseconds batch_time; /* a moving average of writing a batch */
	_Atomic nanoseconds reads_resume_at, writes_resume_at;
	_Atomic nanoseconds io_began; /* of the thread's present system call, or 0 */
	_Atomic nanoseconds trouble_at[TROUBLES];

	/* Guards the next fields, and changes of `state`. Only buffer_get() locks under it. */
	pthread_mutex_t lock;
	struct wait_queue work, progress; /* for the tier's thread, and for those who wait for it */
	STAILQ_HEAD(, batch) queue;
	struct batch *filling; /* the queue's last batch, unless that is full */
	size_t batches;
	uint64_t asked[TIER_REQUESTS], done[TIER_REQUESTS];
	bool stopping, stops_durably, is_taken;

	/* Only the tier's thread uses the rest. */
	struct segment *segments;
	uint64_t last_sequence;
	uint32_t first_free, hand; /* where the searches for a free segment and a victim begin */
	uint32_t open;		   /* the segment that is being filled, or NO_SEGMENT */
	bool open_was_free;	   /* and it is not full yet, so the tier still has room */
	size_t open_units;
	struct toc open_toc;
	bool unsynced;
	feed_epoch announcing_epoch;
	uint32_t next_to_announce;
};

/* tier.c */

/* Shows the trouble in `status` for a while, and logs it if it is the first of its kind. */
void tier_complain(struct tier *tier, enum trouble trouble, const char *cause);
void tier_set_state(struct tier *tier, enum tier_state state);

/* queue.c */

/* Whether the thread has waited so long for the disk that others should no longer wait for it. */
bool tier_is_stalled(struct tier *tier);

/* Whether a block with so many uses is worth displacing the blocks of the next victim, if any. */
bool beats_victim(const struct tier *tier, unsigned int uses);

/* Returns the oldest batch if it is due, or with `any` whatever it holds. Hold tier->lock. */
struct batch *queue_take_locked(struct tier *tier, bool any);
void queue_release(struct tier *tier, struct batch *batch);
void queue_clear(struct tier *tier);
void queue_note_batch_time(struct tier *tier, nanoseconds time);

/* files.c. Only the tier's thread calls these. Each has reported its own failure. */

/* Locks the directory and opens the files. */
bool files_open(struct tier *tier);
void files_close(struct tier *tier);

/* Makes new files if one has been deleted. Returns whether one had. */
bool files_replace_deleted(struct tier *tier);

/* Buffers, offsets and lengths are multiples of a block. Past a file's end there are zeros. */
bool files_read(struct tier *tier, enum tier_file file, void *bytes, size_t length,
		uint64_t offset);
bool files_write(struct tier *tier, enum tier_file file, const void *bytes, size_t length,
		 uint64_t offset);
uint64_t files_length(struct tier *tier, enum tier_file file);

/* Cuts the files off after so many segments. */
void files_truncate(struct tier *tier, uint32_t segments);
void files_sync(struct tier *tier);

/* Whether another segment would still leave the filesystem some free space. */
bool files_may_grow(struct tier *tier);
bool files_allocate(struct tier *tier, uint32_t segment);

/* segments.c. Only the tier's thread calls these. */

/* Fills the catalog from the stored tables of contents. */
void segments_load(struct tier *tier);

/* Returns false if the stored table cannot be read, or is damaged. */
bool segment_read_toc(struct tier *tier, uint32_t segment, struct toc *toc);

/* Chooses the next victim anew, and lets the tier grow again if its disk has room. */
void segments_review(struct tier *tier);

/* Returns the segment to open next: a free one, the victim, or NO_SEGMENT after a fault. */
uint32_t segment_find_room(struct tier *tier);

/*
 * Makes that segment the open one. If it was in use, its blocks are evicted, and the most used ones
 * are put in `kept`, whose `bytes` must hold a batch.
 */
bool segment_open(struct tier *tier, uint32_t segment, struct run *kept);

/* Forgets all blocks, and empties the files. */
void segments_clear(struct tier *tier);

/* writer.c. Only the tier's thread calls these. */

/* It overwrites the batch's blocks. */
void writer_write(struct tier *tier, struct batch *batch);

/* Stores the open segment's table of contents, if that has changed. */
void writer_save_toc(struct tier *tier);

/* thread.c: the tier's thread. */
void run_tier(void *argument);

/* announce.c. Only the tier's thread calls these. */

/* Tells peers of a segment's blocks that they do not know yet, or that all of them have gone. */
void announce_segment(struct tier *tier, uint32_t number, const struct toc *toc);
void announce_eviction(struct tier *tier, uint32_t number, const struct toc *toc);

/* Announces a few more segments to a peerd that is new. Returns whether any are left. */
bool announce_some(struct tier *tier);
