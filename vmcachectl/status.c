/* `status`: prints a mount's status as text or as JSON. */
#include <inttypes.h>
#include <string.h>

#include "common/base/text.h"
#include "common/stats/counters.h"
#include "vmcachectl/ctl.h"

static void print_reads(const json_t *status)
{
	uint64_t total = total_read(status);

	print_heading("reads");
	printf("%s read, %s written\n", size_rounded(total).text, SIZE_AT(status, "write_bytes"));
	for (int source = 0; source < SOURCE_COUNT; source++) {
		const char *name = counter_name(source_counter(source));
		uint64_t bytes = json_number_at(status, name);

		if (bytes || source == SOURCE_CACHE || source == SOURCE_STORAGE)
			printf("          %-8s %10s %5.1f%%\n", source_name(source),
			       size_rounded(bytes).text, percent(bytes, total));
	}
}

static void print_tier(const json_t *status)
{
	if (!json_number_at(status, "disk.size"))
		return;
	print_heading("disk");
	printf("%s of %s, holding %s of data; %s written; %s\n", SIZE_AT(status, "disk.bytes"),
	       SIZE_AT(status, "disk.limit"), SIZE_AT(status, "disk.data_bytes"),
	       SIZE_AT(status, "disk.written_bytes"), json_string_at(status, "disk.state"));
}

static void print_summary(const json_t *status)
{
	AUTO_FREE char *mount_point = text_printable(json_string_at(status, "mount_point"));
	AUTO_FREE char *image_dir = text_printable(json_string_at(status, "image_dir"));

	print_heading("mount");
	printf("%s from %s, pid %" PRIu64 "\n", mount_point, image_dir,
	       json_number_at(status, "pid"));
	if (json_number_at(status, "supervisor.restarts") ||
	    json_number_at(status, "supervisor.upgrades"))
		printf("        restarts after a crash: %" PRIu64 ", upgrades: %" PRIu64 "\n",
		       json_number_at(status, "supervisor.restarts"),
		       json_number_at(status, "supervisor.upgrades"));
	print_heading("cache");
	printf("%s of %s, %" PRIu64 " distinct blocks, policy %s\n", SIZE_AT(status, "cache.bytes"),
	       SIZE_AT(status, "cache.limit"), json_number_at(status, "cache.blocks"),
	       json_string_at(status, "policy"));
	if (json_number_at(status, "cache.compressed_blocks"))
		printf("        holds %s of data, as compression saves %s\n",
		       SIZE_AT(status, "cache.data_bytes"),
		       SIZE_AT(status, "cache.compression_saved_bytes"));
	if (json_is_true(json_at(status, "cache.adopting")))
		printf("        is adopting the last worker's blocks, with %s to go\n",
		       SIZE_AT(status, "cache.unadopted_bytes"));
	print_tier(status);
	print_heading("dedup");
	printf("saves %s of memory now, and has saved %s of storage reads\n",
	       SIZE_AT(status, "dedup.saved_bytes"), SIZE_AT(status, "dedup.read_bytes"));
	print_heading("index");
	if (json_is_true(json_at(status, "index.usable")))
		printf("%s on disk, %s of it in the page cache\n",
		       SIZE_AT(status, "index.file_bytes"),
		       SIZE_AT(status, "index.resident_bytes"));
	else
		puts("not in use");
	print_reads(status);
}

static void print_trouble(const json_t *status)
{
	static const struct {
		enum counter counter;
		const char *what;
	} troubles[] = {
		{ COUNTER_STORAGE_ERRORS, "storage errors" },
		{ COUNTER_PEER_WRONG_BLOCKS, "wrong blocks from peers, none of them served" },
		{ COUNTER_PEER_DIGESTS_WRONG, "wrong digests from peers" },
		{ COUNTER_INDEX_ERRORS, "index errors" },
		{ COUNTER_INDEX_STALE, "images found changed under unchanged timestamps" },
		{ COUNTER_INDEX_BROKEN_PROMISES, "immutable images found changed" },
	};
	const json_t *state;
	size_t index;

	json_array_foreach(json_at(status, "degraded"), index, state) {
		print_heading("trouble");
		puts(json_string_at(state, "detail"));
	}
	for (size_t i = 0; i < ARRAY_SIZE(troubles); i++) {
		uint64_t count = json_number_at(status, counter_name(troubles[i].counter));

		if (count) {
			print_heading("trouble");
			printf("%s: %" PRIu64 "\n", troubles[i].what, count);
		}
	}
}

