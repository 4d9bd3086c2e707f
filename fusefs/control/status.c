/* Builds the reply to `status`. vmcachectl(8) describes every field. */
#include "common/base/version.h"
#include "common/stats/latency.h"
#include "control/commands.h"
#include "engine/engine.h"
#include "fs/handshake.h"
#include "fs/root_watch.h"
#include "handover/fd_store.h"
#include "index/pending.h"

static void put_cache(json_t *status, struct cache *cache)
{
	struct cache_usage usage = cache_usage(cache);

	json_put_number(status, "cache.size", usage.size);
	json_put_number(status, "cache.limit", usage.limit);
	json_put_number(status, "cache.bytes", usage.bytes);
	json_put_number(status, "cache.blocks", usage.blocks);
	json_put_number(status, "cache.data_bytes", usage.blocks * BLOCK_BYTES);
	json_put_number(status, "cache.compressed_blocks", usage.compressed_blocks);
	json_put_number(status, "cache.compression_saved_bytes",
			usage.blocks * BLOCK_BYTES - usage.slot_bytes);
	json_put(status, "cache.adopting", json_boolean(usage.adopting));
	json_put_number(status, "cache.unadopted_bytes", usage.unadopted_bytes);
	json_put_number(status, "tracking.bytes", usage.charged);
	json_put_number(status, "dedup.saved_bytes", usage.saved_bytes);
}

static void put_tier(json_t *status, struct tier_usage usage)
{
	static const char *const states[] = {
		[TIER_OFF] = "off",	[TIER_OPENING] = "loading",   [TIER_LOADING] = "loading",
		[TIER_READY] = "ready", [TIER_UNUSABLE] = "unusable",
	};

	json_put(status, "disk.state", json_string(states[usage.state]));
	json_put_number(status, "disk.size", usage.size);
	json_put_number(status, "disk.limit", usage.limit);
	json_put_number(status, "disk.bytes", usage.bytes);
	json_put_number(status, "disk.blocks", usage.blocks);
	json_put_number(status, "disk.data_bytes", usage.blocks * BLOCK_BYTES);
	json_put_number(status, "disk.memory_bytes", usage.memory_bytes);
}

