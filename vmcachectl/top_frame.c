/* Lays out one screen of `top`: the mount's rates, and then a row for each process. */
#include <string.h>

#include "common/base/text.h"
#include "common/stats/latency.h"
#include "vmcachectl/top.h"

/* The same object in two successive replies. `before` is NULL if the object is new. */
struct change {
	const json_t *before, *now;
	double seconds;
};

/* A new worker counts some things from zero again. */
static uint64_t since(uint64_t before, uint64_t now)
{
	return now < before ? now : now - before;
}

static uint64_t growth(struct change change, const char *path)
{
	return since(json_number_at(change.before, path), json_number_at(change.now, path));
}

static uint64_t read_from(struct change change, enum read_source source)
{
	return growth(change, counter_name(source_counter(source)));
}

static uint64_t all_read(struct change change)
{
	uint64_t sum = 0;

	for (int source = 0; source < SOURCE_COUNT; source++)
		sum += read_from(change, source);
	return sum;
}

/* Formats an amount per second in at most four characters. `step` is 1000 or 1024. */
static struct size_text rate(struct change change, uint64_t amount, double step)
{
	double number = (double)amount / change.seconds;
	const char *unit = " KMGT";
	struct size_text result;

	for (; number >= 999.5 && unit[1]; unit++)
		number /= step;
	snprintf(result.text, sizeof(result.text), "%.*f%.*s", number < 9.95 && amount, number,
		 *unit != ' ', unit);
	return result;
}

static struct size_text byte_rate(struct change change, uint64_t bytes)
{
	return size_rounded((uint64_t)((double)bytes / change.seconds));
}

static void print_latency(FILE *out, struct change mount, const char *request)
{
	const json_t *earlier = json_at(mount.before, "latency.histograms"), *histogram;
	struct latency latency = { 0 };
	uint64_t count = 0;
	size_t i;

	if (json_number_at(mount.before, "pid") != json_number_at(mount.now, "pid"))
		earlier = NULL;
	json_array_foreach(json_at(mount.now, "latency.histograms"), i, histogram) {
		const json_t *old = json_at(json_array_get(earlier, i), "counts");

		for (size_t bucket = 0; bucket < LATENCY_BUCKETS &&
					!strcmp(json_string_at(histogram, "request"), request);
		     bucket++) {
			uint64_t more = since(json_integer_value(json_array_get(old, bucket)),
					      json_integer_value(json_array_get(
						      json_at(histogram, "counts"), bucket)));

			latency.counts[bucket] += more;
			count += more;
		}
	}
	fprintf(out, " %5s requests/s   median %5s   99%% within %5s\n",
		rate(mount, count, 1000).text, time_rounded(latency_quantile(&latency, 0.5)).text,
		time_rounded(latency_quantile(&latency, 0.99)).text);
}

static void print_mount(FILE *out, struct change mount)
{
	AUTO_FREE char *mount_point = text_printable(json_string_at(mount.now, "mount_point"));
	const json_t *state;
	size_t i;

	fprintf(out, "mount   %s\n", mount_point);
	fprintf(out, "cache   %s of %s, holding %s; deduplication saves %s\n",
		SIZE_AT(mount.now, "cache.bytes"), SIZE_AT(mount.now, "cache.limit"),
		SIZE_AT(mount.now, "cache.data_bytes"), SIZE_AT(mount.now, "dedup.saved_bytes"));
	fprintf(out, "read    %10s/s", byte_rate(mount, all_read(mount)).text);
	print_latency(out, mount, "read");
	fprintf(out, "write   %10s/s", byte_rate(mount, growth(mount, "write_bytes")).text);
	print_latency(out, mount, "write");
	fprintf(out, "%-20s", "flush");
	print_latency(out, mount, "flush");
	fputs("from  ", out);
	for (int source = 0; source < SOURCE_COUNT; source++)
		fprintf(out, "  %s %.0f%%", source_name(source),
			percent(read_from(mount, source), all_read(mount)));
	fputc('\n', out);
	json_array_foreach(json_at(mount.now, "degraded"), i, state)
		fprintf(out, "trouble %s\n", json_string_at(state, "detail"));
}

static struct size_text mean_time(struct change process, const char *time, const char *count)
{
	return time_rounded((nanoseconds)(growth(process, time) / MAX(growth(process, count), 1)));
}

static void print_process(FILE *out, struct change process)
{
	static const int widths[SOURCE_COUNT] = { 4, 5, 5, 4, 4, 4 };
	AUTO_FREE char *name = text_printable(json_string_at(process.now, "name"));
	uint64_t read = all_read(process);

	fprintf(out, "%7d %4s %4s %5s", (int)json_number_at(process.now, "pid"),
		rate(process, read, KIB).text, rate(process, growth(process, "reads"), 1000).text,
		mean_time(process, "read_ns", "reads").text);
	for (int source = 0; source < SOURCE_COUNT; source++) {
		if (read_from(process, source))
			fprintf(out, " %*.0f%%", widths[source] - 1,
				percent(read_from(process, source), read));
		else
			fprintf(out, " %*s", widths[source], "-");
	}
	fprintf(out, " %5s %5s %s\n", rate(process, growth(process, "write_bytes"), KIB).text,
		mean_time(process, "write_ns", "writes").text, name);
}

static int busiest_first(const void *left, const void *right)
{
	const struct change *one = left, *other = right;
	uint64_t bytes = all_read(*one) + growth(*one, "write_bytes");
	uint64_t others = all_read(*other) + growth(*other, "write_bytes");

	if (bytes != others)
		return bytes > others ? -1 : 1;
	return (int)json_number_at(one->now, "pid") - (int)json_number_at(other->now, "pid");
}

static const json_t *same_process(struct change mount, const json_t *process)
{
	const json_t *row;
	size_t i;

	json_array_foreach(json_at(mount.before, "processes"), i, row)
		if (json_number_at(row, "pid") == json_number_at(process, "pid") &&
		    json_number_at(mount.before, "pid") == json_number_at(mount.now, "pid"))
			return row;
	return NULL;
}

void top_frame(FILE *out, const json_t *before, const json_t *now, double seconds)
{
	const struct change mount = { before, now, seconds };
	const json_t *processes = json_at(now, "processes"), *row;
	AUTO_FREE struct change *rows =
		must_alloc((json_array_size(processes) + 1) * sizeof(*rows));
	size_t i;

	print_mount(out, mount);
	json_array_foreach(processes, i, row)
		rows[i] = (struct change){ same_process(mount, row), row, seconds };
	qsort(rows, json_array_size(processes), sizeof(*rows), busiest_first);
	fputs("\n    PID READ IOPS  TIME ZERO CACHE GUEST TIER PEER STOR WRITE  TIME NAME\n", out);
	for (i = 0; i < json_array_size(processes); i++)
		print_process(out, rows[i]);
}
