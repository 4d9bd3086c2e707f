/*
 * A pool of I/O buffers, with a free list for each power-of-two size. Up to MAX_KEPT bytes are kept
 * for reuse, which saves an mmap() and its page faults for most requests.
 */
#include "common/base/buffer.h"

#include <sys/mman.h>

#define SMALLEST (4 * KIB)
#define MAX_KEPT (4 * MIB)

enum {
	ORDERS = 10 /* size classes, each twice the size of the one before */
};

/* A free buffer holds its own list link. */
struct kept {
	struct kept *next;
};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct kept *kept[ORDERS];
static size_t kept_bytes;

static size_t order_of(size_t size)
{
	size_t order = 0;

	while (SMALLEST << order < size)
		order++;
	return order;
}

/* Removes and returns a free buffer of this size class, or NULL. */
static void *take(size_t order)
{
	struct kept *first = kept[order];

	if (first) {
		kept[order] = first->next;
		kept_bytes -= SMALLEST << order;
	}
	return first;
}

struct buffer buffer_get(size_t size)
{
	size_t order = order_of(size);
	void *bytes;

	pthread_mutex_lock(&lock);
	bytes = take(order);
	pthread_mutex_unlock(&lock);
	if (!bytes)
		bytes = mmap(NULL, SMALLEST << order, PROT_READ | PROT_WRITE,
			     MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	return (struct buffer){ bytes == MAP_FAILED ? NULL : bytes, SMALLEST << order };
}

void buffer_put(struct buffer *buffer)
{
	struct kept *returned = (struct kept *)buffer->bytes;
	size_t order = order_of(buffer->size);

	if (!returned)
		return;
	buffer->bytes = NULL;
	WITH_LOCK(&lock);

	/* Always keep the buffer just used. To make room for it, unmap the largest ones first. */
	for (size_t other = ORDERS; other--;)
		while (kept[other] && kept_bytes + buffer->size > MAX_KEPT)
			munmap(take(other), SMALLEST << other);
	returned->next = kept[order];
	kept[order] = returned;
	kept_bytes += buffer->size;
}
