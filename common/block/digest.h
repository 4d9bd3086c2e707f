/* Blocks and their identity. SHA-256 says what a block is; XXH3 only says where to look. */
#pragma once

#include <endian.h>
#include <string.h>

#include "common/base/util.h"

#define BLOCK_BYTES ((size_t)4096)

/* A block's position in an image, counted in blocks. */
typedef uint64_t block_no;

/* Blocks first to end - 1. */
struct block_range {
	block_no first, end;
};

/* Past every block that a file can have. */
#define BLOCK_LIMIT ((block_no)1 << 52)

/* The blocks that a range of bytes touches. */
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

/* The start of a digest: enough to find a block by, and never enough to serve it. */
typedef uint64_t block_key;

static inline block_key digest_key(const struct digest *digest)
{
	uint64_t key;

	memcpy(&key, digest, sizeof(key));
	return le64toh(key);
}

/* For tables. The seed is kept from guests, who could otherwise fill one bucket. */
uint64_t key_hash(uint64_t key, uint64_t seed);

static inline uint64_t digest_hash(const struct digest *digest, uint64_t seed)
{
	return key_hash(digest_key(digest), seed);
}

/* A block that is asked of a source other than storage. */
struct wanted_block {
	const struct digest *digest;
	void *destination;
	bool found;  /* the destination has bytes that were checked against the digest */
	bool shared; /* another guest was handed it lately */
	bool kept;   /* a peer has promised to keep it */
};

/* Takes these bytes, which nobody else can change, if they have the digest. */
bool wanted_accept(struct wanted_block *wanted, const void *block);

/* The same, where the caller has computed `digest` from these very bytes. */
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

struct content content_of(const void *block);

static inline bool content_equal(const struct content *left, const struct content *right)
{
	return left->kind == right->kind &&
	       (left->kind != CONTENT_DATA || digest_equal(&left->digest, &right->digest));
}
