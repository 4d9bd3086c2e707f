#include "cache/arena.h"

#include <fcntl.h>
#include <sys/mman.h>

#define ARENA_MAGIC "vmcachefs arena"
#define EXTENT_BYTES (256 * KIB)
#define PAGE_BYTES ((size_t)4096)

enum {
	ARENA_VERSION = 1,
	HEADER_BYTES = 64,
	POSITION_BITS = 10,
	CLASSES = BLOCK_BYTES / SLOT_GRAIN,
};

/* Extent 0 holds only this. */
struct arena_header {
	char magic[16];
	uint32_t version, extent_bytes, header_bytes, extent_count;
};

/* Takes the place of an extent's first slot header, so positions count from 1. */
struct extent {
	uint32_t bytes;	     /* less than EXTENT_BYTES where the limit falls inside it */
	uint32_t data_start; /* from the start of the extent */
	uint32_t slot_bytes, capacity, used;
	slot_id free_slots;
	uint32_t previous, next; /* among the extents of this size that have a free slot */
	atomic_bool doomed;
};

_Static_assert(sizeof(struct slot) == HEADER_BYTES, "slot headers are part of the format");
_Static_assert(sizeof(struct extent) <= HEADER_BYTES, "an extent's header is one slot header");
_Static_assert(EXTENT_BYTES / (SLOT_GRAIN + HEADER_BYTES) < 1 << POSITION_BITS, "positions fit");

struct arena {
	int fd;
	uint8_t *base;
	uint32_t extent_count;
	_Atomic uint64_t used, filled;

	pthread_mutex_t lock; /* the rest, and the extents' headers */
	uint64_t limit;
	uint32_t with_room[CLASSES];
	uint32_t first_vacant; /* no extent before this one is vacant */
	bool *in_use;	       /* kept here, as reading a vacant extent would allocate its page */
};

static struct extent *extent_at(const struct arena *arena, uint32_t number)
{
	return (struct extent *)(arena->base + number * EXTENT_BYTES);
}

static uint32_t position_of(slot_id id)
{
	return id & ((1 << POSITION_BITS) - 1);
}

struct slot *arena_slot(const struct arena *arena, slot_id id)
{
	return (struct slot *)extent_at(arena, id >> POSITION_BITS) + position_of(id);
}

void *arena_bytes(const struct arena *arena, slot_id id)
{
	struct extent *extent = extent_at(arena, id >> POSITION_BITS);

	return (uint8_t *)extent + extent->data_start +
	       (size_t)(position_of(id) - 1) * extent->slot_bytes;
}

int arena_create(uint64_t largest_limit, struct arena **result)
{
	uint32_t count =
		MIN(howmany(largest_limit, EXTENT_BYTES) + 1, (1U << (32 - POSITION_BITS)) - 1);
	AUTO_CLOSE int fd = memfd_create("vmcachefs-arena", MFD_CLOEXEC);
	size_t size = count * EXTENT_BYTES;
	struct arena *arena;
	void *base;

	if (fd < 0 || ftruncate(fd, (off_t)size) < 0)
		return -errno;
	base = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_NORESERVE, fd, 0);
	if (base == MAP_FAILED)
		return -errno;
	madvise(base, size, MADV_DONTDUMP);
	*(struct arena_header *)base = (struct arena_header){
		ARENA_MAGIC, ARENA_VERSION, EXTENT_BYTES, HEADER_BYTES, count,
	};
	arena = must_alloc(sizeof(*arena));
	arena->fd = take_fd(&fd);
	arena->base = base;
	arena->extent_count = count;
	arena->first_vacant = 1;
	arena->in_use = must_alloc(count * sizeof(bool));
	pthread_mutex_init(&arena->lock, NULL);
	*result = arena;
	return 0;
}

void arena_destroy(struct arena *arena)
{
	munmap(arena->base, arena->extent_count * EXTENT_BYTES);
	close(arena->fd);
	free(arena->in_use);
	free(arena);
}

static uint32_t *room_list(struct arena *arena, size_t slot_bytes)
{
	return &arena->with_room[slot_bytes / SLOT_GRAIN - 1];
}

static void list_add(struct arena *arena, uint32_t number)
{
	struct extent *extent = extent_at(arena, number);
	uint32_t *head = room_list(arena, extent->slot_bytes);

	extent->previous = 0;
	extent->next = *head;
	if (*head)
		extent_at(arena, *head)->previous = number;
	*head = number;
}

static void list_remove(struct arena *arena, const struct extent *extent)
{
	if (extent->previous)
		extent_at(arena, extent->previous)->next = extent->next;
	else
		*room_list(arena, extent->slot_bytes) = extent->next;
	if (extent->next)
		extent_at(arena, extent->next)->previous = extent->previous;
}

