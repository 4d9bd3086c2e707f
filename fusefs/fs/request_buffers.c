/* Hands out the in-flight region's request buffers, and frees the pages of idle ones. */
#include "fs/request_buffers.h"

#include <sys/mman.h>

/*
 * More than the asynchronous requests that the kernel keeps in flight (MAX_BACKGROUND), since all
 * of those can be stuck on one device.
 */
#define REQUEST_BUFFER_COUNT 5120

/*
 * Free buffers keep their pages for a while, since faulting them in costs more than a request. Up
 * to MAX_SPARE_BYTES are kept for SPARE_LIFETIME, and RESTING_SPARE_BYTES indefinitely.
 */
#define MAX_SPARE_BYTES (16 * MIB)
#define RESTING_SPARE_BYTES (3 * MIB)
#define SPARE_LIFETIME SECOND

TAILQ_HEAD(request_buffer_list, request_buffer);

struct request_buffers {
	char *memory; /* constant */

	/* Protects the fields below. `spare_bytes` may be read without it. */
	pthread_mutex_t lock;
	struct request_buffer_list large, small; /* free and with pages; the latest first */
	/* Free buffers whose pages have been given back. */
	struct request_buffer_list empty;
	_Atomic size_t spare_bytes; /* of the first two lists */
	/* How many entries of `all` have been used so far. */
	size_t made;
	struct request_buffer all[REQUEST_BUFFER_COUNT];
};

struct request_buffers *request_buffers_create(void)
{
	char *memory = inflight_create(REQUEST_BUFFER_COUNT);
	struct request_buffers *pool = memory ? must_alloc(sizeof(*pool)) : NULL;

	if (!pool)
		return NULL;
	pool->memory = memory;
	TAILQ_INIT(&pool->large);
	TAILQ_INIT(&pool->small);
	TAILQ_INIT(&pool->empty);
	return pool;
}

void request_buffers_destroy(struct request_buffers *pool)
{
	inflight_destroy(pool->memory, REQUEST_BUFFER_COUNT);
	free(pool);
}

static char *start_of(const struct request_buffer *buffer)
{
	return (char *)buffer->request - REQUEST_OFFSET;
}

static struct request_buffer *remove_locked(struct request_buffers *pool,
					    struct request_buffer_list *list,
					    struct request_buffer *buffer)
{
	ASSERT_LOCKED(&pool->lock);
	if (buffer) {
		TAILQ_REMOVE(list, buffer, link);
		pool->spare_bytes -= buffer->present_bytes;
	}
	return buffer;
}

static struct request_buffer *take(struct request_buffers *pool,
				   struct request_buffer_list *preferred)
{
	struct request_buffer_list *lists[] = { preferred, &pool->empty, &pool->small };
	WITH_LOCK(&pool->lock);

	if (TAILQ_EMPTY(preferred) && TAILQ_EMPTY(&pool->empty) &&
	    pool->made < REQUEST_BUFFER_COUNT) {
		struct request_buffer *buffer = &pool->all[pool->made];

		buffer->request = (void *)(pool->memory + pool->made++ * REQUEST_BUFFER_BYTES +
					   REQUEST_OFFSET);
		return buffer;
	}
	for (size_t i = 0; i < ARRAY_SIZE(lists); i++)
		if (!TAILQ_EMPTY(lists[i]))
			return remove_locked(pool, lists[i], TAILQ_FIRST(lists[i]));
	return NULL;
}

struct request_buffer *request_buffer_take_large(struct request_buffers *pool)
{
	struct request_buffer *buffer = take(pool, &pool->large);

	if (!buffer || buffer->present_bytes == REQUEST_BUFFER_BYTES)
		return buffer;
	/* Linux before 5.14 lacks MADV_POPULATE_WRITE. */
	if (madvise(start_of(buffer), REQUEST_BUFFER_BYTES, MADV_POPULATE_WRITE) < 0)
		memset(start_of(buffer), 0, REQUEST_BUFFER_BYTES);
	buffer->present_bytes = REQUEST_BUFFER_BYTES;
	return buffer;
}

struct request_buffer *request_buffer_move_to_small(struct request_buffers *pool,
						    struct request_buffer *large)
{
	const struct fuse_in_header *from = large->request;
	struct request_buffer *small = take(pool, &pool->small);
	struct fuse_in_header header = *from;

	if (!small)
		return large;
	/*
	 * The next worker recognises a request by its number, so that is stored last. A worker that
	 * dies midway then leaves no partial copy that looks valid.
	 */
	header.unique = 0;
	*small->request = header;
	memcpy(small->request + 1, from + 1, from->len - sizeof(*from));
	atomic_signal_fence(memory_order_release);
	small->request->unique = from->unique;
	small->present_bytes =
		MAX(small->present_bytes, roundup(REQUEST_OFFSET + from->len, BLOCK_BYTES));
	request_buffer_return(pool, large);
	return small;
}

void request_buffer_return(struct request_buffers *pool, struct request_buffer *buffer)
{
	struct request_buffer_list *list =
		buffer->present_bytes == REQUEST_BUFFER_BYTES ? &pool->large : &pool->small;

	buffer->returned_at = clock_now(CLOCK_MONOTONIC_COARSE);
	pthread_mutex_lock(&pool->lock);
	TAILQ_INSERT_HEAD(list, buffer, link);
	pool->spare_bytes += buffer->present_bytes;
	pthread_mutex_unlock(&pool->lock);
	if (pool->spare_bytes > MAX_SPARE_BYTES)
		request_buffers_trim(pool);
}

/*
 * Takes out the buffer that has been free for longest, if its pages should be freed. One large
 * buffer always stays.
 */
static struct request_buffer *take_surplus(struct request_buffers *pool)
{
	WITH_LOCK(&pool->lock);
	struct request_buffer *large = TAILQ_LAST(&pool->large, request_buffer_list);
	struct request_buffer *oldest = TAILQ_LAST(&pool->small, request_buffer_list);

	if (large != TAILQ_FIRST(&pool->large) &&
	    (!oldest || large->returned_at < oldest->returned_at))
		oldest = large;
	if (!oldest || pool->spare_bytes <= RESTING_SPARE_BYTES ||
	    (pool->spare_bytes <= MAX_SPARE_BYTES &&
	     clock_now(CLOCK_MONOTONIC_COARSE) - oldest->returned_at < SPARE_LIFETIME))
		return NULL;
	return remove_locked(pool, oldest == large ? &pool->large : &pool->small, oldest);
}

bool request_buffers_trim(struct request_buffers *pool)
{
	struct request_buffer *buffer;

	while (pool->spare_bytes > RESTING_SPARE_BYTES && (buffer = take_surplus(pool))) {
		madvise(start_of(buffer), buffer->present_bytes, MADV_REMOVE);
		buffer->present_bytes = 0;
		WITH_LOCK(&pool->lock);

		TAILQ_INSERT_HEAD(&pool->empty, buffer, link);
	}
	return pool->spare_bytes > RESTING_SPARE_BYTES;
}
