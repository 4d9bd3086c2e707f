/* The reply to `status`. vmcachectl(8) describes every field. */
#include "common/version.h"
#include "control/commands.h"
#include "index/pending.h"

static void put_cache(json_t *status, struct cache *cache)
{
	struct cache_usage usage = cache_usage(cache);

	json_put_number(status, "cache.size", usage.size);
	json_put_number(status, "cache.bytes", usage.bytes);
	json_put_number(status, "cache.blocks", usage.blocks);
	json_put_number(status, "cache.data_bytes", usage.blocks * BLOCK_BYTES);
	json_put_number(status, "dedup.saved_bytes", usage.saved_bytes);
}

static void put_index(json_t *status, struct store *store)
{
	struct store_usage usage = store_usage(store);

	json_put(status, "index.usable", json_boolean(usage.usable));
	json_put_number(status, "index.file_bytes", usage.file_bytes);
	json_put_number(status, "index.resident_bytes", usage.resident_bytes);
	json_put_number(status, "index.pending_bytes", pending_total_bytes());
}

static json_t *list_images(struct image_set *images)
{
	size_t count;
	struct image_info *list = image_set_list(images, &count);
	json_t *rows = json_array();

	for (const struct image_info *image = list; count && image < list + count; image++) {
		json_t *row = json_object();

		json_put(row, "path", json_text(image->path));
		json_put_number(row, "size", image->size);
		json_put_number(row, "indexed_bytes", image->indexed_bytes);
		json_put_number(row, "opens", image->opens);
		for (int source = 0; source < SOURCE_COUNT; source++)
			json_put_number(row, counter_name(source_counter(source)),
					image->read_bytes[source]);
		json_put_number(row, "write_bytes", image->write_bytes);
		json_array_append_new(rows, row);
	}
	image_list_free(list, count);
	return rows;
}

int command_status(struct call *call)
{
	const struct control_target *target = call->target;
	json_t *status = call->reply;

	json_put(status, "version", json_string(VMCACHEFS_VERSION));
	json_put_number(status, "pid", getpid());
	json_put(status, "image_dir", json_text(target->image_dir));
	json_put(status, "mount_point", json_text(target->mount_point));
	put_cache(status, target->cache);
	put_index(status, target->store);
	for (int counter = 0; counter < COUNTER_COUNT; counter++)
		json_put_number(status, counter_name(counter), counter_value(counter));
	json_put(status, "images", list_images(target->images));
	return 0;
}
