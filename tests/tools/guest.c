/*
 * A stand-in for a virtual machine. Its RAM is a page cache over its images, filled with O_DIRECT.
 * It checks every block that it is given, and exits with status 1 at the first wrong byte.
 *
 *   guest [-compressible] -create BLOCKS IMAGE SEED    writes an image
 *   guest -distinct ACCESSES TRACE                     prints how many blocks a trace needs
 *   guest [OPTION]... IMAGE SEED [IMAGE SEED]...       runs; blocks are numbered across the images
 *
 *   -name NAME          unused, but there for the host to see, as QEMU's is
 *   -pages COUNT        the size of its page cache (4096)
 *   -other COUNT        so many pages more, which are touched and never hold a block (0)
 *   -piece PAGES        its page cache is scattered among those in pieces of this size (512)
 *   -no-zeroing         does not zero a page before it reads into it, as with init_on_alloc=0
 *   -random             evicts any page, so that no age tells when
 *   -mergeable          RAM as QEMU's is by default; or -anonymous, or -memfd
 *   -lru                evicts the least recently used page; or -two-lists, as Linux does
 *   -forgetful          keeps nothing that it reads
 *   -compressible       the images were created so
 *
 * It obeys lines on standard input until that ends, and answers each with a line of two numbers:
 * the misses, and the microseconds that the slowest read took.
 *
 *   read FIRST COUNT          accesses these blocks in order
 *   loop BLOCKS ACCESSES      cycles through the first BLOCKS, from where it last stopped
 *   uniform BLOCKS ACCESSES   picks among them evenly, a request's worth at a time
 *   zipf BLOCKS ACCESSES      picks the n-th with a weight of 1/n
 *   trace FIRST COUNT PATH    replays part of a file of little-endian 32-bit block numbers
 *   write FIRST COUNT SEED    writes that seed's blocks, and keeps them
 *   request BLOCKS            joins up to so many neighbouring misses in one read (1)
 *   pace MISSES               makes at most so many a second; 0 is no limit
 *   drop                      evicts everything
 *   grow PAGES                plugs in more RAM
 *   balloon PAGES             sets how much of the end of its RAM is given back
 *   scribble                  from now on, a thread rewrites its pages as fast as it can
 *   fork                      shares its pages with an idle child, as KSM would with another guest
 */
#include <fcntl.h>
#include <getopt.h>
#include <math.h>
#include <pthread.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/uio.h>
#include <time.h>

#include "common/base/util.h"
#include "guest_ram.h"

#define LARGEST_REQUEST 64

struct block {
	struct page *page;
	int descriptor;
	uint32_t number; /* in its image */
	uint32_t seed;
};

struct order {
	size_t first, second;
	const char *word;
};

static struct ram ram;
static struct block *blocks;
static size_t block_count;
static bool forgetful, compressible;
static uint64_t random_state;

/* Neighbouring misses that have pages, and wait to be read together. */
static struct block *pending;
static size_t pending_count, request_blocks = 1;

static size_t misses, misses_a_second;
static int64_t slowest_read, next_read_due;

