/*
 * Loads the disk tier's segments, and chooses which one is filled next.
 *
 * Space is reclaimed a segment at a time, so that all writes are large and sequential. The victim
 * is the segment whose blocks have had the fewest uses. Its most used blocks are written again, at
 * the start of the new segment. They may take a quarter of it, which bounds the write amplification
 * at 4/3; whatever exceeds that is lost, and has to earn its place again.
 */
#include "cache/sharing.h"
#include "common/stats/counters.h"
#include "tier/internal.h"

#define TOCS_PER_READ (MIB / TOC_BYTES)
#define PREFETCH_DISTANCE 8

/* The victim is the best of this many segments, so that choosing takes the same time at any size.
 */
#define VICTIM_CHOICES 256

#define KEPT_UNITS (BATCH_BLOCKS * RAW_UNITS)
#define KEPT_USES 2
#define WINDOW_BYTES (256 * KIB)

_Static_assert(KEPT_UNITS == SEGMENT_UNITS / 4, "a batch is a quarter of a segment");

static bool is_valid(struct tier *tier, enum toc_verdict verdict)
{
	if (verdict == TOC_DAMAGED)
		tier_complain(tier, TROUBLE_DAMAGED, "a table of contents is damaged");
	else if (verdict == TOC_OTHER_VERSION)
		tier_complain(tier, TROUBLE_DAMAGED, "they are in another version's format");
	return verdict == TOC_VALID;
}

/* Uses are not stored, so every block starts with one. */
static void load_segment(struct tier *tier, uint32_t segment, const struct toc *toc)
{
	for (size_t i = 0; i < toc->count; i++) {
		if (i + PREFETCH_DISTANCE < toc->count)
			catalog_prefetch(tier->catalog, toc->entries[i + PREFETCH_DISTANCE].key);
		catalog_add(tier->catalog, toc->entries[i].key, place_in(segment, &toc->entries[i]),
			    1);
	}
	tier->segments[segment] =
		(struct segment){ .sequence = MAX(toc->sequence, 1), .entries = toc->count };
	tier->last_sequence = MAX(tier->last_sequence, toc->sequence);
	tier->used_segments++;
}

/* An upgrade need not wait for the load, since nothing is written before that is over. */
static bool may_go_on_loading(struct tier *tier)
{
	WITH_LOCK(&tier->lock);

	if (tier->done[REQUEST_FLUSH] != tier->asked[REQUEST_FLUSH]) {
		tier->done[REQUEST_FLUSH] = tier->asked[REQUEST_FLUSH];
		wait_queue_wake_all(&tier->progress);
	}
	return !tier->stopping;
}

void segments_load(struct tier *tier)
{
	CLEANUP(buffer_put) struct buffer buffer = buffer_get(TOCS_PER_READ * TOC_BYTES);
	AUTO_FREE struct toc *toc = must_alloc(sizeof(*toc));
	uint64_t with_blocks, with_toc, count;

	files_truncate(tier, tier->size / (SEGMENT_BYTES + TOC_BYTES));
	with_blocks = howmany(files_length(tier, FILE_BLOCKS), SEGMENT_BYTES);
	with_toc = howmany(files_length(tier, FILE_TOCS), TOC_BYTES);
	/* A crash can leave the blocks one segment ahead, since they are allocated first. */
	if (with_toc > with_blocks || with_toc + 1 < with_blocks) {
		tier_complain(tier, TROUBLE_DAMAGED, "a file of it was deleted or cut short");
		files_truncate(tier, MIN(with_blocks, with_toc));
	}
	count = MIN(MIN(with_blocks, with_toc), tier->segment_count);
	for (uint32_t first = 0; first < count && buffer.bytes; first += TOCS_PER_READ) {
		if (!may_go_on_loading(tier))
			return;
		if (!files_read(tier, FILE_TOCS, buffer.bytes, buffer.size, first * TOC_BYTES))
			continue;
		for (uint32_t i = 0; i < MIN(TOCS_PER_READ, count - first); i++)
			if (is_valid(tier,
				     toc_decode(buffer.bytes + i * TOC_BYTES, first + i, toc)))
				load_segment(tier, first + i, toc);
	}
	segments_review(tier);
	tier_set_state(tier, TIER_READY);
}

bool segment_read_toc(struct tier *tier, uint32_t segment, struct toc *toc)
{
	CLEANUP(buffer_put) struct buffer buffer = buffer_get(TOC_BYTES);

	toc->count = 0;
	return buffer.bytes &&
	       files_read(tier, FILE_TOCS, buffer.bytes, TOC_BYTES, segment * TOC_BYTES) &&
	       is_valid(tier, toc_decode(buffer.bytes, segment, toc));
}

static bool has_free_segment(struct tier *tier)
{
	while (tier->first_free < tier->usable_segments &&
	       tier->segments[tier->first_free].sequence)
		tier->first_free++;
	return tier->first_free < tier->usable_segments;
}

static uint32_t least_used(const struct tier *tier)
{
	uint32_t count = tier->usable_segments, best = NO_SEGMENT, best_uses = UINT32_MAX;

	for (uint32_t i = 0; i < MIN(count, VICTIM_CHOICES); i++) {
		uint32_t segment = (tier->hand + i) % count;
		uint32_t uses = catalog_segment_use(tier->catalog, segment).uses;

		if (segment != tier->open &&
		    (uses < best_uses ||
		     (uses == best_uses &&
		      tier->segments[segment].sequence < tier->segments[best].sequence))) {
			best = segment;
			best_uses = uses;
		}
	}
	return best;
}

