/*
 * The record that the index keeps for each image, beside its digests. docs/design/index.md has the
 * stored form.
 */
#pragma once

#include "index/chunk.h"

/*
 * Identifies an image. `filesystem` is its device number, or 0 on the image directory's own
 * filesystem, whose device number a reboot may change.
 */
struct image_key {
	uint64_t filesystem, inode;
};

/* Names one set of digests. Invalidating an image just gives it a new ID, which takes no I/O. */
typedef uint64_t map_id;

/* If any of this differs, the file has changed. `birth` is 0 where the filesystem has none. */
struct file_version {
	uint64_t size;
	nanoseconds mtime, ctime, birth;
};

static inline bool file_version_equal(const struct file_version *left,
				      const struct file_version *right)
{
	return !memcmp(left, right, sizeof(*left));
}

static inline bool differs_only_in_times(const struct file_version *left,
					 const struct file_version *right)
{
	return left->size == right->size && left->birth == right->birth;
}

/* A write-intent mark covers one region of 63 MiB. A crash costs the marked regions' digests. */
#define REGION_BLOCKS ((block_no)128 * CHUNK_BLOCKS)

/* Regions that are 252 GiB apart share a mark, which keeps a record's size fixed. */
#define WRITE_INTENT_COUNT 4096

/* A bitmap of the regions that may be changing; map_change.c explains how it is used. */
struct write_intents {
	uint64_t words[WRITE_INTENT_COUNT / 64];
	uint64_t changing; /* 1 after any change, even one that touches no region, such as chown */
};

struct record {
	map_id id;
	uint64_t known_blocks, manifest_sum; /* maintained by the store */
	struct file_version file_version;    /* exact, unless write_intents.changing */
	nanoseconds expiry;		     /* if changing, no change of ours has a later ctime */
	struct write_intents write_intents;
	/* The file's identity while it is immutable, and else 0. It is stored after the path. */
	uint64_t promise;
};

/* Marks every region that the range touches. Sets `changing` even if the range is empty. */
void write_intents_add(struct write_intents *write_intents, struct block_range range);

/* Whether `changing` is set, and every region that the range touches is marked. */
bool write_intents_cover(const struct write_intents *write_intents, struct block_range range);

/* These replace `write_intents` with its union, or its intersection, with `other`. */
void write_intents_unite(struct write_intents *write_intents, const struct write_intents *other);
void write_intents_intersect(struct write_intents *write_intents,
			     const struct write_intents *other);
