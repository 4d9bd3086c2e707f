/*
 * The arena's slab allocator: extents, size classes and their free lists. arena.h has the design.
 */
#include "cache/arena.h"

#include <fcntl.h>
#include <sys/mman.h>

#include "cache/memfd.h"

#define PAGE_BYTES ((size_t)4096)

enum {
	HEADER_BYTES = sizeof(struct slot),
	CLASSES = BLOCK_BYTES / SLOT_GRAIN,
	SMALL_EXTENTS = 16384, /* extra extent numbers, since a small limit makes short extents */
	DOOM_SEARCH = 16,
	PREPARED_EXTENTS = 8,
};

_Static_assert(EXTENT_BYTES / (SMALLEST_SLOT + HEADER_BYTES) < 1 << POSITION_BITS, "positions fit");

struct size_class {
	/* Heads the list of this size's extents that have a free slot and are not doomed. */
	uint32_t with_room;
	uint64_t free_bytes; /* of the free slots in those extents */
};

struct arena {
	int fd;
	uint8_t *base;
	uint32_t extent_count;

	/*
	 * Guards the fields below and the extents' headers. The atomic fields may be read without
	 * it.
	 */
	pthread_mutex_t lock;
	_Atomic uint64_t limit, used, filled;
	atomic_bool mixed; /* a slot smaller than BLOCK_BYTES exists or has been asked for */
	struct size_class classes[CLASSES];
	uint64_t doomed_bytes;
	uint32_t small_extents; /* how many extents have such slots */
	uint32_t remainder;	/* the one extent that was cut short to fit the limit */
	uint32_t first_vacant;	/* no extent before this one is vacant */
	uint32_t last_live;	/* all after this one are vacant or doomed */
	uint32_t prepared_end;	/* vacant extents before this one may have their pages already */
	atomic_bool wants_preparing;
	bool *in_use; /* for each extent; reading a vacant one's header would allocate a page */
};

static struct extent *extent_at(const struct arena *arena, uint32_t number)
{
	return (struct extent *)(arena->base + number * EXTENT_BYTES);
}

struct slot *arena_slot(const struct arena *arena, slot_id id)
{
	return (struct slot *)(arena->base + slot_offset(id));
}

void *arena_bytes(const struct arena *arena, slot_id id)
{
	return arena->base + bytes_offset(id, extent_at(arena, id >> POSITION_BITS));
}

void arena_prefetch_extent(const struct arena *arena, slot_id id)
{
	__builtin_prefetch(extent_at(arena, id >> POSITION_BITS));
}

int arena_create(uint64_t largest_limit, struct arena **result)
{
	uint32_t count = MIN(largest_limit / EXTENT_BYTES * 9 / 8 + SMALL_EXTENTS,
			     (1U << (32 - POSITION_BITS)) - 1);
	AUTO_CLOSE int fd = memfd_open("vmcachefs-arena", count * EXTENT_BYTES);
	struct arena_header *header = fd < 0 ? NULL : memfd_map(fd, count * EXTENT_BYTES);
	struct arena *arena;

	if (!header)
		return fd < 0 ? fd : -errno;
	*header = (struct arena_header){ .magic = ARENA_MAGIC,
					 .version = ARENA_VERSION,
					 .extent_bytes = EXTENT_BYTES,
					 .header_bytes = HEADER_BYTES,
					 .extent_count = count };
	*result = arena = must_alloc(sizeof(*arena));
	arena->fd = take_fd(&fd);
	arena->base = (uint8_t *)header;
	arena->extent_count = count;
	arena->first_vacant = 1;
	arena->in_use = must_alloc(count * sizeof(bool));
	pthread_mutex_init(&arena->lock, NULL);
	return 0;
}

int arena_fd(const struct arena *arena)
{
	return arena->fd;
}

void arena_destroy(struct arena *arena, bool keep_memory)
{
	munmap(arena->base, arena->extent_count * EXTENT_BYTES);
	if (!keep_memory)
		memfd_discard(arena->fd);
	close(arena->fd);
	free(arena->in_use);
	free(arena);
}

static struct size_class *class_of(struct arena *arena, size_t slot_bytes)
{
	return &arena->classes[slot_bytes / SLOT_GRAIN - 1];
}

static uint64_t cost_of(const struct extent *extent, uint32_t slots)
{
	return (uint64_t)slots * (extent->slot_bytes + HEADER_BYTES);
}

