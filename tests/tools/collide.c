/*
 * Writes two different 4 KiB blocks with the same XXH3_64bits value.
 *
 *   collide FIRST SECOND
 *
 * For each 8-byte lane, XXH3's long loop adds the lane to one accumulator, and the product of the
 * halves of (lane ^ secret) to another. A lane whose low half equals the secret's makes that
 * product zero. Two such lanes in one column thus count only by their sum, and can trade.
 */
#define XXH_INLINE_ALL
#include <endian.h>
#include <err.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <xxhash.h>

enum {
	LANES = 512,
	STRIPE_LANES = 8
};

/* The secret moves on by one lane with each stripe. */
static uint64_t neutral_lane(size_t stripe, uint64_t high_half)
{
	uint64_t secret;

	memcpy(&secret, XXH3_kSecret + stripe * sizeof(secret), sizeof(secret));
	return htole64(high_half << 32 | (uint32_t)le64toh(secret));
}

static uint64_t save_block(const char *path, uint64_t traded)
{
	FILE *file = fopen(path, "we");
	uint64_t block[LANES];

	memset(block, 'x', sizeof(block));
	block[0] = neutral_lane(0, 100 + traded);
	block[STRIPE_LANES] = neutral_lane(1, 100 - traded);
	if (!file || fwrite(block, sizeof(block), 1, file) != 1 || fclose(file))
		err(1, "%s", path);
	return XXH3_64bits(block, sizeof(block));
}

int main(int argc, char **argv)
{
	if (argc != 3)
		errx(2, "usage: collide FIRST SECOND");
	if (save_block(argv[1], 0) != save_block(argv[2], 1))
		errx(1, "the blocks do not collide");
	return 0;
}
