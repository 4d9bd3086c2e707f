/*
 * Drives seeded random I/O at the files of DIRECTORY, does the same to plain files in REFERENCE,
 * and fails at the first difference. The files are kept, so a later run goes on from them.
 *
 *   torture [-s SEED] [-n OPERATIONS] [-t THREADS] [-F] [-k] DIRECTORY REFERENCE
 *
 *   -F  leave out fallocate, for a filesystem that has none
 *   -k  the daemon is going to be killed: stop then, and print "FILE OFFSET LENGTH" for each
 *       change whose outcome is in doubt
 *
 * A seed fixes each thread's choices, but not how the threads interleave; -t 1 repeats exactly.
 */
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "tests/tools/guest_locks.h"

#define BLOCK ((off_t)4096)
#define SPAN (1024 * BLOCK)
#define LONGEST (600 * BLOCK) /* more than two FUSE requests */
#define UNBOUNDED INT64_MAX
#define FILES 3
#define MAX_THREADS 16

enum kind {
	READ,
	WRITE,
	COPY,
	TRUNCATE,
	REOPEN,
	SYNC,
	PUNCH,
	ZERO,
	ALLOCATE,
	KINDS
};

static const struct {
	const char *name;
	int weight, fallocate_mode;
} kinds[KINDS] = {
	[READ] = { "read", 100, 0 },
	[WRITE] = { "write", 60, 0 },
	[COPY] = { "copy", 14, 0 },
	[TRUNCATE] = { "truncate", 3, 0 },
	[REOPEN] = { "reopen", 2, 0 },
	[SYNC] = { "sync", 1, 0 },
	[PUNCH] = { "punch", 8, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE },
	[ZERO] = { "zero", 6, FALLOC_FL_ZERO_RANGE },
	[ALLOCATE] = { "allocate", 2, 0 },
};

struct range {
	int file;
	off_t start, end;
};

struct worker {
	pthread_t thread;
	uint64_t random;
	long step;
	int descriptors[FILES];
	enum kind kind;
	struct range target, source;
	struct range writing, reading; /* under reservations_lock */
	uint8_t actual[LONGEST], expected[LONGEST];
};

static const char *const names[FILES] = { "a", "b", "c" };
static struct worker workers[MAX_THREADS];
static pthread_mutex_t reservations_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t reservation_released = PTHREAD_COND_INITIALIZER;
static int references[FILES], directory;
static long seed = 1, operations = 1000, threads = 4;
static bool without_fallocate, expect_kill;

static uint64_t next_random(uint64_t *state)
{
	uint64_t mixed = *state += 0x9e3779b97f4a7c15;

	mixed = (mixed ^ mixed >> 30) * 0xbf58476d1ce4e5b9;
	mixed = (mixed ^ mixed >> 27) * 0x94d049bb133111eb;
	return mixed ^ mixed >> 31;
}

static off_t below(struct worker *worker, off_t limit)
{
	return (off_t)(next_random(&worker->random) % (uint64_t)limit);
}

static off_t size_of(int descriptor)
{
	struct stat status;

	return fstat(descriptor, &status) ? -1 : status.st_size;
}

static _Noreturn void fail(const struct worker *worker, const char *what, off_t number)
{
	errx(1, "seed %ld, thread %td, step %ld: %s of %c, bytes %jd to %jd: %s (%jd)", seed,
	     worker - workers, worker->step, kinds[worker->kind].name, 'a' + worker->target.file,
	     (intmax_t)worker->target.start, (intmax_t)worker->target.end, what, (intmax_t)number);
}

/* Offsets crowd at the start and the end of a file, so that threads meet within one block. */
static struct range pick_range(struct worker *worker)
{
	static const off_t grains[] = { 1, 1, 512, BLOCK, BLOCK };
	static const off_t limits[] = {
		16, 600, BLOCK, 3 * BLOCK, 3 * BLOCK, 16 * BLOCK, 64 * BLOCK
	};
	int file = (int)below(worker, FILES);
	off_t grain = grains[below(worker, 5)], place = below(worker, 8);
	off_t limit = below(worker, 60) ? limits[below(worker, 7)] : LONGEST;
	off_t length = roundup(1 + below(worker, limit), grain);
	off_t start = below(worker, place < 3 ? 8 * BLOCK : SPAN);

	if (place == 0)
		start = MAX(0, MIN(size_of(references[file]), SPAN) - start + BLOCK);
	start -= start % grain;
	return (struct range){ file, start, start + length };
}

/*
 * Most blocks are zeros or one of a few patterns. The cache then has the old contents of a block,
 * so a stale digest shows up as wrong bytes.
 */