static void list_add(struct arena *arena, uint32_t number)
{
	struct extent *extent = extent_at(arena, number);
	uint32_t *head = &class_of(arena, extent->slot_bytes)->with_room;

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
		class_of(arena, extent->slot_bytes)->with_room = extent->next;
	if (extent->next)
		extent_at(arena, extent->next)->previous = extent->previous;
}

/*
 * Returns the normal length of an extent for this slot size. Every size may have one extent that is
 * nearly empty, so a small arena uses short extents for compressed blocks.
 */
static uint64_t usual_extent(const struct arena *arena, size_t slot_bytes)
{
	uint64_t share = arena->limit / 2048 / PAGE_BYTES * PAGE_BYTES;

	return slot_bytes == BLOCK_BYTES ? EXTENT_BYTES : MIN(MAX(share, 16 * KIB), EXTENT_BYTES);
}

/* Adds a new extent to the totals, and to its class's list if it has room. */
static void enter_extent(struct arena *arena, uint32_t number)
{
	const struct extent *extent = extent_at(arena, number);
	uint64_t free_bytes = cost_of(extent, extent->capacity - extent->used);

	arena->in_use[number] = true;
	arena->last_live = MAX(arena->last_live, number);
	arena->small_extents += extent->slot_bytes < BLOCK_BYTES;
	arena->used += extent->bytes;
	arena->filled += extent->bytes - free_bytes;
	class_of(arena, extent->slot_bytes)->free_bytes += free_bytes;
	if (free_bytes)
		list_add(arena, number);
}

/*
 * Returns the extent length, at or a few pages below `max`, that wastes the least on this slot
 * size.
 */
static uint32_t best_fit(uint32_t max, size_t slot_bytes)
{
	size_t cost = slot_bytes + HEADER_BYTES, best = max;

	for (size_t bytes = max; bytes > max / 2 && bytes + 6 * PAGE_BYTES >= max;
	     bytes -= PAGE_BYTES)
		if ((bytes - HEADER_BYTES) / cost * best > (best - HEADER_BYTES) / cost * bytes)
			best = bytes;
	return best;
}

/*
 * Whether the arena is far from its limit and has only uncompressed blocks. New extents are then
 * full-sized and normally follow the last one, so their pages can be faulted in ahead of time.
 */
static bool grows_freely(const struct arena *arena)
{
	return !arena->mixed && arena->used + 4 * PREPARED_EXTENTS * EXTENT_BYTES <= arena->limit &&
	       arena->last_live + PREPARED_EXTENTS < arena->extent_count;
}

static void unprepare_locked(struct arena *arena)
{
	ASSERT_LOCKED(&arena->lock);
	for (; arena->prepared_end > arena->last_live + 1; arena->prepared_end--)
		madvise(extent_at(arena, arena->prepared_end - 1), EXTENT_BYTES, MADV_REMOVE);
	arena->prepared_end = 0;
}

bool arena_wants_preparing(const struct arena *arena)
{
	return arena->wants_preparing;
}

void arena_prepare(struct arena *arena)
{
	uint32_t first, end;

	pthread_mutex_lock(&arena->lock);
	first = MAX(arena->prepared_end, arena->last_live + 1);
	end = arena->wants_preparing ? arena->last_live + 1 + PREPARED_EXTENTS : 0;
	arena->prepared_end = MAX(arena->prepared_end, end);
	arena->wants_preparing = false;
	pthread_mutex_unlock(&arena->lock);
	/* Populating changes no byte, so it is harmless if the extent has been opened meanwhile. */
	for (uint32_t number = first; number < end; number++)
		madvise(extent_at(arena, number), EXTENT_BYTES, MADV_POPULATE_WRITE);
}

void arena_unprepare(struct arena *arena)
{
	WITH_LOCK(&arena->lock);

	unprepare_locked(arena);
}

