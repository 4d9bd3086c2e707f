/*
 * Serves blocks from guests' RAM, to a request that has missed the cache or to a peer.
 *
 * The cache drops what guests hold, so their page caches have to serve as part of it: when a clone
 * reads a block that another guest has, the only copy in memory may be that guest's. The holders
 * table and the page trackers give a "lead" for each wanted block, which is a guest and a page. The
 * pages are copied, many in one call, and a copy is accepted only if it has the block's SHA-256.
 * The guest keeps running and may change the page at any time, which is why the private copy is
 * checked and never the page. A lead that fails is marked as refuted, so the next round tries
 * another guest.
 *
 * A guest may have been handed a block whose page no scan has found yet. The reader does not wait
 * for a scan. It goes on to the other sources, and has that guest scanned urgently. For a while
 * that guest's misses are also offered to the cache, since others seem to be following it.
 *
 * The trade-off is that a guest whose memory is locked can delay another's read. So a request waits
 * no longer than COPY_TIMEOUT for a copy, starts none after that time, and skips stalled guests.
 * Whatever is not found here only costs a read from a peer or from storage.
 *
 * This file also announces the located blocks to peers, so that they know to ask for them.
 */
#include "guest/internal.h"

/* For this long after another asks for its pending blocks, a guest's misses go to the cache. */
#define SHARING_TIME (2 * SECOND)

/* How many guests are tried for one block. */
#define MAX_ROUNDS 3

/* Where a wanted block is thought to be. */
struct lead {
	struct guest *guest;
	page_no page;
};

/*
 * Copies and checks the first lead's block, together with as many other leads to the same guest as
 * fit in one copy. The leads that it uses are cleared.
 */
static void follow(struct lead *leads, struct wanted_block *blocks, size_t count)
{
	CLEANUP(guest_put) struct guest *guest = guest_get(leads->guest);
	struct copy *copy = must_alloc(sizeof(*copy));
	size_t indexes[COPY_MAX_PAGES] = { 0 };

	for (size_t i = 0; i < count && copy->count < COPY_MAX_PAGES; i++) {
		if (leads[i].guest == guest) {
			guest_put(&leads[i].guest);
			indexes[copy->count] = i;
			copy->addresses[copy->count++] = leads[i].page * BLOCK_BYTES;
		}
	}
	if (!copy_make(guest, copy))
		return;
	for (size_t i = 0; i < copy->count; i++) {
		struct wanted_block *block = &blocks[indexes[i]];

		if (!copy->copied[i] ||
		    !wanted_accept(block, copy->buffer.bytes + i * BLOCK_BYTES)) {
			WITH_LOCK(&guest->lock);

			tracking_refute(guest, digest_key(block->digest), leads[indexes[i]].page);
		}
	}
	copy_free(copy);
}

/*
 * Returns the page in which the guest has the block of entry `id`, or 0. If the block is pending
 * and another asks for it, the guest gets an urgent scan.
 */
static page_no look_up_locked(struct guest *guest, const struct guest *asker,
			      struct wanted_block *block, entry_id id)
{
	const struct entry *entry = id ? tracker_entry(&guest->tracker, id) : NULL;

	ASSERT_LOCKED(&guest->lock);
	if (!entry || entry->refuted)
		return 0;
	/* A guest that asks for an old block of its own has evicted it. */
	if (guest == asker)
		return entry->rescue_tried ? 0 : entry->page;
	if (!entry->page && !entry->missed_scans) {
		block->shared = true;
		guest->model.asked++;
		guest->shared_until = monotonic_now() + SHARING_TIME;
		schedule_scan(guest);
	}
	return entry->page;
}

static bool is_worth_asking_locked(const struct guest *guest)
{
	ASSERT_LOCKED(&guest->lock);
	return guest->tracker.count && !guest->stalled &&
	       (guest->state != GUEST_OPAQUE || guest->figures.held_bytes);
}

/*
 * Finds a lead for each missing block that it can, and returns whether there is any. Each lead
 * holds a reference to its guest.
 */
static bool find_leads(struct guest_set *set, const struct guest *asker,
		       struct wanted_block *blocks, struct lead *leads, size_t count)
{
	block_key keys[REQUEST_MAX_BLOCKS];
	entry_id ids[REQUEST_MAX_BLOCKS];
	struct guest *guests[MAX_HOLDER];
	size_t wanted = 0, led = 0, guest_count;
	WITH_READ_LOCK(&set->lock);

	memset(leads, 0, count * sizeof(*leads));
	for (size_t i = 0; i < count; i++) {
		keys[i] = digest_key(blocks[i].digest);
		wanted += !blocks[i].found;
	}
	guest_count = wanted ? guests_with_keys(set, keys, count, guests) : 0;
	for (size_t next = 0; next < guest_count && led < wanted; next++) {
		struct guest *guest = guests[next];
		WITH_LOCK(&guest->lock);

		if (!is_worth_asking_locked(guest))
			continue;
		tracker_find_keys(&guest->tracker, keys, ids, count);
		for (size_t i = 0; i < count; i++) {
			if (!blocks[i].found && !leads[i].guest &&
			    (leads[i].page = look_up_locked(guest, asker, &blocks[i], ids[i]))) {
				leads[i].guest = guest_get(guest);
				led++;
			}
		}
	}
	return led;
}

void guests_fetch(struct guest_set *set, const struct request_context *context,
		  struct wanted_block *blocks, size_t count)
{
	nanoseconds deadline = monotonic_now() + COPY_TIMEOUT;
	const struct guest *asker = context ? context->guest : NULL;
	struct lead leads[REQUEST_MAX_BLOCKS];

	ASSERT(count <= REQUEST_MAX_BLOCKS);
	if (!count || (context && set->policy != POLICY_RESCUE))
		return;
	for (int round = 0; round < MAX_ROUNDS && find_leads(set, asker, blocks, leads, count);
	     round++) {
		for (size_t i = 0; i < count; i++) {
			if (leads[i].guest && monotonic_now() < deadline)
				follow(leads + i, blocks + i, count - i);
			guest_put(&leads[i].guest);
		}
	}
}

/*
 * Announces some entries from `id` down, and returns the ID to go on from, or 0. Going downwards,
 * no entry is skipped when a removal moves it.
 */
static entry_id publish_some(struct guest *guest, entry_id id)
{
	WITH_LOCK(&guest->lock);

	id = MIN(id, guest->tracker.count);
	for (int step = 0; id && step < 4096; step++)
		tracker_publish(&guest->tracker, id--);
	return id;
}

void guest_set_publish(struct guest_set *set, bool (*proceed)(void *), void *context)
{
	size_t count;
	AUTO_FREE struct guest **guests = guest_set_get_all(set, &count);

	while (count--) {
		for (entry_id id = UINT32_MAX; id && proceed(context);)
			id = publish_some(guests[count], id);
		guest_put(&guests[count]);
	}
}