static void put_index(json_t *status, struct store_usage usage)
{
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
		json_put_number(row, "cached_bytes", image->cached_bytes);
		json_put_number(row, "weight", image->policy.weight);
		json_put(row, "limit_bytes", json_null());
		if (image->policy.limit)
			json_put_number(row, "limit_bytes",
					image->policy.limit / BLOCK_BYTES * BLOCK_BYTES);
		json_put(row, "bypass", json_boolean(image->policy.bypass));
		json_put(row, "immutable", json_boolean(image->immutable));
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

static const struct {
	const char *name;
	const char *cause, *remedy; /* where the cache cannot be exclusive with the guest */
} guest_states[] = {
	[GUEST_NEW] = { .name = "new" },
	[GUEST_HOLDING] = { .name = "holding" },
	[GUEST_UNREADABLE] = { "unreadable", "its RAM cannot be read",
			       "mount as root, with CAP_SYS_PTRACE and in the guests' PID "
			       "namespace" },
	[GUEST_OPAQUE] = { "opaque", "what it reads is not found in its RAM",
			   "it may use O_DIRECT or encryption, which no setting fixes; "
			   "vmcachectl analyze checks its image" },
	[GUEST_OUTRUNNING] = { "outrunning", "it reads faster than it can be scanned",
			       "raise scan_cpu, or load the module" },
	[GUEST_SEARCHING] = { "searching", "its blocks are too few and scattered to be found yet",
			      "wait until it has read more, or load the module" },
	[GUEST_ERRATIC] = { "erratic", "it evicts blocks at no age that can be foreseen",
			    "load the module, and boot the guest with init_on_alloc=0" },
	[GUEST_OVERSIZED] = { "oversized", "it holds more blocks than the cache has room to track",
			      "raise cache_size" },
};

static json_t *describe_guest(const struct guest_info *guest)
{
	const char *cause = guest_states[guest->state].cause;
	const char *remedy = guest_states[guest->state].remedy;
	const struct guest_figures *figures = &guest->figures;
	json_t *row = json_object();

	if (guest->lacks_module)
		remedy = "modprobe vmcache_scrubber, or set guest_scan=auto";
	json_put_number(row, "pid", guest->pid);
	json_put(row, "name", json_text(guest->name));
	json_put(row, "state", json_string(guest_states[guest->state].name));
	json_put(row, "cause", json_string(cause ? cause : ""));
	json_put(row, "remedy", json_string(remedy ? remedy : ""));
	json_put(row, "scanner", json_string(guest->scanner));
	json_put_number(row, "ram_bytes", figures->ram_bytes);
	json_put_number(row, "held_bytes", figures->held_bytes);
	json_put_number(row, "twice_bytes", figures->twice_bytes);
	json_put_number(row, "merged_bytes", figures->merged_bytes);
	json_put_number(row, "eviction_age_bytes", guest->eviction_age_bytes);
	json_put_number(row, "rescues_made", figures->rescues_made);
	json_put_number(row, "rescues_missed", figures->rescues_missed);
	json_put_number(row, "scans", figures->scans);
	json_put_number(row, "scan_cpu_us", figures->scan_cpu / MICROSECOND);
	json_put_number(row, "searched_bytes", figures->searched_bytes);
	json_put_number(row, "rescue_cpu_us", figures->rescue_cpu / MICROSECOND);
	return row;
}

static void put_reports(json_t *status, struct guest_set *guests)
{
	static const char *const states[] = {
		[REPORTS_UNUSED] = "unused",
		[REPORTS_ON] = "on",
		[REPORTS_OLD_MODULE] = "old_module",
		[REPORTS_NO_PROBE] = "no_probe",
	};
	uint64_t dropped;

	json_put(status, "address_reports.state",
		 json_string(states[guest_set_report_state(guests, &dropped)]));
	json_put_number(status, "address_reports.dropped", dropped);
}

static void put_guests(json_t *status, struct guest_set *guests)
{
	size_t count;
	AUTO_FREE struct guest_info *list = guest_set_list(guests, &count);
	json_t *rows = json_array();
	uint64_t pages = 0;

	for (size_t i = 0; i < count; i++) {
		json_array_append_new(rows, describe_guest(&list[i]));
		pages += list[i].tracked_pages;
	}
	json_put_number(status, "tracking.pages", pages);
	json_put(status, "guests", rows);
	put_reports(status, guests);
}

static json_t *describe_process(const struct process_info *process)
{
	json_t *row = json_object();

	json_put_number(row, "pid", process->pid);
	json_put(row, "name", json_text(process->name));
	return row;
}

static void add_quota(json_t *rows, const struct process_info *process, struct quota_usage quota)
{
	json_t *row = describe_process(process);

	json_put_number(row, "cached_bytes", quota.bytes);
	json_put_number(row, "floor_bytes", quota.floor);
	json_put_number(row, "target_bytes", quota.target);
	json_array_append_new(rows, row);
}

static void add_traffic(json_t *rows, const struct process_info *process)
{
	const uint64_t *traffic = process->traffic;
	json_t *row = describe_process(process);

	for (int source = 0; source < SOURCE_COUNT; source++)
		json_put_number(row, counter_name(source_counter(source)),
				traffic[TRAFFIC_READ_BYTES + source]);
	json_put_number(row, "reads", traffic[TRAFFIC_READS]);
	json_put_number(row, "read_ns", traffic[TRAFFIC_READ_TIME]);
	json_put_number(row, "write_bytes", traffic[TRAFFIC_WRITE_BYTES]);
	json_put_number(row, "writes", traffic[TRAFFIC_WRITES]);
	json_put_number(row, "write_ns", traffic[TRAFFIC_WRITE_TIME]);
	json_array_append_new(rows, row);
}

static void put_processes(json_t *status, const struct control_target *target)
{
	size_t count;
	AUTO_FREE struct process_info *list = guest_set_list_processes(target->guests, &count);
	json_t *quotas = json_array(), *processes = json_array();

	for (size_t i = 0; i < count; i++) {
		struct quota_usage quota = quotas_usage(cache_quotas(target->cache), list[i].owner);

		if (quota.floor)
			add_quota(quotas, &list[i], quota);
		if (quota.floor || list[i].traffic[TRAFFIC_READS] ||
		    list[i].traffic[TRAFFIC_WRITES])
			add_traffic(processes, &list[i]);
	}
	json_put(status, "shares", quotas);
	json_put(status, "processes", processes);
}

static json_t *describe_latency(enum latency_kind kind)
{
	struct latency latency = latency_get(kind);
	json_t *counts = json_array();

	for (size_t bucket = 0; bucket < LATENCY_BUCKETS; bucket++)
		json_array_append_new(counts, json_integer((json_int_t)latency.counts[bucket]));
	return json_pack("{sssssIso}", "request",
			 kind == LATENCY_FLUSH	 ? "flush"
			 : kind == LATENCY_WRITE ? "write"
						 : "read",
			 "source", source_name(MIN(kind - LATENCY_READ, SOURCE_STORAGE)),
			 "total_ns", (json_int_t)latency.total, "counts", counts);
}

static void put_latency(json_t *status)
{
	json_t *bounds = json_array(), *histograms = json_array();

	for (size_t bucket = 0; bucket < LATENCY_BUCKETS - 1; bucket++)
		json_array_append_new(bounds, json_integer(latency_bound(bucket)));
	for (int kind = 0; kind < LATENCY_KINDS; kind++)
		json_array_append_new(histograms, describe_latency(kind));
	json_put(status, "latency.bounds_ns", bounds);
	json_put(status, "latency.histograms", histograms);
}

static void note_trouble(json_t *list, bool present, const char *state, const char *detail)
{
	if (present)
		json_array_append_new(list, json_pack("{ssss}", "state", state, "detail", detail));
}

/* Lists what is not working as it should. It reads the rest of `status`, so call it last. */
static json_t *list_degraded(const json_t *status, const struct control_target *target,
			     const char *trouble)
{
	AUTO_FREE char *index = must_format("the index %s; see the mount's log", trouble ?: "");
	const char *tier_trouble = tier_usage(target->tier).trouble;
	AUTO_FREE char *tier =
		must_format("the disk tier %s; see the mount's log", tier_trouble ?: "");
	json_t *list = json_array();
	const json_t *guest;
	bool unreadable = false;
	size_t i;

	json_array_foreach(json_at(status, "guests"), i, guest)
		unreadable |= !strcmp(json_string_at(guest, "state"), "unreadable");
	note_trouble(list, target->passing, "pass_through",
		     "workers kept crashing, so nothing is cached; vmcachectl upgrade tries again");
	note_trouble(
		list, !fd_store_supervisor(), "unsupervised",
		"the supervisor has gone, so a crash would end the mount; remount when you can");
	note_trouble(list, root_is_hidden(), "hidden",
		     "a later mount hides the image directory; mount vmcachefs again, after its "
		     "storage");
	note_trouble(list, trouble, "index", index);
	note_trouble(list, tier_trouble, "disk", tier);
	note_trouble(list,
		     json_number_at(status, "cache.limit") < json_number_at(status, "cache.size"),
		     "memory", "the cache is held below its size while memory is short");
	note_trouble(list, peers_were_lost(target->peers), "peerd",
		     "peerd has gone, so no peer is asked");
	note_trouble(list, unreadable, "guests", "some guests' RAM cannot be read; see guest_scan");
	return list;
}

static json_t *list_missing_features(void)
{
	json_t *list = json_array();

	for (const char *const *name = handshake_missing_features(); *name; name++)
		json_array_append_new(list, json_string(*name));
	return list;
}

static json_t *setting_text(struct call *call, const char *name)
{
	WITH_LOCK(call->config_lock);
	AUTO_FREE char *text = setting_format(settings_find(config_table, name, &call->error_text),
					      call->target->config);

	return json_text(text);
}

int command_status(struct call *call)
{
	const struct control_target *target = call->target;
	struct store_usage index = store_usage(target->store);
	json_t *status = call->reply;

	json_put(status, "version", json_string(VMCACHEFS_VERSION));
	json_put_number(status, "pid", getpid());
	json_put_number(status, "supervisor.pid", fd_store_supervisor());
	json_put_number(status, "supervisor.restarts", fd_store_start()->restarts);
	json_put_number(status, "supervisor.upgrades", fd_store_start()->upgrades);
	json_put(status, "image_dir", json_text(target->image_dir));
	json_put(status, "mount_point", json_text(target->mount_point));
	json_put(status, "engine", json_string(engine_kind_name(engine_kind())));
	json_put(status, "policy", setting_text(call, "policy"));
	put_cache(status, target->cache);
	put_tier(status, tier_usage(target->tier));
	put_guests(status, target->guests);
	put_processes(status, target);
	put_latency(status);
	put_index(status, index);
	json_put(status, "peer.attached", json_boolean(peers_are_attached(target->peers)));
	for (int counter = 0; counter < COUNTER_COUNT; counter++)
		json_put_number(status, counter_name(counter), counter_value(counter));
	json_put(status, "images", list_images(target->images));
	json_put(status, "needs_remount", list_missing_features());
	json_put(status, "degraded", list_degraded(status, target, index.trouble));
	return 0;
}
