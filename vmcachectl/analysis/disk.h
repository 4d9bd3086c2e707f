/*
 * An image file as its guest sees it, as far as `analyze` needs that: raw, or qcow2. The mount
 * itself parses no format. Every number in the file may be wrong.
 */
#pragma once

#include "image/backing.h"

struct disk {
	const struct backing *backing;
	uint64_t file_bytes;

	bool qcow2, encrypted;
	bool damaged; /* the header or a table makes no sense */
	unsigned int cluster_bits, entry_bytes;
	uint64_t l1_offset, l1_entries;
	uint64_t backing_offset, backing_length; /* of the backing file's name */
};

struct disk disk_open(const struct backing *backing, uint64_t file_bytes);

/*
 * Reads bytes of the guest's disk, within one sector. Returns false unless this file stores them as
 * they are: not if they are unallocated, compressed or encrypted by qcow2.
 */
bool disk_read(const struct disk *disk, uint64_t offset, void *bytes, size_t length);

/* Returns the name of an overlay's backing file, which the caller frees, or NULL. */
char *disk_backing_path(const struct disk *disk);

/* Returns how many of the guest's bytes are in compressed clusters. It may set `damaged`. */
uint64_t disk_compressed_bytes(struct disk *disk);

static inline uint64_t big_endian(const uint8_t *bytes, size_t length)
{
	uint64_t number = 0;

	while (length--)
		number = number << 8 | *bytes++;
	return number;
}

static inline uint64_t little_endian(const uint8_t *bytes, size_t length)
{
	return __builtin_bswap64(big_endian(bytes, length)) >> (64 - 8 * length);
}
