/*
 * A request stores its blocks' digests in the index (it "learns" them) after its reply, and a later
 * write to those blocks must cancel that. This is linked with --wrap, so that a request can be held
 * after its reply, just before it hashes its first block.
 */
#include <fcntl.h>
#include <semaphore.h>

#include "image/image.h"
#include "tests/unit/cache_reader.h"

struct mount {
	int root;
	struct cache *cache;
	struct guest_set *guests;
	struct store *store;
	struct peers *peers;
	struct image_set *images;
	struct image *image;
	struct backing backing;
};

static _Thread_local bool holds_next_hash;
static sem_t held, released;

struct content real_content_of(const void *block) __asm__("__real_content_of");
struct content held_content_of(const void *block) __asm__("__wrap_content_of");

struct content held_content_of(const void *block)
{
	if (holds_next_hash) {
		holds_next_hash = false;
		sem_post(&held);
		sem_wait(&released);
	}
	return real_content_of(block);
}

/* Opens an image of two blocks that are filled with the letter o, and are not in the index. */
static struct mount open_mount(const char *directory)
{
	struct mount mount = { .root = open(directory, O_RDONLY | O_DIRECTORY),
			       .cache = new_cache(MIB) };
	char text[2 * BLOCK_BYTES + 1] = "";

	write_file(directory, "disk", memset(text, 'o', 2 * BLOCK_BYTES));
	assert_int_equal(guest_set_open(mount.cache, (struct guest_options){ .scan = SCAN_OFF },
					&mount.guests),
			 0);
	mount.store = store_open(directory);
	mount.peers = peers_open("", "default", mount.cache, NULL, mount.guests);
	assert_int_equal(image_set_open(mount.root, mount.store, mount.cache, NULL, mount.peers,
					&mount.images),
			 0);
	mount.backing = backing_open(openat(mount.root, "disk", O_RDWR));
	assert_int_equal(image_open(mount.images, mount.backing.fd, &mount.image), 0);
	/* This waits until the new file's version has settled, so that requests may learn. */
	assert_int_equal(image_audit_begin(mount.image, &(struct audit){ .kind = AUDIT_INDEX }), 0);
	sem_init(&held, 0, 0);
	sem_init(&released, 0, 0);
	return mount;
}

static void close_mount(struct mount *mount)
{
	image_close(mount->image);
	backing_close(&mount->backing);
	image_set_close(mount->images);
	peers_close(mount->peers);
	store_close(mount->store);
	guest_set_close(mount->guests);
	cache_destroy(mount->cache);
	close(mount->root);
}

static void count_reply(void *replies)
{
	++*(int *)replies;
}

static bool write_letter(struct mount *mount, char letter, uint64_t offset, size_t length)
{
	_Alignas(BLOCK_BYTES) char data[2 * BLOCK_BYTES];
	struct write_request request = { memset(data, letter, length), length, offset, 0 };
	CLEANUP(request_end) struct request_context request_context;
	int replies = 0;

	request_begin(mount->guests, 0, &request_context);
	return image_write(mount->image, &mount->backing, &request_context, &request, count_reply,
			   &replies) == (ssize_t)length &&
	       replies == 1;
}

static void take_first_byte(void *letter, const struct iovec *pieces, size_t count)
{
	*(char *)letter = count ? *(const char *)pieces->iov_base : '\0';
}

static char read_letter(struct mount *mount, uint64_t offset, size_t length)
{
	CLEANUP(request_end) struct request_context request_context;
	CLEANUP(tier_await_late) struct late_reads *late_reads = NULL;
	char letter = '\0';

	request_begin(mount->guests, 0, &request_context);
	image_read(mount->image, &mount->backing, &request_context, offset, length, take_first_byte,
		   &letter, &late_reads);
	return letter;
}

static void *write_both_blocks(void *mount)
{
	holds_next_hash = true;
	return write_letter(mount, 'A', 0, 2 * BLOCK_BYTES) ? mount : NULL;
}

static void *read_both_blocks(void *mount)
{
	holds_next_hash = true;
	return read_letter(mount, 0, 2 * BLOCK_BYTES) == 'o' ? mount : NULL;
}

/* Writes and learns the first block, while an earlier request for both has yet to learn them. */
static void overtake(const char *directory, void *(*earlier)(void *), char its_letter)
{
	struct mount mount = open_mount(directory);
	uint64_t from_storage;
	pthread_t thread;
	void *result;

	assert_int_equal(pthread_create(&thread, NULL, earlier, &mount), 0);
	sem_wait(&held);
	assert_true(write_letter(&mount, 'B', 0, BLOCK_BYTES));
	sem_post(&released);
	pthread_join(thread, &result);
	assert_non_null(result);

	/* Both blocks come from the cache, so these reads show which digests the index has. */
	from_storage = counter_value(COUNTER_READ_STORAGE);
	assert_int_equal(read_letter(&mount, 0, BLOCK_BYTES), 'B');
	assert_int_equal(read_letter(&mount, BLOCK_BYTES, BLOCK_BYTES), its_letter);
	assert_int_equal(counter_value(COUNTER_READ_STORAGE), from_storage);
	close_mount(&mount);
}

static void a_later_write_cancels_the_learning_of_a_write(void **state)
{
	overtake(*state, write_both_blocks, 'A');
}

static void a_later_write_cancels_the_learning_of_a_read(void **state)
{
	overtake(*state, read_both_blocks, 'o');
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		scratch_test(a_later_write_cancels_the_learning_of_a_write),
		scratch_test(a_later_write_cancels_the_learning_of_a_read),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
