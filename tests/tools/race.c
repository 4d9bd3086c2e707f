/*
 * Races readers and writers on the same few blocks of FILE, whose backing file is BACKING.
 *
 *   race SEED ROUNDS FILE BACKING
 *
 * Each sector of the first two thirds has one writer, who fills it with a version that counts up.
 * A read must show a version between the last one finished before it and the last one begun after
 * it. In the first third a writer owns whole blocks; in the second, writers share each block. In
 * the last third anyone writes anywhere, so only the backing file can say who won: it is compared
 * after each round. There are few versions, so the cache holds what a stale digest would ask for.
 */
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/aio_abi.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#define SECTOR ((size_t)512)
#define BLOCK ((size_t)4096)
#define BLOCK_SECTORS (BLOCK / SECTOR)
#define WRITERS ((size_t)3)
#define READERS ((size_t)3)
#define THIRD (WRITERS * BLOCK_SECTORS)
#define SECTORS (3 * THIRD)

enum {
	VERSIONS = 32,
	WRITES_IN_ROUND = 12
};

struct actor {
	_Alignas(BLOCK) uint8_t buffer[SECTORS * SECTOR];
	pthread_t thread;
	size_t number;
	unsigned int random;
	aio_context_t context;
};

static struct actor actors[WRITERS + READERS];
static atomic_uint begun[2 * THIRD], finished[2 * THIRD];
static atomic_size_t writers_left;
static atomic_ulong overlapping_reads;
static int plain, direct, backing;

static size_t below(struct actor *actor, size_t limit)
{
	return rand_r(&actor->random) % limit;
}

/* The kernel runs one synchronous write on a file at a time; only asynchronous ones overlap. */
static long write_asynchronously(struct actor *actor, size_t length, off_t offset)
{
	struct iocb request = { .aio_lio_opcode = IOCB_CMD_PWRITE,
				.aio_fildes = direct,
				.aio_buf = (uintptr_t)actor->buffer,
				.aio_nbytes = length,
				.aio_offset = offset };
	struct iocb *list = &request;
	struct io_event event = { 0 };

	if (syscall(SYS_io_submit, actor->context, 1, &list) != 1 ||
	    syscall(SYS_io_getevents, actor->context, 1, 1, &event, NULL) != 1)
		return -errno;
	return event.res;
}

static void fill(struct actor *actor, size_t first, size_t count, int value)
{
	off_t offset = (off_t)(first * SECTOR), length = (off_t)(count * SECTOR);
	long written = -EINVAL;

	if (!value && below(actor, 2)) {
		if (fallocate(plain, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, length))
			err(1, "punch");
		return;
	}
	memset(actor->buffer, value, length);
	if (below(actor, 4))
		written = write_asynchronously(actor, length, offset);
	/* O_DIRECT may refuse a part of a 4 KiB sector. */
	if (written == -EINVAL)
		written = pwrite(plain, actor->buffer, length, offset);
	if (written != length)
		errx(1, "a write to sector %zu returned %ld", first, written);
}

static void write_next_version(struct actor *actor, size_t first, size_t count)
{
	unsigned int version = finished[first] + 1;

	for (size_t i = first; i < first + count; i++)
		begun[i] = version;
	fill(actor, first, count, (int)(version % VERSIONS));
	for (size_t i = first; i < first + count; i++)
		finished[i] = version;
}

static void *write_round(void *argument)
{
	struct actor *actor = argument;

	for (int i = 0; i < WRITES_IN_ROUND; i += 3) {
		size_t grain = below(actor, 4) ? BLOCK_SECTORS : 1;
		size_t first = below(actor, THIRD / grain);
		size_t count = 1 + below(actor, THIRD / grain - first);

		write_next_version(actor, actor->number * BLOCK_SECTORS, BLOCK_SECTORS);
		write_next_version(
			actor, THIRD + below(actor, BLOCK_SECTORS) * WRITERS + actor->number, 1);
		fill(actor, 2 * THIRD + first * grain, count * grain, (int)below(actor, VERSIONS));
	}
	writers_left--;
	return NULL;
}

static void read_and_check(struct actor *actor, size_t first, size_t count)
{
	unsigned int oldest[2 * THIRD];

	for (size_t i = 0; i < 2 * THIRD; i++)
		oldest[i] = finished[i];
	if (pread(plain, actor->buffer, count * SECTOR, (off_t)(first * SECTOR)) !=
	    (ssize_t)(count * SECTOR))
		err(1, "a read of sector %zu failed or was short", first);
	for (size_t sector = first; sector < first + count && sector < 2 * THIRD; sector++) {
		const uint8_t *bytes = actor->buffer + (sector - first) * SECTOR;
		unsigned int newest = begun[sector];

		overlapping_reads += newest != oldest[sector];
		for (size_t i = 0; i < SECTOR; i++)
			if (bytes[i] >= VERSIONS ||
			    (bytes[i] - oldest[sector]) % VERSIONS > newest - oldest[sector])
				errx(1, "sector %zu holds version %u, expected %u to %u", sector,
				     bytes[i], oldest[sector] % VERSIONS, newest % VERSIONS);
	}
}

static void *read_round(void *argument)
{
	struct actor *actor = argument;

	while (writers_left) {
		size_t grain = below(actor, 4) ? BLOCK_SECTORS : 1;
		size_t first = below(actor, SECTORS / grain);

		read_and_check(actor, first * grain,
			       (1 + below(actor, SECTORS / grain - first)) * grain);
	}
	return NULL;
}

static void compare_with_backing(long round)
{
	if (pread(backing, actors[1].buffer, SECTORS * SECTOR, 0) != SECTORS * SECTOR)
		err(1, "reading the backing file");
	read_and_check(actors, 0, SECTORS);
	for (size_t i = 0; i < SECTORS * SECTOR; i++)
		if (actors[0].buffer[i] != actors[1].buffer[i])
			errx(1, "round %ld: sector %zu reads as %u, but the backing file has %u",
			     round, i / SECTOR, actors[0].buffer[i], actors[1].buffer[i]);
}

int main(int argc, char **argv)
{
	if (argc != 5)
		errx(2, "usage: race SEED ROUNDS FILE BACKING");
	plain = open(argv[3], O_RDWR | O_CREAT | O_TRUNC, 0644);
	direct = open(argv[3], O_WRONLY | O_DIRECT);
	backing = open(argv[4], O_RDONLY | O_DIRECT);
	if (plain < 0 || direct < 0 || backing < 0 || ftruncate(plain, SECTORS * SECTOR))
		err(1, "preparing %s", argv[3]);
	for (size_t i = 0; i < WRITERS + READERS; i++) {
		actors[i].number = i;
		actors[i].random = strtoul(argv[1], NULL, 10) * (WRITERS + READERS) + i;
		if (i < WRITERS && syscall(SYS_io_setup, 1, &actors[i].context))
			err(1, "io_setup");
	}
	for (long round = 0; round < strtol(argv[2], NULL, 10); round++) {
		writers_left = WRITERS;
		for (size_t i = 0; i < WRITERS + READERS; i++)
			if (pthread_create(&actors[i].thread, NULL,
					   i < WRITERS ? write_round : read_round, &actors[i]))
				errx(1, "cannot start a thread");
		for (size_t i = 0; i < WRITERS + READERS; i++)
			pthread_join(actors[i].thread, NULL);
		compare_with_backing(round);
	}
	if (!overlapping_reads)
		errx(1, "no read overlapped a write, so nothing was tested");
	return 0;
}
