/*
 * Finds out which of its located blocks a guest has evicted, without inspecting them all.
 *
 * A guest evicts in about the order in which it read, so the lost blocks form runs in the tracker's
 * list by age. An even sample of the entries hits each run that matters, and from a hit the list is
 * followed both ways for as long as losses keep coming. The pages that were lost are where the
 * guest has put most of its new blocks, so the same inspections locate those.
 */
#include "guest/scan.h"

/* The sample has one block for so many that the guest was handed, and at least MIN_SAMPLE. */
#define TICKS_PER_SAMPLE 16
#define MIN_SAMPLE 128

/* A guest that has paused gets a larger sample, which makes a small guest's figures exact. */
#define PAUSED_SAMPLE 8192

/* A run is followed in steps that double, while one block in LOSS_DENSITY or more is lost. */
#define FIRST_STEP 8
#define MAX_STEP 128
#define LOSS_DENSITY 8

/* A position in the list by age that stays valid without the lock. An ID would not. */
struct list_position {
	block_key key;
	ticks handed_at;
};

struct position_list {
	struct list_position *positions;
	size_t count;
};

static struct list_position list_position_of(const struct entry *entry)
{
	return (struct list_position){ entry->key, entry->handed_at };
}

/*
 * Adds the pages of `count` entries to the batch, starting at `position`, and moves that past them.
 * Returns false if the list cannot be followed further.
 */
static bool add_neighbours(struct scan *scan, struct page_batch *batch,
			   struct list_position *position, bool older, size_t count)
{
	struct guest *guest = scan->guest;
	WITH_LOCK(&guest->lock);
	entry_id id =
		guest->view == scan->view ? tracker_find_key(&guest->tracker, position->key) : 0;
	const struct entry *entry = id ? tracker_entry(&guest->tracker, id) : NULL;

	/* An entry that has been read again has moved to the list's newest end. */
	if (!entry || entry->handed_at != position->handed_at)
		return false;
	while (count--) {
		if (entry->page)
			batch_add(scan, batch, (uint64_t)entry->page * BLOCK_BYTES);
		id = older ? entry->older : entry->newer;
		if (!id)
			return false;
		entry = tracker_entry(&guest->tracker, id);
	}
	*position = list_position_of(entry);
	return true;
}

static void follow_losses(struct scan *scan, struct list_position position, bool older)
{
	struct page_batch batch;
	bool more = true;

	for (size_t step = FIRST_STEP; more; step = MIN(2 * step, MAX_STEP)) {
		batch.count = 0;
		more = add_neighbours(scan, &batch, &position, older, step);
		inspect(scan, &batch);
		more &= batch.lost && batch.lost * LOSS_DENSITY >= batch.count;
	}
}

/* Fills a batch from every sample_weight-th entry. Returns the next ID, or 0 after the last. */
static entry_id add_samples(struct scan *scan, struct page_batch *batch,
			    struct list_position *positions, entry_id id)
{
	struct guest *guest = scan->guest;
	WITH_LOCK(&guest->lock);

	batch->count = 0;
	for (size_t step = 0; step < MAX_STEP; step++, id += scan->sample_weight) {
		const struct entry *entry;

		if (guest->view != scan->view || id > guest->tracker.count)
			return 0;
		entry = tracker_entry(&guest->tracker, id);
		if (entry->page && batch_add(scan, batch, (uint64_t)entry->page * BLOCK_BYTES))
			positions[batch->count - 1] = list_position_of(entry);
	}
	return id;
}

/* Inspects the sample, and lists the blocks of it that are lost. */
static void inspect_sample(struct scan *scan, struct position_list *losses)
{
	/* Each scan starts at another entry, so that in time all are inspected. */
	entry_id id = 1 + scan->view->next_check++ % scan->sample_weight;
	struct list_position positions[MAX_STEP] = { 0 };
	struct page_batch batch;

	while (id && !scan->error) {
		id = add_samples(scan, &batch, positions, id);
		inspect(scan, &batch);
		if (!batch.lost || scan->sample_weight == 1)
			continue;
		losses->positions = must_realloc(losses->positions,
						 (losses->count + batch.lost) * sizeof(*positions));
		for (size_t i = 0; i < batch.count; i++)
			if (batch.outcomes[i] & PAGE_LOST)
				losses->positions[losses->count++] = positions[i];
	}
}

static uint32_t choose_sample_weight(const struct scan *scan)
{
	struct guest *guest = scan->guest;
	WITH_LOCK(&guest->lock);
	uint32_t size = MAX(unscanned(guest) / TICKS_PER_SAMPLE,
			    scan->meter->urgent ? MIN_SAMPLE : PAUSED_SAMPLE);

	return MAX(howmany(guest->tracker.count, size), 1);
}

void check_located(struct scan *scan)
{
	struct position_list losses = { 0 };

	scan->sample_weight = choose_sample_weight(scan);
	inspect_sample(scan, &losses);
	scan->sample_weight = 0;
	for (size_t i = 0; i < losses.count && !scan->error; i++) {
		follow_losses(scan, losses.positions[i], true);
		follow_losses(scan, losses.positions[i], false);
	}
	free(losses.positions);
}
