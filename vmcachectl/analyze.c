/*
 * `analyze`: estimates how much deduplication and compression would save on some images, and what
 * cache_size would hold them. It needs no mount, and writes nothing.
 */
#include <fcntl.h>
#include <inttypes.h>

#include "common/base/text.h"
#include "tier/tier.h"
#include "vmcachectl/analysis/obstacles.h"
#include "vmcachectl/analysis/survey.h"
#include "vmcachectl/ctl.h"

struct analysis {
	bool quiet;
	uint64_t rate;
	struct distinct seen;
	struct survey total;
	json_t *images, *inodes;

	/* These describe the file that is being read. */
	const char *name;
	uint64_t size;
	nanoseconds began, drawn_at;
};

static void on_progress(uint64_t offset, uint64_t read_bytes, void *context)
{
	struct analysis *analysis = context;
	nanoseconds now = monotonic_now(), due = analysis->began;

	if (analysis->rate)
		due += (nanoseconds)((double)read_bytes / (double)analysis->rate * SECOND);
	if (now - analysis->drawn_at > 100 * MILLISECOND) {
		progress_draw(analysis->name, offset, analysis->size, read_bytes);
		analysis->drawn_at = now;
	}
	if (due > now)
		sleep_for(due - now);
}

/* The last block of a file counts as a whole one, so the parts are cut to the size. */
static json_t *describe(const struct survey *survey)
{
	uint64_t data = MIN(survey->data_blocks * BLOCK_BYTES, survey->size);
	uint64_t distinct = MIN(survey->distinct_blocks * BLOCK_BYTES, data);
	json_t *row = json_object();

	json_put_number(row, "size", survey->size);
	json_put_number(row, "zero_bytes", survey->size - data);
	json_put_number(row, "duplicate_bytes", data - distinct);
	json_put_number(row, "distinct_bytes", distinct);
	json_put_number(row, "compressed_bytes", MIN(survey->compressed_bytes, distinct));
	return row;
}

static void print_row(const json_t *row, const char *name, bool first)
{
	if (first)
		printf("%10s %10s %10s %10s %10s  %s\n", "SIZE", "ZERO", "DUPLICATE", "DISTINCT",
		       "COMPRESSED", "IMAGE");
	printf("%10s %10s %10s %10s %10s  %s\n", SIZE_AT(row, "size"), SIZE_AT(row, "zero_bytes"),
	       SIZE_AT(row, "duplicate_bytes"), SIZE_AT(row, "distinct_bytes"),
	       SIZE_AT(row, "compressed_bytes"), name);
	fflush(stdout);
}

static int analyze_open_file(struct analysis *analysis, const struct backing *backing,
			     const char *path)
{
	AUTO_FREE char *name = text_printable(path);
	off_t size = lseek(backing->fd, 0, SEEK_END);
	struct survey survey = { .size = size };
	struct disk disk;
	json_t *row;
	int error;

	if (size < 0)
		return -errno;
	analysis->name = name;
	analysis->size = size;
	analysis->began = monotonic_now();
	error = survey_file(&survey, backing, &analysis->seen, on_progress, analysis);
	analysis->name = NULL;
	progress_clear();
	if (error)
		return error;
	disk = disk_open(backing, size);
	row = describe(&survey);
	json_put(row, "path", json_text(path));
	json_put(row, "warnings", find_obstacles(&disk));
	if (!analysis->quiet)
		print_row(row, name, !json_array_size(analysis->images));
	json_array_append_new(analysis->images, row);
	analysis->total.size += survey.size;
	analysis->total.data_blocks += survey.data_blocks;
	analysis->total.distinct_blocks += survey.distinct_blocks;
	analysis->total.compressed_bytes += survey.compressed_bytes;
	analysis->total.tier_bytes += survey.tier_bytes;
	return 0;
}