static void make_content(struct worker *worker, struct range range)
{
	for (off_t at = range.start, next; at < range.end; at = next) {
		static const off_t varieties[] = { 1, 16, 16, 16, 1024, UNBOUNDED };
		uint64_t block[BLOCK / 8] = { 0 };
		uint64_t state = below(worker, varieties[below(worker, 6)]);

		for (size_t i = 0; state && i < BLOCK / 8; i++)
			block[i] = next_random(&state);
		next = MIN(range.end, at - at % BLOCK + BLOCK);
		memcpy(worker->expected + (at - range.start), (char *)block + at % BLOCK,
		       next - at);
	}
}

static bool overlap(struct range left, struct range right)
{
	return left.file == right.file && MAX(left.start, right.start) < MIN(left.end, right.end);
}

/*
 * A thread reserves exactly the bytes that it reads or writes. That keeps the outcome defined, and
 * leaves in every other race. The caller holds `reservations_lock`.
 */
static bool try_reserve(struct worker *worker)
{
	struct range writing = worker->target, reading = worker->source;
	off_t size = size_of(references[writing.file]);

	if (worker->kind == READ) {
		reading = writing;
		writing = (struct range){ 0 };
	} else if (worker->kind == TRUNCATE || worker->kind == REOPEN || writing.end > size) {
		writing.start = MIN(writing.start, size);
		writing.end = UNBOUNDED;
	}
	for (const struct worker *other = workers; other < workers + threads; other++)
		if (overlap(writing, other->writing) || overlap(writing, other->reading) ||
		    overlap(reading, other->writing))
			return false;
	worker->writing = writing;
	worker->reading = reading;
	return true;
}

static void reserve(struct worker *worker)
{
	pthread_mutex_lock(&reservations_lock);
	while (!try_reserve(worker))
		pthread_cond_wait(&reservation_released, &reservations_lock);
	pthread_mutex_unlock(&reservations_lock);
}

static void release(struct worker *worker)
{
	pthread_mutex_lock(&reservations_lock);
	worker->writing = worker->reading = (struct range){ 0 };
	pthread_cond_broadcast(&reservation_released);
	pthread_mutex_unlock(&reservations_lock);
}

/* A dying daemon also causes short transfers and EIO, so errno cannot show that it was killed. */
static bool was_killed(void)
{
	return expect_kill && fstatfs(directory, &(struct statfs){ 0 });
}

static bool compare(struct worker *worker)
{
	struct range range = worker->target;
	size_t length = range.end - range.start;
	ssize_t wanted = pread(references[range.file], worker->expected, length, range.start);
	ssize_t got = pread(worker->descriptors[range.file], worker->actual, length, range.start);

	if (got < 0 || (got < wanted && was_killed()))
		return false;
	if (got != wanted)
		fail(worker, "the length is off", got - wanted);
	for (ssize_t i = 0; i < got; i++)
		if (worker->actual[i] != worker->expected[i])
			fail(worker, "a wrong byte", range.start + i);
	return true;
}

/* The reference sees only reads, writes and truncates, so it needs no filesystem's features. */
static bool write_reference(struct worker *worker, off_t length)
{
	struct range range = worker->target;

	return pwrite(references[range.file], worker->expected, length, range.start) == length;
}

static bool copy(struct worker *worker)
{
	struct range from = worker->source, to = worker->target;
	off_t length = from.end - from.start;
	off_t wanted = pread(references[from.file], worker->expected, length, from.start);
	ssize_t copied;

	do {
		copied = copy_file_range(worker->descriptors[from.file], &from.start,
					 worker->descriptors[to.file], &to.start, length, 0);
		length = worker->target.start + wanted - to.start;
	} while (copied > 0 && length > 0);
	if (copied < 0)
		return false;
	if (length)
		fail(worker, "the length is off", -length);
	return write_reference(worker, wanted);
}

static bool allocate(struct worker *worker)
{
	struct range range = worker->target;
	off_t length = range.end - range.start, size = size_of(references[range.file]);

	if (fallocate(worker->descriptors[range.file], kinds[worker->kind].fallocate_mode,
		      range.start, length))
		return false;
	if (worker->kind == ALLOCATE)
		return range.end <= size || !ftruncate(references[range.file], range.end);
	memset(worker->expected, 0, length);
	return write_reference(
		worker, worker->kind == PUNCH ? MAX(0, MIN(length, size - range.start)) : length);
}

static bool open_again(struct worker *worker, int file)
{
	off_t size;

	if (worker->descriptors[file] > 0 && close(worker->descriptors[file]))
		return false;
	worker->descriptors[file] = openat(directory, names[file], O_RDWR | O_CREAT, 0644);
	if (worker->descriptors[file] < 0)
		return false;
	/* The first file is written as by guests, the last as by anyone else, and one both ways. */
	if ((file == 0 || (file == 1 && (worker - workers) % 2 == 0)) &&
	    set_guest_locks(worker->descriptors[file], F_RDLCK))
		return false;
	size = size_of(worker->descriptors[file]);
	if (size >= 0 && size != size_of(references[file]))
		fail(worker, "the size is off", size - size_of(references[file]));
	return size >= 0;
}

