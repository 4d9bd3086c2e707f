/* What the index keeps of an image beside its digests. docs/design/index.md has the stored form. */
#pragma once

#include "index/chunk.h"

/* `filesystem` is 0 for the image directory's own, whose device number a reboot may change. */
struct image_key {
	uint64_t filesystem, inode;
};

/* Names one set of digests. Voiding an image gives it a new one, so that takes no I/O. */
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

/* A crash costs the digests of the regions that were being written: 63 MiB each. */
#define REGION_BLOCKS ((block_no)128 * CHUNK_BLOCKS)

/* Regions that are 252 GiB apart share a mark, which keeps a record's size fixed. */
#define WRITE_INTENT_COUNT 4096

struct write_intents {
	uint64_t words[WRITE_INTENT_COUNT / 64];
	uint64_t changing; /* 1 if the stamp is moving, which takes no region (chown) */
};

struct record {
	map_id id;
	uint64_t known_blocks, manifest_sum; /* the store keeps these */
	struct file_version file_version;    /* exact, unless marks.changing */
	nanoseconds expiry; /* if marks.changing, no change of ours has a later ctime */
	struct write_intents write_intents;
};

void write_intents_add(struct write_intents *write_intents, struct block_range range);
bool write_intents_cover(const struct write_intents *write_intents, struct block_range range);
void write_intents_unite(struct write_intents *write_intents, const struct write_intents *other);
void write_intents_intersect(struct write_intents *write_intents,
			     const struct write_intents *other);
