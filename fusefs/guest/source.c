/* Guests' RAM as a source of blocks. */
#include "guest/internal.h"

/* For so long after another has asked for its blocks, a guest's misses are offered to the cache. */
#define SHARING_TIME (2 * SECOND)

/* How many guests are tried for one block. */
#define MAX_ROUNDS 3

/* Where a wanted block is thought to be. */
struct lead {
	struct guest *guest;
	page_no page;
};

/* Follows the first lead, and as many more to the same guest as one copy takes. */
static void follow(struct lead *leads, struct wanted_block *blocks, size_t count)
{
	CLEANUP(guest_put) struct guest *guest = guest_get(leads->guest);
	struct copy *copy = must_alloc(sizeof(*copy));
	size_t places[COPY_MAX_PAGES] = { 0 };

	for (size_t i = 0; i < count && copy->count < COPY_MAX_PAGES; i++) {
		if (leads[i].guest == guest) {
			guest_put(&leads[i].guest);
			places[copy->count] = i;
			copy->addresses[copy->count++] = leads[i].page * BLOCK_BYTES;
		}
	}
	if (!copy_make(guest, copy))
		return;
	for (size_t i = 0; i < copy->count; i++) {
		struct wanted_block *block = &blocks[places[i]];

		if (!copy->copied[i] ||
		    !wanted_accept(block, copy->buffer.bytes + i * BLOCK_BYTES)) {
			WITH_LOCK(&guest->lock);

			tracking_refute(guest, digest_key(block->digest), leads[places[i]].page);
		}
	}
	copy_free(copy);
}

/* Hold the guest's lock. */
static page_no look_up(struct guest *guest, const struct guest *asker, struct wanted_block *block,
		       entry_id id)
{
	const struct entry *entry = id ? tracker_entry(&guest->tracker, id) : NULL;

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

/* Hold the guest's lock. */
static bool is_worth_asking(const struct guest *guest)
{
	return guest->tracker.count && !guest->stalled &&
	       (guest->state != GUEST_OPAQUE || guest->figures.held_bytes);
}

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

		if (!is_worth_asking(guest))
			continue;
		tracker_find_keys(&guest->tracker, keys, ids, count);
		for (size_t i = 0; i < count; i++) {
			if (!blocks[i].found && !leads[i].guest &&
			    (leads[i].page = look_up(guest, asker, &blocks[i], ids[i]))) {
				leads[i].guest = guest_get(guest);
				led++;
			}
		}
	}
	return led;
}

void guests_fetch(struct guest_set *set, const struct request_context *request_context,
		  struct wanted_block *blocks, size_t count)
{
	nanoseconds deadline = monotonic_now() + COPY_TIMEOUT;
	const struct guest *asker = request_context ? request_context->guest : NULL;
	struct lead leads[REQUEST_MAX_BLOCKS];

	if (!count || (request_context && set->policy != POLICY_RESCUE))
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

/* Goes downwards, because removals move entries that way. */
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