/* Returns false, with errno set, if a system call fails. */
static bool perform(struct worker *worker)
{
	struct range range = worker->target;
	int descriptor = worker->descriptors[range.file];
	off_t length = range.end - range.start;

	switch (worker->kind) {
	case READ:
		return compare(worker);
	case WRITE:
		make_content(worker, range);
		errno = 0;
		return pwrite(descriptor, worker->expected, length, range.start) == length &&
		       write_reference(worker, length);
	case COPY:
		return copy(worker);
	case TRUNCATE:
		return !ftruncate(descriptor, range.start) &&
		       !ftruncate(references[range.file], range.start);
	case REOPEN:
		return open_again(worker, range.file);
	case SYNC:
		return !fdatasync(descriptor);
	default:
		return allocate(worker);
	}
}

static void choose(struct worker *worker)
{
	off_t total = 0;

	for (enum kind kind = READ; kind < (without_fallocate ? PUNCH : KINDS); kind++) {
		total += kinds[kind].weight;
		if (below(worker, total) < kinds[kind].weight)
			worker->kind = kind;
	}
	do {
		worker->target = pick_range(worker);
		worker->source = (struct range){ 0 };
		if (worker->kind != COPY)
			return;
		worker->source = pick_range(worker);
		/* Only a copy between equal places in their blocks can carry digests over. */
		if (below(worker, 2))
			worker->source.start +=
				worker->target.start % BLOCK - worker->source.start % BLOCK;
		worker->source.end =
			worker->source.start + worker->target.end - worker->target.start;
	} while (overlap(worker->source, worker->target));
}

static void *work(void *argument)
{
	struct worker *worker = argument;

	for (worker->step = 1; worker->step <= operations; worker->step++) {
		choose(worker);
		reserve(worker);
		if (perform(worker)) {
			release(worker);
			continue;
		}
		if (!was_killed())
			fail(worker, errno ? strerror(errno) : "a short write", errno);
		if (worker->kind != READ && worker->kind != REOPEN && worker->kind != SYNC)
			printf("%c %jd %jd\n", 'a' + worker->target.file,
			       (intmax_t)worker->target.start,
			       (intmax_t)(worker->target.end - worker->target.start));
		release(worker);
		return NULL;
	}
	if (expect_kill)
		errx(1, "the daemon was never killed");
	return NULL;
}

static void compare_all(struct worker *worker)
{
	worker->kind = READ;
	for (int file = 0; file < FILES; file++) {
		for (off_t at = 0; at <= size_of(references[file]); at += LONGEST) {
			worker->target = (struct range){ file, at, at + LONGEST };
			if (!compare(worker))
				fail(worker, strerror(errno), errno);
		}
	}
}

int main(int argc, char **argv)
{
	int option, reference;

	while ((option = getopt(argc, argv, "s:n:t:Fk")) != -1 && option != '?') {
		seed = option == 's' ? strtol(optarg, NULL, 10) : seed;
		operations = option == 'n' ? strtol(optarg, NULL, 10) : operations;
		threads = option == 't' ? strtol(optarg, NULL, 10) : threads;
		without_fallocate |= option == 'F';
		expect_kill |= option == 'k';
	}
	if (option == '?' || argc - optind != 2 || threads < 1 || threads > MAX_THREADS)
		errx(2,
		     "usage: torture [-s SEED] [-n COUNT] [-t THREADS] [-Fk] DIRECTORY REFERENCE");
	directory = open(argv[optind], O_PATH | O_DIRECTORY);
	reference = open(argv[optind + 1], O_PATH | O_DIRECTORY);
	for (int file = 0; file < FILES; file++) {
		references[file] = openat(reference, names[file], O_RDWR | O_CREAT, 0644);
		for (struct worker *worker = workers; worker < workers + threads; worker++) {
			worker->kind = REOPEN;
			worker->target.file = file;
			if (references[file] < 0 || !open_again(worker, file))
				err(1, "opening %c", 'a' + file);
		}
	}
	compare_all(workers);
	for (long i = 0; i < threads; i++) {
		workers[i].random = (uint64_t)seed << 32 | i;
		if (pthread_create(&workers[i].thread, NULL, work, &workers[i]))
			errx(1, "cannot start a thread");
	}
	for (long i = 0; i < threads; i++)
		pthread_join(workers[i].thread, NULL);
	if (!expect_kill)
		compare_all(workers);
	return 0;
}
