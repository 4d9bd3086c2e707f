/* Maps the fields of a mount's `status` and of peerd's report to Prometheus metrics. */
#include "vmcachectl/metrics.h"

#include <string.h>

#include "common/stats/counters.h"
#include "vmcachectl/exposition.h"

/* A metric whose name ends in _total is a counter, and any other is a gauge. */
struct metric {
	const char *path; /* NULL ends a table */
	const char *name; /* after the table's prefix */
	const char *help;
};

static const struct metric of_mount[] = {
	{ "supervisor.restarts", "restarts_total", "Workers started after a crash" },
	{ "supervisor.upgrades", "upgrades_total", "Workers started for an upgrade" },
	{ "cache.size", "cache_size_bytes", "The cache_size setting" },
	{ "cache.limit", "cache_limit_bytes", "The size in force" },
	{ "cache.bytes", "cache_used_bytes", "What counts against the size" },
	{ "cache.data_bytes", "cache_data_bytes", "The distinct data that is cached" },
	{ "cache.compression_saved_bytes", "cache_compression_saved_bytes", "Memory that compression saves" },
	{ "disk.size", "disk_size_bytes", "The disk_cache_size setting" },
	{ "disk.limit", "disk_limit_bytes", "The disk tier's size in force" },
	{ "disk.bytes", "disk_used_bytes", "The space that it has taken" },
	{ "disk.data_bytes", "disk_data_bytes", "The distinct data that it holds" },
	{ "disk.memory_bytes", "disk_memory_bytes", "What its catalog takes of cache_size" },
	{ "dedup.saved_bytes", "dedup_saved_bytes", "Memory that deduplication saves" },
	{ "tracking.bytes", "tracking_bytes", "Memory for following blocks in guests" },
	{ "index.file_bytes", "index_file_bytes", "The index's size" },
	{ "index.resident_bytes", "index_resident_bytes", "Its part in the page cache" },
	{ "peer.attached", "peer_attached", "Whether a peerd has admitted the mount" },
	{ 0 },
}, of_image[] = {
	{ "size", "size_bytes", "The file's size" },
	{ "indexed_bytes", "indexed_bytes", "The part that has stored digests" },
	{ "cached_bytes", "cached_bytes", "Memory of the blocks that it brought" },
	{ "write_bytes", "write_bytes_total", "Written or copied to it" },
	{ 0 },
}, of_process[] = {
	{ "reads", "reads_total", "Read requests" },
	{ "read_ns", "read_seconds_total", "Their time in the worker" },
	{ "write_bytes", "write_bytes_total", "Written" },
	{ "writes", "writes_total", "Write requests" },
	{ "write_ns", "write_seconds_total", "Their time in the worker" },
	{ 0 },
}, of_quota[] = {
	{ "cached_bytes", "cached_bytes", "Memory that it is charged for" },
	{ "floor_bytes", "floor_bytes", "What others cannot evict" },
	{ 0 },
}, of_guest[] = {
	{ "held_bytes", "held_bytes", "Blocks of its images in its RAM" },
	{ "twice_bytes", "twice_bytes", "Those that are in the cache too" },
	{ "merged_bytes", "merged_bytes", "Those that KSM has merged" },
	{ "rescues_made", "rescues_made_total", "Blocks offered to the cache in time" },
	{ "rescues_missed", "rescues_missed_total", "Blocks that had gone before" },
	{ "scan_cpu_us", "scan_seconds_total", "Processor time of its scans" },
	{ "searched_bytes", "searched_bytes_total", "Its RAM that was searched for blocks" },
	{ "rescue_cpu_us", "rescue_seconds_total", "Processor time of copying rescued blocks" },
	{ 0 },
}, of_peerd[] = {
	{ "served_bytes", "served_bytes_total", "Sent to peers that asked" },
	{ "summaries.own_bytes", "summaries_own_bytes", "Memory of this host's summaries" },
	{ "summaries.peer_bytes", "summaries_peer_bytes", "Memory of its peers' summaries" },
	{ "summaries.sent_bytes", "summaries_sent_bytes_total", "Summary traffic out" },
	{ "summaries.received_bytes", "summaries_received_bytes_total", "Summary traffic in" },
	{ "lend.size", "lend_size_bytes", "The lend setting" },
	{ "lend.bytes", "lend_used_bytes", "Memory that holds peers' blocks" },
	{ "lend.received_blocks", "lend_received_blocks_total", "Blocks taken from peers" },
	{ "lend.dropped_blocks", "lend_dropped_blocks_total", "Those let go again" },
	{ 0 },
}, of_certificate[] = {
	{ "certificate_expires", "certificate_expiry_timestamp_seconds", "When the certificate expires" },
	{ "authority_expires", "authority_expiry_timestamp_seconds", "When its CA's certificate expires" },
	{ 0 },
}, of_peer[] = {
	{ "latency_us", "latency_seconds", "Its short-term average" },
	{ "fetched_bytes", "fetched_bytes_total", "What it has sent" },
	{ "asked_blocks", "asked_blocks_total", "Blocks that it was asked for" },
	{ "false_hits", "false_hits_total", "Those that it did not have" },
	{ "late", "late_total", "Answers that were not waited for" },
	{ "wrong", "wrong_total", "Answers that failed their check" },
	{ "lent_blocks", "lent_blocks_total", "Blocks that it was sent to keep" },
	{ 0 },
};