static void choose_victim(struct tier *tier)
{
	ASSERT(tier->segment_count);
	tier->hand = (tier->hand + VICTIM_CHOICES) % tier->segment_count;
	if (has_free_segment(tier) || (tier->open != NO_SEGMENT && tier->open_was_free))
		tier->victim = NO_SEGMENT;
	else
		tier->victim = least_used(tier);
}

void segments_review(struct tier *tier)
{
	if (tier->usable_segments < tier->segment_count && files_may_grow(tier))
		tier->usable_segments = tier->segment_count;
	choose_victim(tier);
}

/* Returns the block's uses, or 0 if the catalog does not have it at this place. */
static unsigned int uses_at(struct tier *tier, uint32_t segment, const struct toc_entry *entry)
{
	struct place place;
	int uses = catalog_find(tier->catalog, entry->key, &place);

	return uses > 0 && place.start == place_in(segment, entry).start ? uses : 0;
}

/* Copies the most used records into `kept`. They need no check, since each is checked when read. */
static void keep_most_used(struct tier *tier, uint32_t segment, const struct toc *toc,
			   struct run *kept)
{
	CLEANUP(buffer_put) struct buffer window = buffer_get(WINDOW_BYTES);
	size_t reserved_units = 0, reserved_count = 0; /* for later blocks with MAX_USES */
	uint64_t start = 0, end = 0;

	for (size_t i = 0; i < toc->count; i++) {
		if (uses_at(tier, segment, &toc->entries[i]) == MAX_USES) {
			reserved_units += toc->entries[i].units;
			reserved_count++;
		}
	}
	for (const struct toc_entry *entry = toc->entries;
	     window.bytes && entry < toc->entries + toc->count; entry++) {
		uint64_t offset = place_in(segment, entry).start * UNIT_BYTES;
		unsigned int uses = uses_at(tier, segment, entry);
		size_t bytes = entry->units * UNIT_BYTES;
		bool first_class = uses == MAX_USES;

		reserved_units -= MIN(reserved_units, first_class * entry->units);
		reserved_count -= MIN(reserved_count, first_class);
		if (uses < KEPT_USES ||
		    kept->units + entry->units + !first_class * reserved_units > KEPT_UNITS ||
		    kept->count + !first_class * reserved_count >= BATCH_BLOCKS)
			continue;
		if (offset + bytes > end) {
			start = offset - offset % BLOCK_BYTES;
			end = start + WINDOW_BYTES;
			if (!files_read(tier, FILE_BLOCKS, window.bytes, WINDOW_BYTES, start))
				return;
		}
		memcpy(kept->bytes + kept->units * UNIT_BYTES, window.bytes + (offset - start),
		       bytes);
		run_add(kept, entry->key, entry->units, uses);
	}
}

static void evict(struct tier *tier, uint32_t segment, struct run *kept)
{
	AUTO_FREE struct toc *toc = must_alloc(sizeof(*toc));
	uint32_t blocks = catalog_segment_use(tier->catalog, segment).blocks;

	if (tier->segments[segment].entries && segment_read_toc(tier, segment, toc)) {
		keep_most_used(tier, segment, toc, kept);
		announce_eviction(tier, segment, toc);
	}
	for (size_t i = 0; i < toc->count; i++)
		catalog_remove(tier->catalog, toc->entries[i].key,
			       place_in(segment, &toc->entries[i]));
	/* Only a table that is damaged, or could not be written, fails to list them all. */
	if (catalog_segment_use(tier->catalog, segment).blocks)
		catalog_remove_segments(tier->catalog, segment, segment + 1);
	counter_add(COUNTER_DISK_EVICTED, blocks - MIN(blocks, kept->count));
}

/* Without this, a crash would leave the old table of contents describing new blocks. */
static bool blank_toc(struct tier *tier, uint32_t segment)
{
	static const _Alignas(BLOCK_BYTES) uint8_t blank[BLOCK_BYTES];

	return files_write(tier, FILE_TOCS, blank, BLOCK_BYTES, segment * TOC_BYTES);
}

uint32_t segment_find_room(struct tier *tier)
{
	if (tier->open_was_free) {
		tier->open_was_free = false;
		choose_victim(tier);
	}
	if (has_free_segment(tier) && files_allocate(tier, tier->first_free))
		return tier->first_free;
	if (tier->victim == NO_SEGMENT)
		choose_victim(tier);
	return tier->victim;
}

bool segment_open(struct tier *tier, uint32_t segment, struct run *kept)
{
	tier->open = NO_SEGMENT;
	tier->open_was_free = !tier->segments[segment].sequence;
	if (tier->open_was_free)
		tier->used_segments++;
	else
		evict(tier, segment, kept);
	tier->segments[segment] = (struct segment){ .sequence = ++tier->last_sequence };
	if (blank_toc(tier, segment))
		tier->open = segment;
	choose_victim(tier);
	return tier->open == segment;
}

void segments_clear(struct tier *tier)
{
	catalog_remove_segments(tier->catalog, 0, tier->segment_count);
	memset(tier->segments, 0, tier->segment_count * sizeof(*tier->segments));
	tier->victim = tier->open = NO_SEGMENT;
	tier->used_segments = tier->first_free = 0;
	tier->usable_segments = tier->segment_count;
	tier->writes_resume_at = 0;
	feed_invalidate(cache_feed(tier->cache));
	files_truncate(tier, 0);
	files_sync(tier);
}
