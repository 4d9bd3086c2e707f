/*
 * Blocks and their identity. A block is identified by its SHA-256 digest. XXH3 only picks a hash
 * bucket, since a guest could craft collisions for it.
 */
#pragma once

#include <endian.h>
#include <string.h>

#include "common/base/util.h"

#define BLOCK_BYTES ((size_t)4096)

/* A block's position in an image, counted in blocks. */
typedef uint64_t block_no;

/* The blocks from `first` up to, but not including, `end`. */
struct block_range {
	block_no first, end;
};

/* A block number greater than any that a file can have. */
#define BLOCK_LIMIT ((block_no)1 << 52)

/* Returns the blocks that a range of bytes touches, even in part. */
static inline struct block_range blocks_under(uint64_t offset, uint64_t length)
{
	return (struct block_range){ offset / BLOCK_BYTES, howmany(offset + length, BLOCK_BYTES) };
}

struct digest {
	uint8_t bytes[32];
};

static inline bool digest_equal(const struct digest *left, const struct digest *right)
{
	return !memcmp(left, right, sizeof(*left));
}

void digest_compute(const void *block, struct digest *digest);

/* The first 8 bytes of a digest. A key is enough to look a block up, but never to serve it. */
typedef uint64_t block_key;

static inline block_key digest_key(const struct digest *digest)
{
	uint64_t key;

	memcpy(&key, digest, sizeof(key));
	return le64toh(key);
}

/* Hashes a key for a table. Keep the seed secret from guests, or they could fill one bucket. */
uint64_t key_hash(uint64_t key, uint64_t seed);

static inline uint64_t digest_hash(const struct digest *digest, uint64_t seed)
{
	return key_hash(digest_key(digest), seed);
}

/* A request for one block from a source other than storage, such as a guest or a peer. */
struct wanted_block {
	const struct digest *digest;
	void *destination;
	bool found;  /* the destination holds bytes that were checked against the digest */
	bool shared; /* another guest has read it recently */
	bool kept;   /* a peer has promised to keep it */
};

/*
 * Hashes `block`. If it has the wanted digest, copies it to the destination, sets `found` and
 * returns true. `block` must be a private copy, or it could change between the check and its use.
 */
bool wanted_accept(struct wanted_block *wanted, const void *block);

/* Like wanted_accept(), for a caller that has already computed `digest` from these same bytes. */
bool wanted_accept_hashed(struct wanted_block *wanted, const void *block,
			  const struct digest *digest);

enum content_kind {
	CONTENT_UNKNOWN,
	CONTENT_ZERO,
	CONTENT_DATA,
};

/* What is known of one block. The last block of a file counts as padded with zeros. */
struct content {
	enum content_kind kind;
	struct digest digest; /* for CONTENT_DATA only */
};

extern const uint8_t zero_block[BLOCK_BYTES];

/* Classifies a block as zeros or data, and computes the digest of data. */
struct content content_of(const void *block);

static inline bool content_equal(const struct content *left, const struct content *right)
{
	return left->kind == right->kind &&
	       (left->kind != CONTENT_DATA || digest_equal(&left->digest, &right->digest));
}
