/*
 * A write load whose every block says which write made it, so that what a power cut left of it can
 * be checked. The image has data at the start of each of four regions of the index. Round N writes
 * to regions N and N + 1, modulo 4, and prints "flushed WRITES." after each flush.
 *
 *   power_load create FILE
 *   power_load write FILE SEED ROUND          until it is killed; rounds count from 1
 *   power_load check FILE SEED [WRITES]...    the flushed writes of each round so far
 */
#include <err.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>

#include "index/record.h"
#include "tests/tools/guest_locks.h"

#define REGIONS 4
#define DATA_BLOCKS 128
#define MAX_BLOCKS 8
#define BURST 8

struct block {
	uint64_t version; /* the round, then the write's number in it */
	uint64_t filling[BLOCK_BYTES / sizeof(uint64_t) - 1];
};

static _Alignas(BLOCK_BYTES) struct block blocks[MAX_BLOCKS];
static uint64_t seed;

static uint64_t mix(uint64_t value)
{
	value = (value ^ value >> 30) * 0xbf58476d1ce4e5b9;
	value = (value ^ value >> 27) * 0x94d049bb133111eb;
	return value ^ value >> 31;
}

static void fill(struct block *block, block_no number, uint64_t version)
{
	block->version = version;
	for (size_t i = 0; i < ARRAY_SIZE(block->filling); i++)
		block->filling[i] = mix(mix(version) + (number << 16) + i);
}

/*
 * The second region is written only later in a round, so that a write intent is also added while
 * others exist.
 */
static struct block_range target_of(uint64_t version)
{
	uint64_t choice = mix(mix(seed) + version), round = version >> 32;
	uint64_t region = (round + ((uint32_t)version > 3 * BURST && choice >> 63)) % REGIONS;
	block_no first = region * REGION_BLOCKS + choice % (DATA_BLOCKS - MAX_BLOCKS);

	return (struct block_range){ first, first + 1 + (choice >> 32) % MAX_BLOCKS };
}

static void put(int fd, struct block_range range, uint64_t version)
{
	size_t length = (range.end - range.first) * BLOCK_BYTES;

	for (block_no number = range.first; number < range.end; number++)
		fill(&blocks[number - range.first], number, version);
	if (pwrite(fd, blocks, length, (off_t)(range.first * BLOCK_BYTES)) != (ssize_t)length)
		err(1, "write");
}

static int open_image(const char *path)
{
	int fd = open(path, O_RDWR | O_CREAT, 0600);

	if (fd < 0)
		err(1, "%s", path);
	return fd;
}

/* Two rounds in three write as a guest does. */
static int open_for_round(const char *path, uint64_t round)
{
	int fd = open_image(path);

	if (round % 3)
		take_guest_locks(fd, path);
	return fd;
}

static void create(int fd)
{
	for (block_no region = 0; region < REGIONS; region++)
		for (block_no i = 0, at = region * REGION_BLOCKS; i < DATA_BLOCKS; i++, at++)
			put(fd, (struct block_range){ at, at + 1 }, 0);
}

/*
 * A close makes the mount commit its digests and clear its write intents. Odd rounds close often
 * and flush only once, so that any other flush is the mount's own. Even rounds do the opposite.
 */
static void write_forever(const char *path, uint64_t round)
{
	int fd = open_for_round(path, round);

	srand48((long)(seed + round));
	for (uint64_t number = 1;; number++) {
		put(fd, target_of(round << 32 | number), round << 32 | number);
		if (number % BURST)
			continue;
		if (number == BURST || (round % 2 == 0 && lrand48() % 8 == 0)) {
			if (lrand48() % 2 ? fsync(fd) : fdatasync(fd))
				err(1, "flush");
			dprintf(STDOUT_FILENO, "flushed %lu.\n", number);
		}
		if (lrand48() % (round % 2 ? 8 : 100) == 0) {
			close(fd);
			usleep(lrand48() % 150000);
			fd = open_for_round(path, round);
		}
	}
}

static void check(int fd, char **flushed)
{
	static uint64_t found[REGIONS][DATA_BLOCKS];

	for (block_no region = 0; region < REGIONS; region++) {
		for (block_no i = 0, at = region * REGION_BLOCKS; i < DATA_BLOCKS; i++, at++) {
			if (pread(fd, blocks, BLOCK_BYTES, (off_t)(at * BLOCK_BYTES)) !=
			    BLOCK_BYTES)
				err(1, "reading block %lu", at);
			found[region][i] = blocks[0].version;
			fill(&blocks[1], at, blocks[0].version);
			if (memcmp(&blocks[0], &blocks[1], BLOCK_BYTES) != 0)
				errx(1, "block %lu has bytes that were never written there", at);
		}
	}
	for (uint64_t round = 1; *flushed; round++, flushed++) {
		for (uint64_t number = strtoul(*flushed, NULL, 10); number; number--) {
			uint64_t version = round << 32 | number;
			struct block_range range = target_of(version);

			for (block_no at = range.first; at < range.end; at++)
				if (found[at / REGION_BLOCKS][at % REGION_BLOCKS] < version)
					errx(1, "block %lu has lost flushed write %lu of round %lu",
					     at, number, round);
		}
	}
}

int main(int argc, char **argv)
{
	seed = argc > 3 ? strtoul(argv[3], NULL, 10) : 0;
	if (argc == 3 && !strcmp(argv[1], "create"))
		create(open_image(argv[2]));
	else if (argc == 5 && !strcmp(argv[1], "write"))
		write_forever(argv[2], strtoul(argv[4], NULL, 10));
	else if (argc > 3 && !strcmp(argv[1], "check"))
		check(open_image(argv[2]), argv + 4);
	else
		errx(2, "usage: power_load create|write|check FILE [SEED [NUMBER]...]");
	return 0;
}