/* Makes an extent of free slots of this size. Returns its number, or 0 if there is no room. */
static uint32_t open_extent(struct arena *arena, size_t slot_bytes)
{
	uint64_t limit = arena->limit, used = arena->used, usual = usual_extent(arena, slot_bytes);
	uint32_t bytes = MIN(usual, (limit - MIN(limit, used)) / PAGE_BYTES * PAGE_BYTES);
	uint32_t number = arena->first_vacant, capacity;
	bool is_remainder = bytes < usual;
	struct extent *extent;

	ASSERT_LOCKED(&arena->lock);
	if (bytes < slot_bytes + (size_t)2 * HEADER_BYTES ||
	    (is_remainder && (arena->remainder || arena->mixed)))
		return 0;
	if (!grows_freely(arena))
		unprepare_locked(arena);
	bytes = best_fit(bytes, slot_bytes);
	while (number < arena->extent_count && arena->in_use[number])
		number++;
	arena->first_vacant = number;
	/*
	 * If memory is short, fallocate() fails cleanly, whereas a page fault would raise SIGBUS.
	 */
	if (number == arena->extent_count ||
	    fallocate(arena->fd, 0, (off_t)(number * EXTENT_BYTES), bytes) < 0)
		return 0;
	capacity = (bytes - HEADER_BYTES) / (slot_bytes + HEADER_BYTES);
	extent = extent_at(arena, number);
	/* One system call is cheaper than a fault for each page. */
	madvise(extent, bytes, MADV_POPULATE_WRITE);
	extent->bytes = bytes;
	extent->data_start = bytes - capacity * slot_bytes;
	extent->slot_bytes = slot_bytes;
	extent->capacity = capacity;
	for (uint32_t position = capacity; position > 0; position--) {
		slot_id id = number << POSITION_BITS | position;

		arena_slot(arena, id)->chain = extent->free_slots;
		extent->free_slots = id;
	}
	if (is_remainder)
		arena->remainder = number;
	enter_extent(arena, number);
	arena->wants_preparing = grows_freely(arena) && number == arena->last_live &&
				 number + PREPARED_EXTENTS / 2 >= arena->prepared_end;
	return number;
}

static void doom(struct arena *arena, uint32_t number)
{
	struct extent *extent = extent_at(arena, number);

	ASSERT_LOCKED(&arena->lock);
	if (extent->used < extent->capacity)
		list_remove(arena, extent);
	class_of(arena, extent->slot_bytes)->free_bytes -=
		cost_of(extent, extent->capacity - extent->used);
	arena->doomed_bytes += extent->bytes;
	if (arena->remainder == number)
		arena->remainder = 0;
	extent->doomed = true;
}

/* Returns an empty extent's pages to the kernel. */
static void give_back(struct arena *arena, uint32_t number)
{
	struct extent *extent = extent_at(arena, number);

	ASSERT_LOCKED(&arena->lock);
	if (!extent->doomed)
		doom(arena, number);
	if (extent->slot_bytes < BLOCK_BYTES && !--arena->small_extents)
		arena->mixed = false;
	arena->doomed_bytes -= extent->bytes;
	arena->used -= extent->bytes;
	arena->filled -= extent->bytes - cost_of(extent, extent->capacity);
	arena->in_use[number] = false;
	arena->first_vacant = MIN(arena->first_vacant, number);
	/* open_extent() relies on a vacant extent being all zeros. */
	if (madvise(extent, EXTENT_BYTES, MADV_REMOVE) < 0)
		memset(extent, 0, extent->bytes);
}

slot_id arena_alloc(struct arena *arena, size_t length, uint8_t home)
{
	size_t slot_bytes = slot_bytes_for(length);
	struct size_class *class = class_of(arena, slot_bytes);
	struct extent *extent;
	uint32_t number;
	slot_id id;
	WITH_LOCK(&arena->lock);

	ASSERT(length && length <= BLOCK_BYTES && home);
	if (slot_bytes < BLOCK_BYTES)
		arena->mixed = true;
	number = class->with_room ?: open_extent(arena, slot_bytes);
	if (!number)
		return 0;
	extent = extent_at(arena, number);
	id = extent->free_slots;
	extent->free_slots = arena_slot(arena, id)->chain;
	if (++extent->used == extent->capacity)
		list_remove(arena, extent);
	*arena_slot(arena, id) = (struct slot){ .length = length, .home = home };
	class->free_bytes -= cost_of(extent, 1);
	arena->filled += cost_of(extent, 1);
	return id;
}