static bool ends_with(const char *text, const char *end)
{
	return strlen(text) >= strlen(end) && !strcmp(text + strlen(text) - strlen(end), end);
}

static void add(json_t *page, const char *name, const char *help, const char *labels, double value)
{
	AUTO_FREE char *whole = must_format("vmcachefs_%s", name);

	page_add(page,
		 (struct family){ whole, ends_with(name, "_total") ? "counter" : "gauge", help },
		 "", labels, value);
}

static void add_fields(json_t *page, const char *prefix, const struct metric *table,
		       const json_t *object, const char *labels)
{
	for (; table->path; table++) {
		AUTO_FREE char *name = must_format("%s%s", prefix, table->name);
		const json_t *field = json_at(object, table->path);
		double unit = ends_with(table->path, "_ns")   ? 1e9
			      : ends_with(table->path, "_us") ? 1e6
							      : 1;

		/* A worker of an earlier version may lack it. */
		if (field)
			add(page, name, table->help, labels,
			    json_is_true(field) ? 1 : json_number_value(field) / unit);
	}
}

static void add_reads(json_t *page, const char *name, const json_t *object, const char *labels)
{
	for (int source = 0; source < SOURCE_COUNT; source++) {
		AUTO_FREE char *more = labels_with(labels, "source", source_name(source));

		add(page, name, READ_HELP, more,
		    (double)json_number_at(object, counter_name(source_counter(source))));
	}
}

static void add_counters(json_t *page, const json_t *status, const char *labels)
{
#define COUNTER_HELP(identifier, name, help) help,
	static const char *const helps[] = { COUNTERS(COUNTER_HELP) };

	add_reads(page, "read_bytes_total", status, labels);
	for (int counter = source_counter(SOURCE_COUNT); counter < COUNTER_COUNT; counter++) {
		AUTO_FREE char *name = must_format("%s_total", counter_name(counter));

		for (char *dot; (dot = strchr(name, '.'));)
			*dot = '_';
		add(page, name, helps[counter], labels,
		    (double)json_number_at(status, counter_name(counter)));
	}
}

