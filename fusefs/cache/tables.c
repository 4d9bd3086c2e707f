/* Lays out the shards' hash tables in one sparse memfd, with a fixed range for each shard. */
#include "cache/tables.h"

#include <sys/mman.h>

#include "cache/memfd.h"

static size_t file_bytes(const struct tables_header *header)
{
	return table_offset(header, header->shard_count);
}

int tables_create(struct tables *tables, uint32_t shard_count, uint64_t max_blocks, uint64_t seed)
{
	const struct tables_header header = {
		.magic = TABLES_MAGIC,
		.version = TABLES_VERSION,
		.shard_count = shard_count,
		.seed = seed,
		.table_bytes = roundup((max_blocks / shard_count + 1) * sizeof(slot_id), MIB),
	};
	AUTO_CLOSE int fd = memfd_open("vmcachefs-tables", file_bytes(&header));

	if (fd < 0)
		return fd;
	tables->header = memfd_map(fd, file_bytes(&header));
	if (!tables->header)
		return -errno;
	*tables->header = header;
	tables->fd = take_fd(&fd);
	return 0;
}

void tables_destroy(struct tables *tables, bool keep_memory)
{
	munmap(tables->header, file_bytes(tables->header));
	if (!keep_memory)
		memfd_discard(tables->fd);
	close(tables->fd);
}

size_t tables_max_buckets(const struct tables *tables)
{
	return tables->header->table_bytes / sizeof(slot_id);
}

slot_id *tables_renew(struct tables *tables, size_t shard, size_t count)
{
	uint8_t *table = (uint8_t *)tables->header + table_offset(tables->header, shard);
	size_t page = getpagesize(), bytes = roundup(count * sizeof(slot_id), page);
	size_t before = roundup(tables->header->bucket_counts[shard] * sizeof(slot_id), page);

	if (bytes < before)
		madvise(table + bytes, before - bytes, MADV_REMOVE);
	else if (bytes > before)
		madvise(table + before, bytes - before, MADV_POPULATE_WRITE);
	tables->header->bucket_counts[shard] = count;
	return memset(table, 0, count * sizeof(slot_id));
}