void arena_free(struct arena *arena, slot_id id)
{
	uint32_t number = id >> POSITION_BITS;
	struct extent *extent = extent_at(arena, number);
	WITH_LOCK(&arena->lock);

	ASSERT(arena_slot(arena, id)->length && !arena_slot(arena, id)->pins);
	*arena_slot(arena, id) = (struct slot){ .chain = extent->free_slots };
	extent->free_slots = id;
	arena->filled -= cost_of(extent, 1);
	if (!extent->doomed) {
		class_of(arena, extent->slot_bytes)->free_bytes += cost_of(extent, 1);
		if (extent->used == extent->capacity)
			list_add(arena, number);
	}
	if (!--extent->used)
		give_back(arena, number);
}

void arena_set_limit(struct arena *arena, uint64_t limit)
{
	WITH_LOCK(&arena->lock);

	arena->limit = limit;
}

/* How much should stay unused below the limit, so that any size class can open an extent. */
static uint64_t margin(const struct arena *arena)
{
	return EXTENT_BYTES + arena->limit / 256;
}

/* Each size class has up to an extent of free slots, and half of that on average. */
uint64_t arena_mixed_capacity(const struct arena *arena)
{
	uint64_t limit = arena->limit;
	uint64_t slack =
		margin(arena) + EXTENT_BYTES + CLASSES * 3 / 4 * usual_extent(arena, SLOT_GRAIN);

	return limit - MIN(slack, limit / 2);
}

int64_t arena_room(const struct arena *arena)
{
	return (int64_t)((arena->mixed ? arena_mixed_capacity(arena) : arena->limit) -
			 arena->filled);
}

bool arena_is_tight(const struct arena *arena)
{
	return arena->mixed && arena->used + margin(arena) > arena->limit;
}

/*
 * Returns the emptiest of the first few extents that have room; a full search would take too long.
 */
static uint32_t emptiest(struct arena *arena, const struct size_class *class)
{
	uint32_t number = class->with_room, best = number;

	for (int tries = 0; number && tries < DOOM_SEARCH; tries++) {
		if (extent_at(arena, number)->used < extent_at(arena, best)->used)
			best = number;
		number = extent_at(arena, number)->next;
	}
	return best;
}

/*
 * Finds an extent whose blocks would fit in the other extents of its size, because that size has a
 * whole extent's worth of free slots. Returns 0 if there is none.
 */
static uint32_t find_dispensable(struct arena *arena)
{
	const struct size_class *best = NULL;

	for (size_t bytes = SLOT_GRAIN; bytes <= BLOCK_BYTES; bytes += SLOT_GRAIN) {
		const struct size_class *class = class_of(arena, bytes);

		if (class->free_bytes + HEADER_BYTES >= usual_extent(arena, bytes) &&
		    (!best || class->free_bytes > best->free_bytes))
			best = class;
	}
	return best ? emptiest(arena, best) : 0;
}

static uint32_t find_any(struct arena *arena)
{
	while (!arena->in_use[arena->last_live] || extent_at(arena, arena->last_live)->doomed)
		arena->last_live--;
	return arena->last_live;
}

slot_id arena_doom(struct arena *arena)
{
	WITH_LOCK(&arena->lock);
	uint64_t live = arena->used - arena->doomed_bytes;
	uint32_t number = 0;

	if (live > arena->limit)
		number = arena->remainder ?: find_dispensable(arena) ?: find_any(arena);
	else if (arena->mixed && live + margin(arena) > arena->limit)
		number = find_dispensable(arena);
	if (number)
		doom(arena, number);
	return number << POSITION_BITS;
}

slot_id arena_next_doomed(struct arena *arena, slot_id after, uint8_t *home)
{
	const struct extent *extent = extent_at(arena, after >> POSITION_BITS);
	WITH_LOCK(&arena->lock);

	if (!arena->in_use[after >> POSITION_BITS] || !extent->doomed)
		return 0;
	for (slot_id id = after + 1; position_of(id) <= extent->capacity; id++)
		if ((*home = arena_slot(arena, id)->home))
			return id;
	return 0;
}

uint64_t arena_filled(const struct arena *arena)
{
	return arena->filled;
}

/* One extent at a time, since each call holds the address space's lock. */
void arena_unmap_pages(struct arena *arena)
{
	uint32_t last;

	pthread_mutex_lock(&arena->lock);
	last = arena->last_live;
	pthread_mutex_unlock(&arena->lock);
	for (uint32_t number = 1; number <= last; number++)
		madvise(extent_at(arena, number), EXTENT_BYTES, MADV_DONTNEED);
}

uint64_t arena_used(const struct arena *arena)
{
	return arena->used;
}
