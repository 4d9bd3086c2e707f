/*
 * Checks an image's qcow2 header, its tables and its partitions for encryption, compression,
 * misalignment, and a backing file that would not be cached.
 */
#include "vmcachectl/analysis/obstacles.h"

#include <inttypes.h>

#include "common/base/text.h"
#include "vmcachectl/analysis/overlays.h"

#define SECTOR 512

/* A boot loader's partition is often misaligned, and too small to matter. */
#define MIN_PARTITION_BYTES (4 * MIB)

enum {
	MBR_ENTRIES = 446,
	MBR_ENTRY_BYTES = 16,
	MBR_TYPE_GPT = 0xee,
	MAX_PARTITIONS = 256,
};

struct search {
	const struct disk *disk;
	json_t *found;
};

/* Consumes `detail`. */
static void add(json_t *found, const char *kind, char *detail, const char *remedy)
{
	json_array_append_new(
		found, json_pack("{ssssss}", "kind", kind, "detail", detail, "remedy", remedy));
	free(detail);
}

static bool has_magic(const struct disk *disk, uint64_t offset, const char *magic)
{
	char bytes[8];

	return disk_read(disk, offset, bytes, sizeof(bytes)) &&
	       !memcmp(bytes, magic, strlen(magic));
}

static void check_encryption(const struct search *search, uint64_t offset, const char *what)
{
	if (has_magic(search->disk, offset, "LUKS\xba\xbe"))
		add(search->found, "encrypted", must_format("%s is encrypted with LUKS", what),
		    "encrypt the storage under the images instead, or accept that this shares "
		    "nothing");
}

static void check_partition(const struct search *search, uint64_t number, uint64_t start,
			    uint64_t sectors)
{
	AUTO_FREE char *what = must_format("partition %" PRIu64, number);

	if (sectors < MIN_PARTITION_BYTES / SECTOR)
		return;
	if (start * SECTOR % BLOCK_BYTES)
		add(search->found, "misaligned",
		    must_format("%s starts at sector %" PRIu64 ", which is no multiple of 4 KiB",
				what, start),
		    "copy the image with virt-resize --align-first always, or move the partition "
		    "in the guest");
	check_encryption(search, start * SECTOR, what);
}

/* With sectors of 4 KiB there is no header here, and nothing can be misaligned. */
static void check_gpt(const struct search *search)
{
	uint8_t header[88], entry[48];

	if (!has_magic(search->disk, SECTOR, "EFI PART") ||
	    !disk_read(search->disk, SECTOR, header, sizeof(header)))
		return;
	for (uint64_t i = 0; i < MIN(little_endian(header + 80, 4), MAX_PARTITIONS); i++) {
		uint64_t at =
			little_endian(header + 72, 8) * SECTOR + i * little_endian(header + 84, 4);

		if (disk_read(search->disk, at, entry, sizeof(entry)) && little_endian(entry, 8))
			check_partition(search, i + 1, little_endian(entry + 32, 8),
					little_endian(entry + 40, 8) -
						little_endian(entry + 32, 8) + 1);
	}
}

struct mbr {
	struct {
		uint8_t type;
		uint64_t start, sectors;
	} entries[4];
};

/* A filesystem's boot sector has the same signature, with code where the entries would be. */
static bool read_mbr(const struct disk *disk, uint64_t sector, struct mbr *mbr)
{
	uint8_t bytes[SECTOR];

	if (!disk_read(disk, sector * SECTOR, bytes, SECTOR) ||
	    big_endian(bytes + 510, 2) != 0x55aa)
		return false;
	for (size_t i = 0; i < ARRAY_SIZE(mbr->entries); i++) {
		const uint8_t *entry = bytes + MBR_ENTRIES + i * MBR_ENTRY_BYTES;

		if (entry[0] & 0x7f)
			return false;
		mbr->entries[i].type = entry[4];
		mbr->entries[i].start = little_endian(entry + 8, 4);
		mbr->entries[i].sectors = little_endian(entry + 12, 4);
	}
	return true;
}

static bool is_extended(uint8_t type)
{
	return type == 0x05 || type == 0x0f || type == 0x85;
}

static void check_logical(const struct search *search, uint64_t first)
{
	uint64_t sector = first, next;
	struct mbr link;

	for (uint64_t number = 5; number < MAX_PARTITIONS && read_mbr(search->disk, sector, &link);
	     number++) {
		check_partition(search, number, sector + link.entries[0].start,
				link.entries[0].sectors);
		next = first + link.entries[1].start;
		if (!is_extended(link.entries[1].type) || next == sector || next == first)
			break;
		sector = next;
	}
}

static void check_partitions(const struct search *search)
{
	struct mbr mbr;

	if (!read_mbr(search->disk, 0, &mbr))
		return;
	for (size_t i = 0; i < ARRAY_SIZE(mbr.entries); i++) {
		if (mbr.entries[i].type == MBR_TYPE_GPT) {
			check_gpt(search);
			return;
		}
	}
	for (size_t i = 0; i < ARRAY_SIZE(mbr.entries); i++) {
		if (is_extended(mbr.entries[i].type))
			check_logical(search, mbr.entries[i].start);
		else if (mbr.entries[i].type)
			check_partition(search, i + 1, mbr.entries[i].start,
					mbr.entries[i].sectors);
	}
}

static void check_qcow2(struct disk *disk, json_t *found)
{
	uint64_t compressed = disk_compressed_bytes(disk);
	CLEANUP(mounts_free) struct mount_entry *mounts = mounts_list();
	AUTO_FREE char *base = backing_path_outside(disk, mounts);
	AUTO_FREE char *shown = base ? text_printable(base) : NULL;

	if (base)
		add(found, "backing",
		    must_format("its backing file has the absolute path %s, which leads round any "
				"mount at another path",
				shown),
		    OVERLAY_REMEDY);
	if (disk->damaged)
		add(found, "damaged", must_format("its qcow2 tables cannot be followed"),
		    "run qemu-img check on it while no guest uses it");
	if (compressed)
		add(found, "compressed",
		    must_format("%s of it is in compressed clusters",
				size_rounded(compressed).text),
		    "expand it with qemu-img convert -O qcow2 IMAGE NEW");
	if (disk->encrypted)
		add(found, "encrypted", must_format("it is an encrypted qcow2"),
		    "convert it to a plain image with qemu-img convert, and encrypt the storage "
		    "instead");
	if ((1U << disk->cluster_bits) < BLOCK_BYTES)
		add(found, "misaligned",
		    must_format("its clusters have only %u bytes", 1U << disk->cluster_bits),
		    "give it the usual size with qemu-img convert -O qcow2 IMAGE NEW");
}

json_t *find_obstacles(struct disk *disk)
{
	const struct search search = { disk, json_array() };

	if (disk->qcow2)
		check_qcow2(disk, search.found);
	check_encryption(&search, 0, "the whole disk");
	check_partitions(&search);
	return search.found;
}
