/* Encodes and parses the disk tier's tables of contents and records. See toc.h. */
#include "tier/toc.h"

#include <lz4.h>
#include <xxhash.h>

#define TOC_MAGIC "vmcachefs tier\n"
#define START_BITS 13

/* All numbers are little-endian. */
struct stored_toc {
	char magic[16];
	uint32_t version, count;
	uint64_t checksum; /* of what follows, up to the last entry */
	uint64_t sequence;
	struct stored_entry {
		uint64_t key;
		uint16_t place; /* the start, and above it the units less one */
	} __attribute__((packed)) entries[TOC_MAX_ENTRIES];
} __attribute__((packed));

_Static_assert(sizeof(struct stored_toc) <= TOC_BYTES, "a full table of contents fits");
_Static_assert(SEGMENT_UNITS == 1 << START_BITS, "a start fits");

static size_t stored_bytes(size_t count)
{
	return offsetof(struct stored_toc, entries) + count * sizeof(struct stored_entry);
}

/* The seed ties a table to its segment, so one that was written to the wrong place is refused. */
static uint64_t checksum_of(const uint8_t *bytes, size_t count, uint32_t segment)
{
	size_t start = offsetof(struct stored_toc, sequence);

	return XXH3_64bits_withSeed(bytes + start, stored_bytes(count) - start, segment);
}

size_t toc_encode(const struct toc *toc, uint32_t segment, uint8_t *bytes)
{
	struct stored_toc *stored = memset(bytes, 0, TOC_BYTES);

	ASSERT(toc->count <= TOC_MAX_ENTRIES);
	memcpy(stored->magic, TOC_MAGIC, sizeof(stored->magic));
	stored->version = htole32(TOC_VERSION);
	stored->count = htole32(toc->count);
	stored->sequence = htole64(toc->sequence);
	for (size_t i = 0; i < toc->count; i++) {
		const struct toc_entry *entry = &toc->entries[i];

		stored->entries[i].key = htole64(entry->key);
		stored->entries[i].place = htole16(entry->start | (entry->units - 1) << START_BITS);
	}
	stored->checksum = htole64(checksum_of(bytes, toc->count, segment));
	return roundup(stored_bytes(toc->count), BLOCK_BYTES);
}

enum toc_verdict toc_decode(const uint8_t *bytes, uint32_t segment, struct toc *toc)
{
	const struct stored_toc *stored = (const struct stored_toc *)bytes;
	size_t count = le32toh(stored->count), end = 0;

	toc->count = 0;
	if (!memcmp(bytes, zero_block, stored_bytes(0)))
		return TOC_BLANK;
	if (memcmp(stored->magic, TOC_MAGIC, sizeof(stored->magic)) != 0)
		return TOC_DAMAGED;
	if (le32toh(stored->version) != TOC_VERSION)
		return TOC_OTHER_VERSION;
	if (count > TOC_MAX_ENTRIES ||
	    le64toh(stored->checksum) != checksum_of(bytes, count, segment))
		return TOC_DAMAGED;
	for (size_t i = 0; i < count; i++) {
		unsigned int place = le16toh(stored->entries[i].place);
		struct toc_entry entry = { le64toh(stored->entries[i].key), place % SEGMENT_UNITS,
					   (place >> START_BITS) + 1 };

		if (entry.start < end || entry.start + entry.units > SEGMENT_UNITS)
			return TOC_DAMAGED;
		end = entry.start + entry.units;
		toc->entries[i] = entry;
	}
	toc->sequence = le64toh(stored->sequence);
	toc->count = count;
	return TOC_VALID;
}

unsigned int record_pack(const void *block, uint8_t *record)
{
	uint16_t length;
	int compressed = LZ4_compress_default(block, (char *)record + sizeof(length), BLOCK_BYTES,
					      BLOCK_BYTES - UNIT_BYTES - sizeof(length));
	size_t used = sizeof(length) + compressed;

	if (compressed <= 0)
		return RAW_UNITS;
	length = htole16(compressed);
	memcpy(record, &length, sizeof(length));
	memset(record + used, 0, roundup(used, UNIT_BYTES) - used);
	return howmany(used, UNIT_BYTES);
}

const void *record_unpack(const uint8_t *record, unsigned int units, void *room)
{
	uint16_t length;

	if (units == RAW_UNITS)
		return record;
	memcpy(&length, record, sizeof(length));
	length = le16toh(length);
	if (sizeof(length) + length > units * UNIT_BYTES ||
	    LZ4_decompress_safe((const char *)record + sizeof(length), room, length, BLOCK_BYTES) !=
		    BLOCK_BYTES)
		return NULL;
	return room;
}