/* A file with several names counts once. */
static int analyze_file(const char *path, const struct stat *status, void *context)
{
	AUTO_FREE char *inode =
		must_format("%ju:%ju", (uintmax_t)status->st_dev, (uintmax_t)status->st_ino);
	struct analysis *analysis = context;
	struct backing backing;
	int fd, error;

	if (!S_ISREG(status->st_mode) && !S_ISBLK(status->st_mode)) {
		log_error("%s: not a file, a directory or a block device", path);
		return EXIT_FAILURE;
	}
	if (json_object_get(analysis->inodes, inode))
		return EXIT_SUCCESS;
	json_object_set_new(analysis->inodes, inode, json_true());
	error = fd = open_untouched(path, 0);
	if (fd >= 0) {
		backing = backing_open(fd);
		error = analyze_open_file(analysis, &backing, path);
		backing_close(&backing);
	}
	if (error)
		log_error("%s: %s", path, strerror(-error));
	return error ? EXIT_FAILURE : EXIT_SUCCESS;
}

static void print_totals(const json_t *result)
{
	uint64_t size = json_number_at(result, "size"), zero = json_number_at(result, "zero_bytes");

	putchar('\n');
	print_heading("zero");
	printf("%s of %s (%.0f%%) is holes or zeros, and takes no cache\n",
	       SIZE_AT(result, "zero_bytes"), SIZE_AT(result, "size"), percent(zero, size));
	print_heading("dedup");
	printf("%s of the other %s (%.0f%%) is duplicate%s\n", SIZE_AT(result, "duplicate_bytes"),
	       size_rounded(size - zero).text,
	       percent(json_number_at(result, "duplicate_bytes"), size - zero),
	       json_is_true(json_at(result, "sampled")) ? ", by a sample" : "");
	print_heading("lz4");
	printf("the distinct %s compress to %s\n", SIZE_AT(result, "distinct_bytes"),
	       SIZE_AT(result, "compressed_bytes"));
	print_heading("cache");
	printf("cache_size=%s would hold it all, or %s with compress=off;\n"
	       "        guests read only a part, so see `vmcachectl curve` once they run\n",
	       size_exact(json_number_at(result, "cache_size")).text,
	       size_exact(json_number_at(result, "uncompressed_cache_size")).text);
	print_heading("disk");
	printf("disk_cache_size=%s would hold it all, and take %s of cache_size\n",
	       size_exact(json_number_at(result, "disk_cache_size")).text,
	       size_rounded(tier_memory_for(json_number_at(result, "disk_cache_size"))).text);
}

static void print_warnings(const json_t *images)
{
	const json_t *image, *warning;
	size_t i, j;

	json_array_foreach(images, i, image) {
		AUTO_FREE char *name = text_printable(json_string_at(image, "path"));

		json_array_foreach(json_at(image, "warnings"), j, warning) {
			print_heading("warning");
			printf("%s: %s;\n        %s\n", name, json_string_at(warning, "detail"),
			       json_string_at(warning, "remedy"));
		}
	}
}

int run_analyze(const struct invocation *invocation)
{
	AUTO_JSON json_t *images = json_array(), *inodes = json_object(), *result = NULL;
	struct analysis analysis = { .quiet = invocation->options[OPTION_JSON],
				     .images = images,
				     .inodes = inodes };
	int status = EXIT_SUCCESS;

	if (!size_option(invocation, OPTION_RATE, &analysis.rate))
		return EXIT_USAGE;
	analysis.seen = distinct_create(DISTINCT_SLOTS);
	for (int i = 0; i < invocation->argc; i++)
		status |= each_file(invocation->argv[i], analyze_file, &analysis);
	result = describe(&analysis.total);
	json_put(result, "sampled", json_boolean(analysis.seen.halvings));
	distinct_free(&analysis.seen);
	if (!json_array_size(images)) {
		if (!status)
			log_error("there is no file to analyze");
		return EXIT_FAILURE;
	}
	json_put_number(result, "cache_size", survey_cache_size(&analysis.total, true));
	json_put_number(result, "uncompressed_cache_size",
			survey_cache_size(&analysis.total, false));
	json_put_number(result, "disk_cache_size", tier_size_for(analysis.total.tier_bytes));
	json_put(result, "images", json_incref(images));
	if (analysis.quiet) {
		print_json(result);
	} else {
		print_totals(result);
		print_warnings(images);
	}
	return status;
}
