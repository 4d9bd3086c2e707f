/* peerd's direct reads of a real cache, through the descriptors that a mount would give it. */
#include <fcntl.h>
#include <netinet/in.h>
#include <sys/mman.h>
#include <sys/wait.h>

#include "cache/adoption.h"
#include "cache/sharing.h"
#include "common/sys/closer.h"
#include "common/sys/descriptors.h"
#include "peerd/direct_read.h"
#include "tests/unit/cache_reader.h"

#define SIZE (8 * MIB)
#define BLOCKS (SIZE / BLOCK_BYTES)
#define NOBODY 65534

static struct cache *cache;
static struct direct_reader *direct_reader;

static struct direct_reader *open_direct_reader(void)
{
	int fds[CACHE_FILES];

	assert_int_equal(cache_open_files(cache, fds), 0);
	return direct_read_open(fds);
}

static int open_both(void **state)
{
	(void)state;
	cache = new_cache(SIZE);
	cache_use_compression(cache, true);
	direct_reader = open_direct_reader();
	return !direct_reader;
}

static int close_both(void **state)
{
	(void)state;
	direct_read_close(direct_reader);
	if (cache)
		cache_destroy(cache);
	return 0;
}

static struct test_block block_for(uint64_t number)
{
	return noisy_block(number, 100 + number * 977 % 3997);
}

static void fill(uint64_t first, uint64_t count)
{
	for (uint64_t number = first; number < first + count; number++) {
		struct test_block block = block_for(number);

		read_as(cache, &block, (struct cache_user){ 0 });
		while (cache_tend(cache))
			;
	}
}

static struct wanted_block look_for(uint64_t number)
{
	struct test_block block = block_for(number);
	uint8_t bytes[BLOCK_BYTES];
	struct wanted_block wanted = { .digest = &block.content.digest, .destination = bytes };

	direct_read_block(direct_reader, &wanted);
	if (wanted.found)
		assert_memory_equal(bytes, block.words, BLOCK_BYTES);
	return (struct wanted_block){ .found = wanted.found, .kept = wanted.kept };
}

static uint64_t count_found(uint64_t count)
{
	uint64_t found = 0;

	for (uint64_t number = 0; number < count; number++)
		found += look_for(number).found;
	return found;
}

static void it_finds_what_the_cache_has_as_that_changes(void **state)
{
	(void)state;
	assert_int_equal(count_found(10), 0);
	fill(0, BLOCKS / 2);
	assert_int_equal(count_found(BLOCKS), BLOCKS / 2);

	fill(0, 3 * BLOCKS);
	assert_in_range(cache_usage(cache).compressed_blocks, BLOCKS / 2, 3 * BLOCKS);
	assert_int_equal(count_found(3 * BLOCKS), cache_usage(cache).blocks);

	cache_resize(cache, 2 * MIB);
	assert_int_equal(count_found(3 * BLOCKS), cache_usage(cache).blocks);
	cache_drop(cache);
	assert_int_equal(count_found(3 * BLOCKS), 0);
}

static void it_promises_only_what_the_cache_would(void **state)
{
	static const enum cache_arrival arrivals[] = { ARRIVAL_READ, ARRIVAL_SPARE,
						       ARRIVAL_YIELDED };

	(void)state;
	for (uint64_t i = 0; i < ARRAY_SIZE(arrivals); i++) {
		struct test_block block = block_for(i);

		cache_offer(cache, &block.content.digest, block.words, (struct cache_user){ 0 },
			    arrivals[i]);
		assert_true(look_for(i).found);
		assert_int_equal(look_for(i).kept, arrivals[i] == ARRIVAL_READ);
	}
}

static void a_block_whose_bytes_have_changed_is_not_found(void **state)
{
	struct test_block block = block_for(0);
	struct cache_pin pin;

	(void)state;
	fill(0, 2);
	assert_true(cache_read(cache, &block.content.digest, (struct cache_user){ 0 }, &pin));
	((uint8_t *)pin.bytes)[BLOCK_BYTES - 1] ^= 1;
	cache_unpin(cache, &pin);
	assert_false(look_for(0).found);
	assert_true(look_for(1).found);
}

static void *churn(void *done)
{
	for (uint64_t round = 0; round < 24; round++) {
		fill(round % 3 * BLOCKS / 2, BLOCKS / 2);
		cache_resize(cache, round % 2 ? SIZE : MIB);
		if (round % 7 == 6)
			cache_drop(cache);
	}
	*(atomic_bool *)done = true;
	return NULL;
}

static void blocks_are_right_while_the_cache_changes_under_it(void **state)
{
	atomic_bool done = false;
	uint64_t found = 0;
	pthread_t thread;

	(void)state;
	assert_int_equal(thread_start(&thread, "churn", churn, &done), 0);
	while (!done)
		found += count_found(2 * BLOCKS);
	pthread_join(thread, NULL);
	assert_int_not_equal(found, 0);
}

/* Filling the arena with small numbers makes chains that loop, and slots that look nearly valid. */
static void nonsense_in_the_arena_is_survived(void **state)
{
	static uint16_t words[EXTENT_BYTES / 2];
	unsigned int seed = 1;

	(void)state;
	fill(0, 200);
	for (unsigned int largest = 1; largest < UINT16_MAX; largest *= 4) {
		for (size_t i = 0; i < ARRAY_SIZE(words); i++)
			words[i] = i % 2 ? 0 : (1 << POSITION_BITS) + rand_r(&seed) % largest;
		for (off_t extent = 1; extent <= 16; extent++)
			assert_int_equal(pwrite(cache_memory(cache).fds[CACHE_ARENA], words,
						sizeof(words), extent * (off_t)EXTENT_BYTES),
					 sizeof(words));
		assert_int_equal(count_found(200), 0);
	}
}

