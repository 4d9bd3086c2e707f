/*
 * The stored format of the disk tier: segments, the records in them, and each segment's table of
 * contents (TOC). docs/reference/disk-tier-format.md describes it byte by byte.
 */
#pragma once

#include "common/block/digest.h"

#define TOC_VERSION 1

#define SEGMENT_BYTES (4 * MIB)
#define TOC_BYTES (16 * KIB)

/* A record is a whole number of these. With RAW_UNITS it is a block, and with fewer compressed. */
#define UNIT_BYTES ((size_t)512)
#define RAW_UNITS (BLOCK_BYTES / UNIT_BYTES)
#define SEGMENT_UNITS (SEGMENT_BYTES / UNIT_BYTES)

/* As many as fit in TOC_BYTES. It bounds what compression gains, and so the catalog's memory. */
#define TOC_MAX_ENTRIES 1634

struct toc_entry {
	block_key key;
	uint16_t start; /* in units, from the start of the segment */
	uint8_t units;
};

struct toc {
	uint64_t sequence; /* higher for a segment that was started later */
	size_t count;
	struct toc_entry entries[TOC_MAX_ENTRIES];
};

enum toc_verdict {
	TOC_VALID,
	TOC_BLANK, /* the segment is free */
	TOC_DAMAGED,
	TOC_OTHER_VERSION,
};

/* Fills in TOC_BYTES, and returns how many of them have to be written: a whole number of blocks. */
size_t toc_encode(const struct toc *toc, uint32_t segment, uint8_t *bytes);

/* Parses TOC_BYTES of any content. Unless they are valid, `toc` is left with no entries. */
enum toc_verdict toc_decode(const uint8_t *bytes, uint32_t segment, struct toc *toc);

/*
 * Compresses a block into `record`, which must hold a block, and returns its units. If that would
 * save too little, it returns RAW_UNITS, and the block itself is the record.
 */
unsigned int record_pack(const void *block, uint8_t *record);

/* Returns the block in a record of any content, either in place or in `room`, or NULL. */
const void *record_unpack(const uint8_t *record, unsigned int units, void *room);