static int64_t microseconds_now(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

/* Time lost to a busy machine is not made up, for that would be a burst. */
static void keep_pace(size_t count)
{
	int64_t now = microseconds_now();

	if (!misses_a_second)
		return;
	next_read_due = MAX(next_read_due, now - 1000) + count * 1000000 / misses_a_second;
	if (next_read_due > now + 1000)
		usleep(next_read_due - now);
}

static void read_pending(void)
{
	struct iovec vector[LARGEST_REQUEST];
	uint64_t expected[BLOCK_WORDS];
	int64_t elapsed;

	if (!pending_count)
		return;
	for (size_t i = 0; i < pending_count; i++)
		vector[i] = (struct iovec){ pending[i].page->words, BLOCK };
	keep_pace(pending_count);
	elapsed = -microseconds_now();
	if (preadv(pending->descriptor, vector, (int)pending_count,
		   (off_t)(pending->number * BLOCK)) != (ssize_t)(pending_count * BLOCK))
		err(1, "a read of block %u failed or was short", pending->number);
	elapsed += microseconds_now();
	slowest_read = MAX(slowest_read, elapsed);
	for (struct block *block = pending; block < pending + pending_count; block++) {
		derive_block(expected, block->seed, block->number, compressible);
		if (memcmp(block->page->words, expected, BLOCK) != 0)
			errx(1, "block %u has wrong bytes", block->number);
		block->page->busy = false;
		if (forgetful)
			ram_evict(&ram, block->page);
	}
	misses += pending_count;
	pending_count = 0;
}

static struct block *find_block(size_t number)
{
	if (number >= block_count)
		errx(2, "block %zu is beyond the images", number);
	return &blocks[number];
}

static void access_block(size_t number)
{
	struct block *block = find_block(number);

	if (pending_count && (block != pending + pending_count || !block->number || block->page))
		read_pending();
	if (block->page) {
		ram_touch(&ram, block->page);
		return;
	}
	ram_take(&ram, &block->page);
	if (!pending_count)
		pending = block;
	if (++pending_count == request_blocks)
		read_pending();
}

static void obey_read(struct order order)
{
	for (size_t i = 0; i < order.second; i++)
		access_block(order.first + i);
}

static void obey_loop(struct order order)
{
	static size_t position;

	for (size_t i = 0; i < order.second; i++)
		access_block(position++ % order.first);
}

static void obey_uniform(struct order order)
{
	size_t first = 0;

	for (size_t i = 0; i < order.second; i++) {
		if (i % request_blocks == 0)
			first = next_random(&random_state) % howmany(order.first, request_blocks);
		access_block((first * request_blocks + i % request_blocks) % order.first);
	}
}

static void obey_zipf(struct order order)
{
	for (size_t i = 0; i < order.second; i++) {
		double fraction = (double)(next_random(&random_state) >> 11) * 0x1p-53;

		access_block((size_t)pow((double)order.first, fraction) - 1);
	}
}

static void obey_trace(struct order order)
{
	struct trace trace = load_trace(order.word, order.first + order.second);

	for (size_t i = order.first; i < trace.length; i++)
		access_block(trace.blocks[i]);
	free(trace.blocks);
}

static void obey_write(struct order order)
{
	for (size_t i = 0; i < order.second; i++) {
		struct block *block = find_block(order.first + i);

		if (block->page)
			ram_evict(&ram, block->page);
		ram_take(&ram, &block->page);
		block->seed = strtoul(order.word, NULL, 10);
		derive_block(block->page->words, block->seed, block->number, compressible);
		keep_pace(1);
		if (pwrite(block->descriptor, block->page->words, BLOCK,
			   (off_t)(block->number * BLOCK)) != BLOCK)
			err(1, "a write of block %u failed or was short", block->number);
		block->page->busy = false;
	}
}

static void obey_request(struct order order)
{
	if (order.first < 1 || order.first > MIN(LARGEST_REQUEST, ram.count))
		errx(2, "a request has 1 to %d blocks, and must fit in RAM", LARGEST_REQUEST);
	request_blocks = order.first;
}

static void obey_pace(struct order order)
{
	misses_a_second = order.first;
}

static void obey_drop(struct order order __attribute__((unused)))
{
	for (size_t i = 0; i < block_count; i++)
		if (blocks[i].page)
			ram_evict(&ram, blocks[i].page);
}

static void obey_grow(struct order order)
{
	ram_grow(&ram, order.first, 0, 1);
}

static void obey_balloon(struct order order)
{
	ram_balloon(&ram, order.first);
}

static void *scribble(void *argument)
{
	for (;;)
		ram_scribble(argument, 1);
	return NULL;
}

static void obey_scribble(struct order order __attribute__((unused)))
{
	pthread_t thread;

	/*
	 * Invert every second page first. Half of the pages are then wrong at all times, wherever a
	 * busy machine stops the thread.
	 */
	ram_scribble(&ram, 2);
	if (pthread_create(&thread, NULL, scribble, &ram))
		errx(1, "cannot start a thread");
}

static void obey_fork(struct order order __attribute__((unused)))
{
	pid_t parent = getpid(), child = fork();

	if (child < 0)
		err(1, "fork");
	if (child)
		return;
	/* Open images would keep the mount busy for a moment after the parent has gone. */
	closefrom(0);
	prctl(PR_SET_PDEATHSIG, SIGKILL);
	if (getppid() == parent)
		pause();
	_exit(0);
}

static const struct command {
	const char *name;
	int arguments;
	void (*obey)(struct order order);
} commands[] = {
	{ "read", 2, obey_read },	{ "loop", 2, obey_loop },
	{ "uniform", 2, obey_uniform }, { "zipf", 2, obey_zipf },
	{ "trace", 3, obey_trace },	{ "write", 3, obey_write },
	{ "request", 1, obey_request }, { "pace", 1, obey_pace },
	{ "drop", 0, obey_drop },	{ "grow", 1, obey_grow },
	{ "balloon", 1, obey_balloon }, { "scribble", 0, obey_scribble },
	{ "fork", 0, obey_fork },	{ NULL, 0, NULL },
};

static void obey(const char *line)
{
	char name[16] = "", word[4096] = "";
	struct order order = { .word = word };
	int fields =
		sscanf(line, "%15s %zu %zu %4095[^\n]", name, &order.first, &order.second, word);
	const struct command *command = commands;

	while (command->name && strcmp(command->name, name) != 0)
		command++;
	if (!command->name || fields != 1 + command->arguments)
		errx(2, "not a command: %s", line);
	misses = 0;
	slowest_read = 0;
	command->obey(order);
	read_pending();
	printf("%zu %lld\n", misses, (long long)slowest_read);
	fflush(stdout);
}

static void attach_image(const char *path, uint32_t seed)
{
	int descriptor = open(path, O_RDWR | O_DIRECT);
	off_t size = descriptor < 0 ? -1 : lseek(descriptor, 0, SEEK_END);

	if (size < 0)
		err(1, "%s", path);
	blocks = resize_array(blocks, block_count + size / BLOCK, sizeof(*blocks));
	for (uint32_t number = 0; number < size / BLOCK; number++)
		blocks[block_count++] = (struct block){ NULL, descriptor, number, seed };
}

static int create_image(const char *path, uint32_t seed, size_t count)
{
	FILE *file = fopen(path, "wb");
	uint64_t words[BLOCK_WORDS];

	if (!file)
		err(1, "%s", path);
	for (uint32_t number = 0; number < count; number++) {
		derive_block(words, seed, number, compressible);
		if (fwrite(words, BLOCK, 1, file) != 1)
			err(1, "%s", path);
	}
	/* Leaves nothing for the device to write, or the page cache to answer, while tests count.
	 */
	if (fflush(file) || fsync(fileno(file)))
		err(1, "%s", path);
	posix_fadvise(fileno(file), 0, 0, POSIX_FADV_DONTNEED);
	return fclose(file) != 0;
}

static int count_distinct(const char *path, size_t accesses)
{
	struct trace trace = load_trace(path, accesses);

	printf("%u\n", trace.distinct);
	free(trace.blocks);
	return 0;
}

int main(int argc, char **argv)
{
	static const struct option options[] = {
		{ "create", required_argument, NULL, 'c' },
		{ "distinct", required_argument, NULL, 'd' },
		{ "name", required_argument, NULL, 'n' },
		{ "pages", required_argument, NULL, 'p' },
		{ "other", required_argument, NULL, 'o' },
		{ "piece", required_argument, NULL, 's' },
		{ "no-zeroing", no_argument, NULL, 'Z' },
		{ "random", no_argument, NULL, 'r' },
		{ "anonymous", no_argument, NULL, 'a' },
		{ "memfd", no_argument, NULL, 'm' },
		{ "two-lists", no_argument, NULL, 't' },
		{ "forgetful", no_argument, NULL, 'f' },
		{ "mergeable", no_argument, NULL, 'k' },
		{ "lru", no_argument, NULL, 'l' },
		{ "compressible", no_argument, NULL, 'z' },
		{ NULL, 0, NULL, 0 },
	};
	size_t pages = 4096, other = 0, piece = 512, create = 0, distinct = 0;
	char line[8192];
	int option;

	while ((option = getopt_long_only(argc, argv, "", options, NULL)) != -1) {
		if (option == 'c')
			create = strtoul(optarg, NULL, 10);
		else if (option == 'd')
			distinct = strtoul(optarg, NULL, 10);
		else if (option == 'p')
			pages = strtoul(optarg, NULL, 10);
		else if (option == 'o')
			other = strtoul(optarg, NULL, 10);
		else if (option == 's')
			piece = MAX(strtoul(optarg, NULL, 10), 1);
		else if (option == 'Z')
			ram.keeps_contents = true;
		else if (option == 'r')
			ram.evicts_at_random = true;
		else if (option == 'a' || option == 'm')
			ram.kind = option == 'a' ? ANONYMOUS : MEMFD;
		else if (option == 'k')
			ram.kind = MERGEABLE;
		else if (option == 't' || option == 'l')
			ram.two_lists = option == 't';
		else if (option == 'f')
			forgetful = true;
		else if (option == 'z')
			compressible = true;
		else if (option != 'n')
			return 2;
	}
	argc -= optind;
	argv += optind;
	if (distinct && argc == 1)
		return count_distinct(argv[0], distinct);
	if (!argc || argc % 2)
		errx(2, "usage: guest [OPTION]... IMAGE SEED [IMAGE SEED]...");
	if (create)
		return create_image(argv[0], strtoul(argv[1], NULL, 10), create);

	for (int i = 0; i < argc; i += 2)
		attach_image(argv[i], strtoul(argv[i + 1], NULL, 10));
	ram_start(&ram, pages);
	ram_grow(&ram, pages, other, piece);
	while (fgets(line, sizeof(line), stdin))
		obey(line);
	return 0;
}