/* How much of an extent lies within the limit. */
static uint64_t allowance(const struct arena *arena, uint32_t number)
{
	uint64_t before = (number - 1) * EXTENT_BYTES;

	if (number >= arena->extent_count || arena->limit <= before)
		return 0;
	return MIN(EXTENT_BYTES, arena->limit - before) / PAGE_BYTES * PAGE_BYTES;
}

static uint32_t open_extent(struct arena *arena, size_t slot_bytes)
{
	uint32_t number = arena->first_vacant, bytes, capacity;
	struct extent *extent;

	while (number < arena->extent_count && arena->in_use[number])
		number++;
	arena->first_vacant = number;
	bytes = allowance(arena, number);
	if (bytes < slot_bytes + (size_t)2 * HEADER_BYTES)
		return 0;
	/* Allocating here turns a lack of memory into a refusal, where a fault would be SIGBUS. */
	if (fallocate(arena->fd, 0, (off_t)(number * EXTENT_BYTES), bytes) < 0)
		return 0;
	capacity = (bytes - HEADER_BYTES) / (slot_bytes + HEADER_BYTES);
	extent = extent_at(arena, number);
	extent->bytes = bytes;
	extent->data_start = bytes - capacity * slot_bytes;
	extent->slot_bytes = slot_bytes;
	extent->capacity = capacity;
	for (uint32_t position = capacity; position > 0; position--) {
		slot_id id = number << POSITION_BITS | position;

		arena_slot(arena, id)->chain = extent->free_slots;
		extent->free_slots = id;
	}
	arena->in_use[number] = true;
	arena->used += bytes;
	list_add(arena, number);
	return number;
}

static void give_back(struct arena *arena, uint32_t number)
{
	struct extent *extent = extent_at(arena, number);

	if (!extent->doomed)
		list_remove(arena, extent);
	arena->used -= extent->bytes;
	arena->in_use[number] = false;
	arena->first_vacant = MIN(arena->first_vacant, number);
	/* open_extent() counts on zeros. */
	if (madvise(extent, EXTENT_BYTES, MADV_REMOVE) < 0)
		memset(extent, 0, extent->bytes);
}

slot_id arena_alloc(struct arena *arena, size_t length, uint8_t home)
{
	size_t slot_bytes = roundup(length, SLOT_GRAIN);
	struct extent *extent;
	uint32_t number;
	slot_id id;
	WITH_LOCK(&arena->lock);

	number = *room_list(arena, slot_bytes);
	if (!number && !(number = open_extent(arena, slot_bytes)))
		return 0;
	extent = extent_at(arena, number);
	id = extent->free_slots;
	extent->free_slots = arena_slot(arena, id)->chain;
	if (++extent->used == extent->capacity)
		list_remove(arena, extent);
	*arena_slot(arena, id) = (struct slot){ .length = length, .home = home };
	arena->filled += slot_bytes + HEADER_BYTES;
	return id;
}

void arena_free(struct arena *arena, slot_id id)
{
	uint32_t number = id >> POSITION_BITS;
	struct extent *extent = extent_at(arena, number);
	WITH_LOCK(&arena->lock);

	*arena_slot(arena, id) = (struct slot){ .chain = extent->free_slots };
	extent->free_slots = id;
	arena->filled -= extent->slot_bytes + HEADER_BYTES;
	if (extent->used-- == extent->capacity && !extent->doomed)
		list_add(arena, number);
	if (!extent->used)
		give_back(arena, number);
}

void arena_set_limit(struct arena *arena, uint64_t limit)
{
	WITH_LOCK(&arena->lock);

	arena->limit = MIN(limit, (arena->extent_count - 1) * EXTENT_BYTES);
	for (uint32_t number = 1; number < arena->extent_count; number++) {
		struct extent *extent = extent_at(arena, number);

		if (!arena->in_use[number] || extent->doomed ||
		    extent->bytes <= allowance(arena, number))
			continue;
		if (extent->used < extent->capacity)
			list_remove(arena, extent);
		extent->doomed = true;
	}
}

bool arena_is_doomed(const struct arena *arena, slot_id id)
{
	return extent_at(arena, id >> POSITION_BITS)->doomed;
}

slot_id arena_find_doomed(struct arena *arena, slot_id from, uint8_t *home)
{
	WITH_LOCK(&arena->lock);

	from = MAX(from, (arena->limit / EXTENT_BYTES + 1) << POSITION_BITS);
	for (uint32_t number = from >> POSITION_BITS; number < arena->extent_count; number++) {
		const struct extent *extent = extent_at(arena, number);
		slot_id base = number << POSITION_BITS;

		if (!arena->in_use[number] || !extent->doomed)
			continue;
		for (slot_id id = MAX(from, base + 1); id <= base + extent->capacity; id++)
			if ((*home = arena_slot(arena, id)->home))
				return id;
	}
	return 0;
}

uint64_t arena_filled(const struct arena *arena)
{
	return arena->filled;
}

uint64_t arena_used(const struct arena *arena)
{
	return arena->used;
}
