/* Builds the reply to `curve`, a miss-ratio curve. vmcachectl(8) describes every field. */
#include <inttypes.h>

#include "cache/quotas.h"
#include "control/commands.h"

#define POINTS 100

/* The working set is the least data that gets this share of all possible hits. */
#define WORKING_SET_HITS 0.95

static bool is_named(const struct process_info *process, const char *name)
{
	return !strcmp(process->name, name) ||
	       (!name[strspn(name, "0123456789")] && process->pid == strtol(name, NULL, 10));
}

static int find_process(struct call *call, const char *name, struct process_info *found)
{
	size_t count, matches = 0;
	AUTO_FREE struct process_info *list =
		guest_set_list_processes(call->target->guests, &count);

	for (size_t i = 0; i < count; i++)
		if (is_named(&list[i], name) && !matches++)
			*found = list[i];
	if (matches == 1)
		return 0;
	return error_text_set(
		&call->error_text, -ENOENT,
		matches ? "%s: several processes have this name; give a process ID"
			: "%s: no such process uses the mount; status lists those that do",
		name);
}

static void put_real(json_t *object, const char *path, double value)
{
	json_put(object, path, json_real((double)(int64_t)(value * 1e4 + 0.5) / 1e4));
}

static json_t *list_points(const struct curve_shape *shape, uint64_t step)
{
	json_t *points = json_array();

	for (uint64_t i = 0; i <= POINTS; i++) {
		json_t *point = json_object();

		json_put_number(point, "bytes", i * step * BLOCK_BYTES);
		put_real(point, "miss_ratio", shape_miss(shape, (double)(i * step)));
		json_array_append_new(points, point);
	}
	return points;
}

/*
 * `room` is the memory that the mount or the process has, and `cost` the bytes that a block takes.
 */
static void put_curve(json_t *reply, const struct curve_shape *shape, uint64_t room, uint64_t cost)
{
	uint64_t working_set = (uint64_t)shape_size_for(shape, WORKING_SET_HITS),
		 holds = room / cost;
	/* A cache far beyond the working set would squeeze the curve into its first points. */
	uint64_t span = MAX(working_set * 3 / 2, MIN(holds, 4 * working_set) * 5 / 4);

	json_put_number(reply, "reads", shape->all_reads);
	put_real(reply, "sampled_share", shape->sampling);
	json_put_number(reply, "working_set_bytes", working_set * BLOCK_BYTES);
	json_put_number(reply, "recommended_bytes", roundup(working_set * cost * 9 / 8, MIB));
	json_put_number(reply, "current_bytes", room);
	json_put_number(reply, "current_data_bytes", holds * BLOCK_BYTES);
	put_real(reply, "miss_ratio.modelled", shape_miss(shape, (double)holds));
	put_real(reply, "miss_ratio.measured", shape->measured);
	put_real(reply, "miss_ratio.least", shape->points[shape->count - 1].miss);
	json_put(reply, "points", list_points(shape, span / POINTS + 1));
}

/* The tier also holds what RAM does, so it needs room for the whole working set. */
static void put_tier_sizes(json_t *reply, const struct curve_shape *shape, struct tier_usage usage)
{
	/* Only a tier that holds enough shows how well the blocks compress. */
	uint64_t cost = usage.bytes > 16 * TIER_MIN_BYTES && usage.blocks
				? MIN(usage.bytes / usage.blocks, BLOCK_BYTES)
				: BLOCK_BYTES;
	uint64_t blocks = (uint64_t)shape_size_for(shape, WORKING_SET_HITS);
	uint64_t holds = usage.limit / cost;

	json_put_number(reply, "disk.recommended_bytes", tier_size_for(blocks * cost));
	json_put_number(reply, "disk.current_bytes", usage.limit);
	put_real(reply, "disk.miss_ratio", shape_miss(shape, (double)holds));
}

int command_curve(struct call *call)
{
	const char *name = json_string_at(call->request, "guest");
	struct cache_usage usage = cache_usage(call->target->cache);
	struct quotas *quotas = cache_quotas(call->target->cache);
	AUTO_FREE struct curve_shape *shape = must_alloc(sizeof(*shape));
	struct process_info process = { .owner = NO_OWNER };
	uint64_t cost = usage.blocks ? usage.slot_bytes / usage.blocks : BLOCK_BYTES;
	struct quota_usage quota;

	if (*name && find_process(call, name, &process))
		return -ENOENT;
	if ((*name && !process.owner) || !quotas_shape(quotas, process.owner, shape))
		return error_text_set(&call->error_text, -ENOENT,
				      "%s has no curve: it has read nothing, or the cache is too "
				      "small for so many",
				      name);
	if (!*name) {
		put_curve(call->reply, shape, usage.limit, cost + CACHE_BLOCK_OVERHEAD);
		put_tier_sizes(call->reply, shape, tier_usage(call->target->tier));
		return 0;
	}
	quota = quotas_usage(quotas, process.owner);
	json_put_number(call->reply, "pid", process.pid);
	json_put(call->reply, "name", json_text(process.name));
	put_curve(call->reply, shape, MAX(quota.bytes, quota.target), cost);
	return 0;
}
