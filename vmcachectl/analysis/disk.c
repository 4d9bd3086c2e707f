/* Reads a guest's disk out of a raw or qcow2 image file, without trusting the file's tables. */
#include "vmcachectl/analysis/disk.h"

/* From QEMU's docs/interop/qcow2.txt. */
enum {
	AT_VERSION = 4,
	AT_BACKING_OFFSET = 8,
	AT_BACKING_LENGTH = 16,
	AT_CLUSTER_BITS = 20,
	AT_CRYPT_METHOD = 32,
	AT_L1_SIZE = 36,
	AT_L1_OFFSET = 40,
	AT_INCOMPATIBLE = 72,
	HEADER_BYTES = 80,
	MAX_BACKING_LENGTH = 1023,

	EXTERNAL_DATA = 1 << 2,
	EXTENDED_ENTRIES = 1 << 4,
	READS_AS_ZERO = 1,
};
#define OFFSET_MASK 0x00fffffffffffe00
#define COMPRESSED ((uint64_t)1 << 62)

/* Reads bytes of the file itself. It fails if they cross a block boundary. */
static bool read_file(const struct disk *disk, uint64_t offset, void *bytes, size_t length)
{
	_Alignas(BLOCK_BYTES) uint8_t block[BLOCK_BYTES];
	size_t skipped = offset % BLOCK_BYTES;
	struct backing_run run = { block, offset - skipped, BLOCK_BYTES, 0 };

	if (offset >= disk->file_bytes || skipped + length > BLOCK_BYTES ||
	    backing_read(NULL, disk->backing, &run, 1))
		return false;
	memcpy(bytes, block + skipped, length);
	return true;
}

struct disk disk_open(const struct backing *backing, uint64_t file_bytes)
{
	struct disk disk = { .backing = backing, .file_bytes = file_bytes };
	uint8_t header[HEADER_BYTES];
	uint64_t features;

	if (!read_file(&disk, 0, header, sizeof(header)) || memcmp(header, "QFI\xfb", 4) != 0 ||
	    big_endian(header + AT_VERSION, 4) < 2)
		return disk;
	features = big_endian(header + AT_VERSION, 4) > 2 ? big_endian(header + AT_INCOMPATIBLE, 8)
							  : 0;
	disk.qcow2 = true;
	disk.backing_offset = big_endian(header + AT_BACKING_OFFSET, 8);
	disk.backing_length = big_endian(header + AT_BACKING_LENGTH, 4);
	disk.encrypted = big_endian(header + AT_CRYPT_METHOD, 4);
	disk.cluster_bits = big_endian(header + AT_CLUSTER_BITS, 4);
	disk.entry_bytes = features & EXTENDED_ENTRIES ? 16 : 8;
	disk.l1_entries = big_endian(header + AT_L1_SIZE, 4);
	disk.l1_offset = big_endian(header + AT_L1_OFFSET, 8);
	disk.damaged = disk.cluster_bits < 9 || disk.cluster_bits > 21 || disk.l1_offset % 512 ||
		       disk.l1_offset > file_bytes ||
		       disk.l1_entries > (file_bytes - disk.l1_offset) / 8;
	if (disk.damaged)
		disk.cluster_bits = 16;
	if (disk.damaged || features & EXTERNAL_DATA)
		disk.l1_entries = 0;
	return disk;
}

/* Returns an entry of an L1 or L2 table, or 0 if there is no table or it cannot be read. */
static uint64_t entry_at(const struct disk *disk, uint64_t table, uint64_t offset)
{
	uint8_t entry[8];

	return table && read_file(disk, table + offset, entry, 8) ? big_endian(entry, 8) : 0;
}

bool disk_read(const struct disk *disk, uint64_t offset, void *bytes, size_t length)
{
	uint64_t cluster_bytes = (uint64_t)1 << disk->cluster_bits, cluster, in_table, entry;

	if (!disk->qcow2)
		return read_file(disk, offset, bytes, length);
	cluster = offset / cluster_bytes;
	in_table = cluster_bytes / disk->entry_bytes;
	if (disk->encrypted || cluster / in_table >= disk->l1_entries)
		return false;
	entry = entry_at(disk, disk->l1_offset, cluster / in_table * 8);
	entry = entry_at(disk, entry & OFFSET_MASK, cluster % in_table * disk->entry_bytes);
	return entry & OFFSET_MASK && !(entry & (COMPRESSED | READS_AS_ZERO)) &&
	       read_file(disk, (entry & OFFSET_MASK) + offset % cluster_bytes, bytes, length);
}

/* Reads a table a block at a time. */
struct cursor {
	uint64_t offset, end;
	bool loaded;
	uint8_t block[BLOCK_BYTES];
};

static bool next_entry(struct disk *disk, struct cursor *cursor, size_t step, uint64_t *entry)
{
	size_t within = cursor->offset % BLOCK_BYTES;

	if (cursor->offset >= cursor->end || disk->damaged)
		return false;
	if (!cursor->loaded || !within)
		cursor->loaded =
			read_file(disk, cursor->offset - within, cursor->block, BLOCK_BYTES);
	disk->damaged = !cursor->loaded;
	*entry = big_endian(cursor->block + within, 8);
	cursor->offset += step;
	return cursor->loaded;
}

uint64_t disk_compressed_bytes(struct disk *disk)
{
	uint64_t cluster_bytes = (uint64_t)1 << disk->cluster_bits, tables = 0, clusters = 0, entry;
	struct cursor l1 = { .offset = disk->l1_offset,
			     .end = disk->l1_offset + 8 * disk->l1_entries };

	while (next_entry(disk, &l1, 8, &entry)) {
		struct cursor l2;

		if (!(entry & OFFSET_MASK))
			continue;
		l2 = (struct cursor){ .offset = entry & OFFSET_MASK,
				      .end = (entry & OFFSET_MASK) + cluster_bytes };
		/* Tables that overlap could keep this busy for days. */
		disk->damaged = ++tables > disk->file_bytes / cluster_bytes;
		while (next_entry(disk, &l2, disk->entry_bytes, &entry))
			clusters += !!(entry & COMPRESSED);
	}
	return clusters * cluster_bytes;
}

char *disk_backing_path(const struct disk *disk)
{
	size_t length = disk->backing_length;
	size_t head = MIN(length, BLOCK_BYTES - disk->backing_offset % BLOCK_BYTES);
	char path[MAX_BACKING_LENGTH + 1] = "";

	if (!disk->backing_offset || length > MAX_BACKING_LENGTH ||
	    !read_file(disk, disk->backing_offset, path, head) ||
	    (head < length &&
	     !read_file(disk, disk->backing_offset + head, path + head, length - head)))
		return NULL;
	return must_format("%s", path);
}
