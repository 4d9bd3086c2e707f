/* Compresses the queued blocks, and appends them to the disk tier's open segment. */
#include "common/stats/counters.h"
#include "tier/internal.h"

void writer_save_toc(struct tier *tier)
{
	CLEANUP(buffer_put) struct buffer buffer = { 0 };
	const struct toc *toc = &tier->open_toc;

	if (tier->open == NO_SEGMENT || tier->segments[tier->open].entries == toc->count ||
	    !(buffer = buffer_get(TOC_BYTES)).bytes)
		return;
	if (!files_write(tier, FILE_TOCS, buffer.bytes, toc_encode(toc, tier->open, buffer.bytes),
			 tier->open * TOC_BYTES)) {
		tier->open = NO_SEGMENT;
		return;
	}
	tier->segments[tier->open].entries = toc->count;
	announce_segment(tier, tier->open, toc);
}

/* Writes the run, padded to whole blocks, and only then lets readers find its records. */
static bool append_run(struct tier *tier, struct run *run)
{
	size_t bytes = run->units * UNIT_BYTES, padded = roundup(bytes, BLOCK_BYTES);
	size_t start = tier->open_units;

	if (!run->count)
		return true;
	memset(run->bytes + bytes, 0, padded - bytes);
	if (!files_write(tier, FILE_BLOCKS, run->bytes, padded,
			 tier->open * SEGMENT_BYTES + start * UNIT_BYTES))
		return false;
	for (size_t i = 0; i < run->count; start += run->records[i++].units) {
		struct toc_entry *entry = &tier->open_toc.entries[tier->open_toc.count++];

		*entry = (struct toc_entry){ run->records[i].key, start, run->records[i].units };
		catalog_add(tier->catalog, entry->key, place_in(tier->open, entry),
			    run->records[i].uses);
	}
	tier->open_units += padded / UNIT_BYTES;
	run->count = run->units = 0;
	return true;
}

static bool admit_run(struct tier *tier, struct run *run)
{
	size_t count = run->count;
	bool written = append_run(tier, run);

	counter_add(written ? COUNTER_DISK_ADMITTED : COUNTER_DISK_SKIPPED, count);
	return written;
}

static bool move_on_to(struct tier *tier, uint32_t segment)
{
	CLEANUP(buffer_put) struct buffer buffer = buffer_get(BATCH_BLOCKS * BLOCK_BYTES);
	struct run kept = { .bytes = buffer.bytes };

	writer_save_toc(tier);
	if (!buffer.bytes || segment == NO_SEGMENT || !segment_open(tier, segment, &kept))
		return false;
	tier->open_units = tier->open_toc.count = 0;
	tier->open_toc.sequence = tier->segments[tier->open].sequence;
	return append_run(tier, &kept);
}

static bool fits(const struct tier *tier, const struct run *run, unsigned int units)
{
	return tier->open != NO_SEGMENT && tier->open_units + run->units + units <= SEGMENT_UNITS &&
	       tier->open_toc.count + run->count < TOC_MAX_ENTRIES;
}

/* A block is queued again by each read that comes before it has been written. */
static bool merge_repeat(struct tier *tier, struct run *run, block_key key, unsigned int uses)
{
	for (size_t i = 0; i < run->count; i++) {
		if (run->records[i].key == key) {
			run->records[i].uses = MIN(run->records[i].uses + uses, MAX_USES);
			return true;
		}
	}
	return catalog_use(tier->catalog, key, uses);
}

/*
 * Trying to compress a block takes a quarter as long as writing it. Blocks that do not compress
 * come in long runs, so within such a run only some are tried.
 */
static unsigned int pack(const void *block, uint8_t *record, size_t *raw_in_a_row)
{
	const size_t period = 8;
	unsigned int units = *raw_in_a_row < 2 * period || *raw_in_a_row % period == 0
				     ? record_pack(block, record)
				     : RAW_UNITS;

	*raw_in_a_row = units == RAW_UNITS ? *raw_in_a_row + 1 : 0;
	return units;
}

/* The run grows in the batch's own buffer. It never overtakes the block that is being packed. */
void writer_write(struct tier *tier, struct batch *batch)
{
	struct run run = { .bytes = batch->buffer.bytes };
	uint8_t compressed[BLOCK_BYTES];
	size_t raw_in_a_row = 0;

	for (size_t i = 0; i < batch->count; i++) {
		const uint8_t *block = batch->buffer.bytes + i * BLOCK_BYTES;
		unsigned int units;

		if (merge_repeat(tier, &run, batch->keys[i], batch->uses[i]))
			continue;
		units = pack(block, compressed, &raw_in_a_row);
		if (!fits(tier, &run, units)) {
			uint32_t next = segment_find_room(tier);

			/* The block may have been queued while there was still room. */
			if (!batch->warmed[i] && !beats_victim(tier, batch->uses[i])) {
				counter_add(COUNTER_DISK_REFUSED, 1);
				continue;
			}
			if (!admit_run(tier, &run) || !move_on_to(tier, next)) {
				counter_add(COUNTER_DISK_SKIPPED, batch->count - i);
				return;
			}
		}
		if (units < RAW_UNITS || run.bytes + run.units * UNIT_BYTES != block)
			memmove(run.bytes + run.units * UNIT_BYTES,
				units < RAW_UNITS ? compressed : block, units * UNIT_BYTES);
		run_add(&run, batch->keys[i], units, batch->uses[i]);
	}
	admit_run(tier, &run);
}