static void other_files_and_other_versions_are_refused(void **state)
{
	const uint32_t version = ARENA_VERSION + 1;
	int fds[CACHE_FILES];

	(void)state;
	assert_null(direct_read_open((int[]){ -1, -1 }));
	assert_int_equal(cache_open_files(cache, fds), 0);
	assert_null(direct_read_open((int[]){ dup(fds[CACHE_TABLES]), dup(fds[CACHE_ARENA]) }));
	assert_null(direct_read_open((int[]){ dup(fds[CACHE_ARENA]), memfd_create("empty", 0) }));
	assert_null(
		direct_read_open((int[]){ dup(fds[CACHE_ARENA]), open("/dev/zero", O_RDONLY) }));
	descriptors_close(fds, CACHE_FILES);
	assert_int_equal(pwrite(cache_memory(cache).fds[CACHE_ARENA], &version, sizeof(version),
				offsetof(struct arena_header, version)),
			 sizeof(version));
	assert_null(open_direct_reader());
}

static bool can_change(int fd)
{
	return pwrite(fd, "x", 1, 0) >= 0 || !ftruncate(fd, 0) || !fchmod(fd, 0666) ||
	       !fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, 1) ||
	       mmap(NULL, 1, PROT_WRITE, MAP_SHARED, fd, 0) != MAP_FAILED ||
	       reopen(fd, O_RDWR) >= 0;
}

static void another_user_can_read_and_not_write(void **state)
{
	int fds[CACHE_FILES], status;
	pid_t child;

	(void)state;
	if (geteuid())
		skip();
	assert_int_equal(cache_open_files(cache, fds), 0);
	child = fork();
	if (!child)
		_exit(setresgid(NOBODY, NOBODY, NOBODY) || setresuid(NOBODY, NOBODY, NOBODY) ||
		      can_change(fds[CACHE_ARENA]) || can_change(fds[CACHE_TABLES]) ||
		      !direct_read_open(fds));
	assert_int_equal(waitpid(child, &status, 0), child);
	assert_int_equal(status, 0);
	descriptors_close(fds, CACHE_FILES);
}

static void a_cache_that_has_ended_takes_no_memory(void **state)
{
	int fds[CACHE_FILES];
	struct stat file;

	(void)state;
	fill(0, 100);
	assert_int_equal(cache_open_files(cache, fds), 0);
	cache_destroy(cache);
	cache = NULL;
	assert_int_equal(count_found(100), 0);
	for (size_t i = 0; i < CACHE_FILES; i++) {
		assert_int_equal(fstat(fds[i], &file), 0);
		assert_int_equal(file.st_blocks, 0);
	}
	descriptors_close(fds, CACHE_FILES);
}

/* Returns a socket whose last close blocks for `seconds`, or until `*other_end` is closed. */
static int lingering_socket(int seconds, int *other_end)
{
	struct sockaddr_in address = { .sin_family = AF_INET,
				       .sin_addr.s_addr = htonl(INADDR_LOOPBACK) };
	AUTO_CLOSE int listener = socket(AF_INET, SOCK_STREAM, 0);
	int fd = socket(AF_INET, SOCK_STREAM, 0);
	const struct linger linger = { 1, seconds };
	static const char bytes[64 * KIB];

	assert_int_equal(bind(listener, (struct sockaddr *)&address, sizeof(address)), 0);
	assert_int_equal(listen(listener, 1), 0);
	getsockname(listener, (struct sockaddr *)&address, &(socklen_t){ sizeof(address) });
	assert_int_equal(connect(fd, (struct sockaddr *)&address, sizeof(address)), 0);
	*other_end = accept(listener, NULL, NULL);
	while (send(fd, bytes, sizeof(bytes), MSG_DONTWAIT) > 0)
		;
	assert_int_equal(setsockopt(fd, SOL_SOCKET, SO_LINGER, &linger, sizeof(linger)), 0);
	return fd;
}

/* The lingering socket stands in for a large cache, whose last close is slow too. */
static void a_slow_close_holds_nobody_up(void **state)
{
	const int seconds = 20;
	int other_end, fd = lingering_socket(seconds, &other_end);
	nanoseconds began = monotonic_now();

	(void)state;
	assert_int_equal(closer_start(), 0);
	assert_null(direct_read_open((int[CACHE_FILES]){ fd, -1 }));
	close(other_end);
	closer_stop();
	assert_true(monotonic_now() - began < (seconds - 1) * SECOND);
	assert_int_equal(fcntl(fd, F_GETFD), -1);
}

#define direct_read_test(test) cmocka_unit_test_setup_teardown(test, open_both, close_both)

int main(void)
{
	const struct CMUnitTest tests[] = {
		direct_read_test(it_finds_what_the_cache_has_as_that_changes),
		direct_read_test(it_promises_only_what_the_cache_would),
		direct_read_test(a_block_whose_bytes_have_changed_is_not_found),
		direct_read_test(blocks_are_right_while_the_cache_changes_under_it),
		direct_read_test(nonsense_in_the_arena_is_survived),
		direct_read_test(other_files_and_other_versions_are_refused),
		direct_read_test(another_user_can_read_and_not_write),
		direct_read_test(a_cache_that_has_ended_takes_no_memory),
		cmocka_unit_test(a_slow_close_holds_nobody_up),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
