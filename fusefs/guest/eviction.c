/*
 * What the module's reports tell before a request is served: the pages that it will use, and so the
 * blocks that the guest has evicted from them.
 *
 * A guest that does not zero a page before it reads into it still has the old block there until the
 * reply. Saving it then needs no forecast, and holds no block twice. The price is that the read
 * waits for the copy and its digest. A guest that zeroes leaves nothing to save; its evictions
 * still give the exact age for rescue.c, and only a page now and then is tried.
 */
#include "guest/internal.h"

/* model.wiped is a moving average, in which each copied page has this weight. */
#define WIPED_WEIGHT (1.0 / 16)
/* Once this share of pages is found wiped, only one eviction in EVICTIONS_PER_PROBE is copied. */
#define MAX_WIPED 0.5
#define EVICTIONS_PER_PROBE 64

/* The blocks that one request evicts and that are to be copied. */
struct evicted {
	struct rescue_batch to_save;
	struct rescue_batch to_probe; /* only to learn whether they are still there */
};

static void add_block(struct rescue_batch *batch, const struct entry *entry)
{
	batch->keys[batch->count] = entry->key;
	batch->addresses[batch->count++] = (uint64_t)entry->page * BLOCK_BYTES;
}

static void evict_locked(struct guest *guest, entry_id id, struct evicted *evicted)
{
	const struct entry *entry = tracker_entry(&guest->tracker, id);
	struct eviction_model *model = &guest->model;

	ASSERT_LOCKED(&guest->lock);
	model->reported_losses++;
	if (is_rescued_from(guest) && !entry->rescue_tried && model->wiped < MAX_WIPED) {
		add_block(&evicted->to_save, entry);
		survival_note_lost(&guest->view->survival, age_of(guest, entry));
		tracker_remove(&guest->tracker, id);
		return;
	}
	if (is_rescued_from(guest) && ++model->unprobed % EVICTIONS_PER_PROBE == 0)
		add_block(&evicted->to_probe, entry);
	tracking_evict(guest, id);
}

/*
 * Clears those of `pages` that are not in the guest's RAM. For a read, it also stops tracking the
 * blocks that were in the others, and lists in `evicted` those to copy.
 */
static void note_evictions(struct guest *guest, page_no *pages, size_t count, bool writing,
			   struct evicted *evicted)
{
	WITH_LOCK(&guest->lock);

	evicted->to_save.count = evicted->to_probe.count = 0;
	for (page_no *page = pages; page < pages + count; page++) {
		entry_id id;

		/* QEMU also reads into buffers of its own, and may copy from there. */
		if (!guest->view ||
		    ram_index_of(&guest->view->ram, *page * BLOCK_BYTES) == NOT_IN_RAM)
			*page = 0;
		id = *page && !writing ? tracker_find_page(&guest->tracker, *page) : 0;
		if (id)
			evict_locked(guest, id, evicted);
	}
}

/* Copies the blocks, and returns how many were still intact. `offer` offers those to the cache. */
static size_t copy_blocks(struct guest *guest, const struct rescue_batch *batch, bool offer)
{
	struct eviction_model *model = &guest->model;
	struct copy *copy = must_alloc(sizeof(*copy));
	nanoseconds began, cpu;
	size_t intact = 0;

	copy->count = batch->count;
	memcpy(copy->addresses, batch->addresses, batch->count * sizeof(*batch->addresses));
	if (!copy_make(guest, copy))
		return 0;
	began = clock_now(CLOCK_THREAD_CPUTIME_ID);
	for (size_t i = 0; i < batch->count; i++) {
		const uint8_t *bytes = copy->buffer.bytes + i * BLOCK_BYTES;
		struct content content = { .kind = CONTENT_UNKNOWN };

		if (copy->copied[i])
			content = content_of(bytes);
		if (!content_has_key(&content, batch->keys[i]))
			continue;
		intact++;
		if (offer)
			rescue_offer(guest, &content, bytes);
	}
	cpu = copy->cpu + clock_now(CLOCK_THREAD_CPUTIME_ID) - began;
	copy_free(copy);
	WITH_LOCK(&guest->lock);

	guest->figures.rescue_cpu += cpu;
	for (size_t i = 0; i < batch->count; i++)
		model->wiped +=
			WIPED_WEIGHT * (1 - (double)intact / (double)batch->count - model->wiped);
	return intact;
}

static void save(struct guest *guest, struct rescue_batch *batch)
{
	size_t evicted = batch->count, cached = rescue_select(guest, batch);
	size_t saved = batch->count ? copy_blocks(guest, batch, true) : 0;
	size_t missed = batch->count - saved;
	WITH_LOCK(&guest->lock);

	guest->figures.rescues_made += cached + saved;
	guest->figures.rescues_missed += missed;
	guest->model.in_time += evicted - missed;
	guest->model.mistimed += missed;
}

void request_locate(struct request_context *context, ino_t inode, uint64_t offset, size_t length,
		    bool writing)
{
	struct reports *reports = &context->set->reports;
	struct evicted evicted;
	size_t count;

	if (reports->state != REPORTS_ON)
		return;
	context->first_block = offset / BLOCK_BYTES;
	count = MIN(howmany(offset + length, BLOCK_BYTES) - context->first_block,
		    REQUEST_MAX_BLOCKS);
	/* Drain the ring even for an untracked process, whose reports would otherwise fill it. */
	if (!reports_take(reports, request_process(context), inode, context->first_block, count,
			  context->pages) ||
	    !context->tracked)
		return;
	context->page_count = count;
	for (size_t next = 0; next < count; next += COPY_MAX_PAGES) {
		note_evictions(context->guest, context->pages + next,
			       MIN(COPY_MAX_PAGES, count - next), writing, &evicted);
		if (evicted.to_save.count)
			save(context->guest, &evicted.to_save);
		if (evicted.to_probe.count)
			copy_blocks(context->guest, &evicted.to_probe, false);
	}
}
