/*
 * libFuzzer's target for the disk tier's parsers. The input is tried as a record, and as a table of
 * contents, both as it is and with a right header and checksum, which a fuzzer would never guess.
 */
#include <assert.h>
#include <xxhash.h>

#include "tier/toc.h"

/* See docs/reference/disk-tier-format.md. */
enum {
	COUNT_AT = 20,
	CHECKSUM_AT = 24,
	SEQUENCE_AT = 32,
	ENTRIES_AT = 40,
	ENTRY_BYTES = 10,
	SEGMENT = 7,
};

int LLVMFuzzerTestOneInput(const uint8_t *input, size_t size);

static void try_record(const uint8_t *input, size_t size)
{
	unsigned int units = MIN(howmany(size, UNIT_BYTES), RAW_UNITS) ?: 1;
	AUTO_FREE uint8_t *record = must_alloc(units * UNIT_BYTES), *room = must_alloc(BLOCK_BYTES);
	uint8_t packed[BLOCK_BYTES], again[BLOCK_BYTES];
	const void *block;

	memcpy(record, input, MIN(size, units * UNIT_BYTES));
	block = record_unpack(record, units, room);
	if (block && (units = record_pack(block, packed)) < RAW_UNITS)
		assert(record_unpack(packed, units, again) && !memcmp(again, block, BLOCK_BYTES));
}

/* A table that is accepted has its records apart and inside the segment, and encodes to itself. */
static enum toc_verdict try_toc(const uint8_t *bytes)
{
	AUTO_FREE struct toc *toc = must_alloc(sizeof(*toc));
	enum toc_verdict verdict = toc_decode(bytes, SEGMENT, toc);
	uint8_t again[TOC_BYTES];
	size_t end = 0;

	assert(verdict == TOC_VALID || !toc->count);
	for (const struct toc_entry *entry = toc->entries; entry < toc->entries + toc->count;
	     entry++) {
		assert(entry->start >= end && entry->units >= 1 && entry->units <= RAW_UNITS);
		end = entry->start + entry->units;
	}
	assert(end <= SEGMENT_UNITS);
	if (verdict == TOC_VALID) {
		assert(toc_encode(toc, SEGMENT, again) <= TOC_BYTES);
		assert(!memcmp(again, bytes, ENTRIES_AT + toc->count * ENTRY_BYTES));
	}
	return verdict;
}

int LLVMFuzzerTestOneInput(const uint8_t *input, size_t size)
{
	static const struct toc empty;
	AUTO_FREE uint8_t *bytes = must_alloc(TOC_BYTES);
	size_t length = MIN(size, TOC_BYTES - ENTRIES_AT);
	uint32_t count = htole32(length / ENTRY_BYTES);
	uint64_t checksum;

	try_record(input, size);
	memcpy(bytes, input, MIN(size, TOC_BYTES));
	try_toc(bytes);

	toc_encode(&empty, SEGMENT, bytes);
	memcpy(bytes + ENTRIES_AT, input, length);
	memcpy(bytes + COUNT_AT, &count, sizeof(count));
	checksum = htole64(XXH3_64bits_withSeed(
		bytes + SEQUENCE_AT, ENTRIES_AT - SEQUENCE_AT + length - length % ENTRY_BYTES,
		SEGMENT));
	memcpy(bytes + CHECKSUM_AT, &checksum, sizeof(checksum));
	/* This shows that the checksum is right, and so that the entries are being reached. */
	assert(try_toc(bytes) == TOC_VALID || count);
	return 0;
}