/* The name comes last, so that no length or script breaks the columns. */
static void print_images(const json_t *images)
{
	const json_t *image;
	size_t i;

	if (json_array_size(images))
		printf("\n%10s %10s %10s %10s %8s %10s %5s  %s\n", "SIZE", "INDEXED", "CACHED",
		       "READ", "STORAGE", "WRITTEN", "OPENS", "IMAGE");
	json_array_foreach(images, i, image) {
		AUTO_FREE char *path = text_printable(json_string_at(image, "path"));

		printf("%10s %10s %10s %10s %7.1f%% %10s %5" PRIu64 "  %s\n",
		       SIZE_AT(image, "size"), SIZE_AT(image, "indexed_bytes"),
		       json_is_true(json_at(image, "bypass")) ? "bypass"
							      : SIZE_AT(image, "cached_bytes"),
		       size_rounded(total_read(image)).text,
		       percent(json_number_at(image, "read_bytes.storage"), total_read(image)),
		       SIZE_AT(image, "write_bytes"), json_number_at(image, "opens"), path);
	}
}

static void print_guests(const json_t *guests)
{
	const json_t *guest;
	size_t i;

	if (json_array_size(guests))
		printf("\n%7s %-10s %10s %10s %10s %10s %8s %7s %7s  %s\n", "PID", "STATE", "HOLDS",
		       "TWICE", "MERGED", "EVICTS AT", "RESCUED", "MISSED", "SCANS", "GUEST");
	json_array_foreach(guests, i, guest) {
		AUTO_FREE char *name = text_printable(json_string_at(guest, "name"));

		printf("%7" PRIu64 " %-10s %10s %10s %10s %10s %8" PRIu64 " %7" PRIu64
		       " %6.1fs  %s\n",
		       json_number_at(guest, "pid"), json_string_at(guest, "state"),
		       SIZE_AT(guest, "held_bytes"), SIZE_AT(guest, "twice_bytes"),
		       SIZE_AT(guest, "merged_bytes"),
		       json_number_at(guest, "eviction_age_bytes")
			       ? SIZE_AT(guest, "eviction_age_bytes")
			       : "-",
		       json_number_at(guest, "rescues_made"),
		       json_number_at(guest, "rescues_missed"),
		       (double)json_number_at(guest, "scan_cpu_us") / 1e6, name);
		if (*json_string_at(guest, "cause"))
			printf("%7s not exclusive: %s; %s\n", "", json_string_at(guest, "cause"),
			       json_string_at(guest, "remedy"));
	}
}

static void print_quotas(const json_t *quotas)
{
	const json_t *quota;
	size_t i;

	if (json_array_size(quotas))
		printf("\n%7s %10s %10s %10s  %s\n", "PID", "CACHED", "FLOOR", "TARGET", "PROCESS");
	json_array_foreach(quotas, i, quota) {
		AUTO_FREE char *name = text_printable(json_string_at(quota, "name"));

		printf("%7" PRIu64 " %10s %10s %10s  %s\n", json_number_at(quota, "pid"),
		       SIZE_AT(quota, "cached_bytes"), SIZE_AT(quota, "floor_bytes"),
		       SIZE_AT(quota, "target_bytes"), name);
	}
}

int run_status(const struct invocation *invocation)
{
	AUTO_JSON json_t *status = call(invocation, new_request("status"));

	if (!status)
		return EXIT_FAILURE;
	if (invocation->options[OPTION_JSON]) {
		print_json(status);
	} else {
		print_summary(status);
		print_trouble(status);
		print_images(json_at(status, "images"));
		print_quotas(json_at(status, "shares"));
		print_guests(json_at(status, "guests"));
	}
	return EXIT_SUCCESS;
}
