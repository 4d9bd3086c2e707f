/* The stand-in guest's RAM, and the lists that make a page cache of it. */
#pragma once

#include <stdatomic.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/param.h>
#include <sys/queue.h>
#include <unistd.h>

#include "guest_blocks.h"

/* Room for pages is fixed at the start, so that growing moves nothing under the thread that
 * scribbles. */
#define MIN_CAPACITY ((size_t)1 << 18)

enum memory_kind {
	MERGEABLE,
	ANONYMOUS,
	MEMFD
};

struct page {
	TAILQ_ENTRY(page) link;
	struct page_list *list;
	uint64_t *words;
	struct page **owner; /* the pointer to this page from the block in it, or NULL */
	atomic_bool busy;    /* held to touch `words`, and throughout a stay in the balloon */
};

/* The head is the oldest. */
struct page_list {
	TAILQ_HEAD(, page) queue;
	size_t length;
};

struct ram {
	enum memory_kind kind;
	bool two_lists, keeps_contents, evicts_at_random;
	uint64_t random_state;
	struct page *pages;
	size_t capacity;
	atomic_size_t count;
	size_t ballooned; /* this many pages at the end */
	struct page_list unused, inactive, active;
};

static inline void lock_page(struct page *page)
{
	while (atomic_exchange(&page->busy, true))
		usleep(1);
}

/* If `list` is NULL, the page is only taken off the list that it is on. */
static inline void move_page(struct page *page, struct page_list *list)
{
	if (page->list) {
		TAILQ_REMOVE(&page->list->queue, page, link);
		page->list->length--;
	}
	page->list = list;
	if (list) {
		TAILQ_INSERT_TAIL(&list->queue, page, link);
		list->length++;
	}
}

static inline void disown_page(struct page *page)
{
	if (page->owner)
		*page->owner = NULL;
	page->owner = NULL;
}

static inline void ram_start(struct ram *ram, size_t pages)
{
	ram->capacity = MAX(pages, MIN_CAPACITY);
	ram->pages = calloc(ram->capacity, sizeof(*ram->pages));
	if (!ram->pages)
		err(1, "allocating");
	TAILQ_INIT(&ram->unused.queue);
	TAILQ_INIT(&ram->inactive.queue);
	TAILQ_INIT(&ram->active.queue);
}

/* Returns where in a mapping each of its pieces goes: in order, or else anywhere. */
static inline size_t *place_pieces(struct ram *ram, size_t count, bool scattered)
{
	size_t *places = resize_array(NULL, count, sizeof(*places));

	for (size_t i = 0; i < count; i++) {
		size_t other = scattered ? next_random(&ram->random_state) % (i + 1) : i;

		places[i] = i;
		places[i] = places[other];
		places[other] = i;
	}
	return places;
}

/*
 * Adds a mapping with `count` pages of page cache, which stay absent until they are used. With
 * `other` pages more, the page cache is scattered among them in pieces, and all of it is touched.
 */
static inline void ram_grow(struct ram *ram, size_t count, size_t other, size_t piece)
{
	size_t total = other ? roundup(count + other, piece) : count, size = total * BLOCK;
	size_t *places = place_pieces(ram, howmany(total, piece), other);
	int flags = MAP_PRIVATE | MAP_ANONYMOUS, descriptor = -1;
	/* A guard page on each side keeps the kernel from joining it to a neighbour. */
	char *bytes = mmap(NULL, size + 2 * BLOCK, PROT_NONE, flags, -1, 0);

	if (ram->ballooned || count > ram->capacity - ram->count)
		errx(2, "cannot grow beyond %zu pages, or with a balloon", ram->capacity);
	if (ram->kind == MEMFD) {
		flags = MAP_SHARED;
		descriptor = memfd_create("guest-ram", 0);
		if (descriptor < 0 || ftruncate(descriptor, (off_t)size))
			err(1, "memfd");
	}
	if (bytes != MAP_FAILED)
		bytes = mmap(bytes + BLOCK, size, PROT_READ | PROT_WRITE, flags | MAP_FIXED,
			     descriptor, 0);
	if (bytes == MAP_FAILED)
		err(1, "mapping RAM");
	if (ram->kind == MERGEABLE && madvise(bytes, size, MADV_MERGEABLE))
		err(1, "MADV_MERGEABLE");
	/* Tests count resident pages. A kernel that refuses this has no huge pages anyway. */
	madvise(bytes, size, MADV_NOHUGEPAGE);
	for (size_t i = 0; other && i < total; i++)
		*(uint64_t *)(bytes + i * BLOCK) = next_random(&ram->random_state);
	for (size_t i = 0; i < count; i++) {
		size_t place = places[i / piece] * piece + i % piece;

		ram->pages[ram->count + i].words = (uint64_t *)(bytes + place * BLOCK);
		move_page(&ram->pages[ram->count + i], &ram->unused);
	}
	free(places);
	ram->count += count;
}

/* Gives the last `count` pages back to the host, and takes any others out of the balloon. */
static inline void ram_balloon(struct ram *ram, size_t count)
{
	if (count >= ram->count)
		errx(2, "the balloon would leave no RAM");
	while (ram->ballooned < count) {
		struct page *page = &ram->pages[ram->count - ++ram->ballooned];

		lock_page(page);
		disown_page(page);
		move_page(page, NULL);
		if (madvise(page->words, BLOCK, ram->kind == MEMFD ? MADV_REMOVE : MADV_DONTNEED))
			err(1, "ballooning");
	}
	while (ram->ballooned > count) {
		struct page *page = &ram->pages[ram->count - ram->ballooned--];

		move_page(page, &ram->unused);
		page->busy = false;
	}
}

/* With two lists a second touch moves a page to a protected half, as Linux does. */
static inline void ram_touch(struct ram *ram, struct page *page)
{
	move_page(page, ram->two_lists ? &ram->active : &ram->inactive);
	while (ram->active.length > (ram->count - ram->ballooned) / 2)
		move_page(TAILQ_FIRST(&ram->active.queue), &ram->inactive);
}

/* Returns a locked page, and leaves it in `*owner` until it is evicted. */
static inline struct page *ram_take(struct ram *ram, struct page **owner)
{
	struct page_list *list = ram->unused.length	? &ram->unused
				 : ram->inactive.length ? &ram->inactive
							: &ram->active;
	struct page *page = TAILQ_FIRST(&list->queue);

	/* A page that is busy may be waiting for a read of this very thread's. */
	while (ram->evicts_at_random && list != &ram->unused &&
	       (page = &ram->pages[next_random(&ram->random_state) % ram->count])->busy)
		;
	lock_page(page);
	disown_page(page);
	if (!ram->keeps_contents)
		memset(page->words, 0, BLOCK);
	move_page(page, &ram->inactive);
	page->owner = owner;
	*owner = page;
	return page;
}

static inline void ram_evict(struct ram *ram, struct page *page)
{
	lock_page(page);
	disown_page(page);
	memset(page->words, 0, BLOCK);
	move_page(page, &ram->unused);
	page->busy = false;
}

/*
 * Inverts one word of the pages that are `stride` apart; a second pass puts them right. Most keep
 * their first bytes, and so their fingerprint: only the digest can tell that they are wrong.
 */
static inline void ram_scribble(struct ram *ram, size_t stride)
{
	for (size_t i = 0; i < ram->count; i += stride) {
		struct page *page = &ram->pages[i];

		if (atomic_exchange(&page->busy, true))
			continue;
		page->words[i % BLOCK_WORDS] ^= UINT64_MAX;
		page->busy = false;
	}
}
