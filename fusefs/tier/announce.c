/*
 * Tells peerd which blocks the disk tier holds, through the cache's feed.
 *
 * The catalog has too little of each key for that, so the keys come from the tables of contents.
 * Each block costs memory in this host's peerd and in every peer's, so only the first
 * `shared_segments` are announced.
 */
#include "cache/sharing.h"
#include "tier/internal.h"

static bool note_entries(struct tier *tier, feed_epoch epoch, const struct toc *toc, size_t first,
			 size_t end, bool held)
{
	block_key keys[TOC_MAX_ENTRIES];
	size_t count = 0;

	for (size_t i = first; i < MIN(end, toc->count); i++)
		keys[count++] = toc->entries[i].key;
	return feed_note_many(cache_feed(tier->cache), epoch, keys, count, held);
}

void announce_segment(struct tier *tier, uint32_t number, const struct toc *toc)
{
	struct segment *segment = &tier->segments[number];
	feed_epoch epoch = tier->announcing_epoch;
	size_t first = segment->epoch == epoch ? segment->announced : 0;

	if (number < tier->shared_segments &&
	    note_entries(tier, epoch, toc, first, toc->count, true)) {
		segment->epoch = epoch;
		segment->announced = toc->count;
	}
}

void announce_eviction(struct tier *tier, uint32_t number, const struct toc *toc)
{
	const struct segment *segment = &tier->segments[number];

	note_entries(tier, segment->epoch, toc, 0, segment->announced, false);
}

bool announce_some(struct tier *tier)
{
	struct feed *feed = cache_feed(tier->cache);
	feed_epoch epoch = feed_current_epoch(feed);
	AUTO_FREE struct toc *toc = NULL;

	if (epoch != tier->announcing_epoch) {
		tier->announcing_epoch = epoch;
		tier->next_to_announce = 0;
	}
	while (epoch && tier->next_to_announce < tier->shared_segments && feed_has_room(feed)) {
		uint32_t number = tier->next_to_announce++;
		const struct segment *segment = &tier->segments[number];

		if (!segment->entries || segment->epoch == epoch)
			continue;
		toc = must_alloc(sizeof(*toc));
		if (segment_read_toc(tier, number, toc))
			announce_segment(tier, number, toc);
		break;
	}
	return epoch && tier->next_to_announce < tier->shared_segments;
}