static void add_histogram(json_t *page, const json_t *histogram, const json_t *bounds,
			  const char *mount)
{
	const struct family family = { "vmcachefs_request_duration_seconds", "histogram",
				       "Time in the worker, by the slowest source" };
	AUTO_FREE char *request =
		labels_with(mount, "request", json_string_at(histogram, "request"));
	AUTO_FREE char *labels =
		labels_with(request, "source", json_string_at(histogram, "source"));
	const json_t *count;
	double sum = 0;
	size_t i;

	json_array_foreach(json_at(histogram, "counts"), i, count) {
		AUTO_FREE char *bound =
			must_format("%g", json_number_value(json_array_get(bounds, i)) / 1e9);
		AUTO_FREE char *bucket =
			labels_with(labels, "le", i < json_array_size(bounds) ? bound : "+Inf");

		page_add(page, family, "_bucket", bucket, sum += json_number_value(count));
	}
	page_add(page, family, "_sum", labels, (double)json_number_at(histogram, "total_ns") / 1e9);
	page_add(page, family, "_count", labels, sum);
}

static void add_processes(json_t *page, const char *prefix, const struct metric *table,
			  const json_t *rows, const char *mount)
{
	const json_t *row;
	size_t i;

	json_array_foreach(rows, i, row) {
		AUTO_FREE char *pid = must_format("%d", (int)json_number_at(row, "pid"));
		AUTO_FREE char *named = labels_with(mount, "name", json_string_at(row, "name"));
		AUTO_FREE char *labels = labels_with(named, "pid", pid);

		add_fields(page, prefix, table, row, labels);
		if (table == of_process)
			add_reads(page, "process_read_bytes_total", row, labels);
	}
}

static void add_status(json_t *page, const json_t *status, const char *mount)
{
	AUTO_FREE char *version = labels_with(mount, "version", json_string_at(status, "version"));
	const json_t *row;
	size_t i;

	add(page, "build_info", "The worker's version", version, 1);
	add(page, "degraded", "How many things status lists as trouble", mount,
	    (double)json_array_size(json_at(status, "degraded")));
	add_counters(page, status, mount);
	add_fields(page, "", of_mount, status, mount);
	json_array_foreach(json_at(status, "latency.histograms"), i, row)
		add_histogram(page, row, json_at(status, "latency.bounds_ns"), mount);
	json_array_foreach(json_at(status, "images"), i, row) {
		AUTO_FREE char *labels = labels_with(mount, "image", json_string_at(row, "path"));

		add_fields(page, "image_", of_image, row, labels);
		add_reads(page, "image_read_bytes_total", row, labels);
	}
	add_processes(page, "process_", of_process, json_at(status, "processes"), mount);
	add_processes(page, "process_", of_quota, json_at(status, "shares"), mount);
	add_processes(page, "guest_", of_guest, json_at(status, "guests"), mount);
}

void metrics_add_peerd(json_t *page, const char *socket, const json_t *report)
{
	AUTO_FREE char *peerd = labels_with("", "socket", socket);
	const json_t *row;
	size_t i;

	add(page, "peerd_up", "Whether peerd answers", peerd, report != NULL);
	add_fields(page, "peerd_", of_peerd, report, peerd);
	if (json_number_at(report, "certificate_expires"))
		add_fields(page, "peerd_", of_certificate, report, peerd);
	if (json_at(report, "warnings"))
		add(page, "peerd_warnings", "How many things are amiss with the certificates",
		    peerd, (double)json_array_size(json_at(report, "warnings")));
	json_array_foreach(json_at(report, "peers"), i, row) {
		AUTO_FREE char *named = labels_with(peerd, "peer", json_string_at(row, "name"));
		AUTO_FREE char *labels =
			labels_with(named, "address", json_string_at(row, "address"));
		const char *state = json_string_at(row, "state");

		if (!strcmp(state, "self") || !strcmp(state, "duplicate"))
			continue;
		add(page, "peerd_peer_up", "Whether it is connected, and neither slow nor shunned",
		    labels, !strcmp(state, "up"));
		add_fields(page, "peerd_peer_", of_peer, row, labels);
	}
}

void metrics_add_mount(json_t *page, const char *mount_point, const json_t *status)
{
	AUTO_FREE char *labels = labels_with("", "mount", mount_point);

	add(page, "up", "Whether the mount answers", labels, status != NULL);
	if (status)
		add_status(page, status, labels);
}
