/* Computes the digests of blocks, and checks blocks against them. */
#include "common/block/digest.h"

/*
 * Use OpenSSL's deprecated SHA256 functions. The EVP interface that replaces them allocates and
 * looks up a provider for each block, and can fail.
 */
#define OPENSSL_SUPPRESS_DEPRECATED
#include <openssl/sha.h>
#include <xxhash.h>

const uint8_t zero_block[BLOCK_BYTES];

void digest_compute(const void *block, struct digest *digest)
{
	SHA256_CTX context;

	SHA256_Init(&context);
	SHA256_Update(&context, block, BLOCK_BYTES);
	SHA256_Final(digest->bytes, &context);
}

uint64_t key_hash(uint64_t key, uint64_t seed)
{
	key = htole64(key);
	return XXH3_64bits_withSeed(&key, sizeof(key), seed);
}

bool wanted_accept_hashed(struct wanted_block *wanted, const void *block,
			  const struct digest *digest)
{
	if (!digest_equal(digest, wanted->digest))
		return false;
	memcpy(wanted->destination, block, BLOCK_BYTES);
	wanted->found = true;
	return true;
}

bool wanted_accept(struct wanted_block *wanted, const void *block)
{
	struct digest digest;

	digest_compute(block, &digest);
	return wanted_accept_hashed(wanted, block, &digest);
}

struct content content_of(const void *block)
{
	struct content content = { .kind = CONTENT_ZERO };

	if (memcmp(block, zero_block, BLOCK_BYTES) != 0) {
		content.kind = CONTENT_DATA;
		digest_compute(block, &content.digest);
	}
	return content;
}
