/* `curve`: draws a miss-ratio curve, and advises on the size of the cache. */
#include <inttypes.h>

#include "common/base/text.h"
#include "vmcachectl/ctl.h"

#define ROWS 10
#define COLUMNS 60

/* A curve from fewer reads than this is meaningless. */
#define MIN_READS 1000

static double percent_at(const json_t *object, const char *path)
{
	return 100 * json_number_value(json_at(object, path));
}

static void draw(const json_t *curve)
{
	const json_t *points = json_at(curve, "points");
	size_t last = json_array_size(points) - 1;
	uint64_t span = json_number_at(json_array_get(points, last), "bytes");
	uint64_t now = span ? json_number_at(curve, "current_data_bytes") * COLUMNS / span : 0;

	for (int row = ROWS; row > 0; row--) {
		char line[COLUMNS + 1] = "";

		for (size_t column = 0; column < COLUMNS; column++) {
			const json_t *point = json_array_get(points, column * last / COLUMNS);
			double height = percent_at(point, "miss_ratio") * ROWS / 100 - (row - 1);

			if (height < 0.2)
				break;
			line[column] = height < 0.7 ? '.' : '#';
		}
		printf("%4d%% |%s\n", row * 100 / ROWS, line);
	}
	printf("      +");
	for (size_t column = 0; column < COLUMNS; column++)
		putchar(column == now ? '^' : '-');
	printf("\n       0%*s%*s\n", COLUMNS / 2 + 3, size_rounded(span / 2).text, COLUMNS / 2 - 4,
	       size_rounded(span).text);
	printf("       misses, by the distinct data that is cached; %s\n\n",
	       now < COLUMNS ? "^ is what fits now" : "more than this fits now");
}

static void advise(const json_t *curve)
{
	uint64_t wanted = json_number_at(curve, "recommended_bytes"),
		 has = json_number_at(curve, "current_bytes");
	double now = MIN(percent_at(curve, "miss_ratio.modelled"),
			 percent_at(curve, "miss_ratio.measured"));
	double least = percent_at(curve, "miss_ratio.least");
	bool of_mount = !json_at(curve, "pid");

	print_heading("advice");
	if (least > 98)
		puts("hardly anything is read twice, so no size would help");
	else if (wanted > has && now > least + 2)
		printf("%s%s would cut misses from %.0f%% to about %.0f%%\n",
		       of_mount ? "cache_size=" : "a quota (see weight) of ",
		       size_exact(wanted).text, now, least + (100 - least) / 20);
	else if (wanted < has / 2)
		printf("%s%s would do nearly as well as the %s now\n",
		       of_mount ? "cache_size=" : "a quota of ", size_exact(wanted).text,
		       size_rounded(has).text);
	else
		printf("keep the %s; more would save few reads\n", size_rounded(has).text);
}

static void advise_on_tier(const json_t *curve)
{
	if (!json_at(curve, "disk") || percent_at(curve, "miss_ratio.least") > 98)
		return;
	print_heading("disk");
	printf("disk_cache_size=%s would keep the working set across a reboot\n",
	       size_exact(json_number_at(curve, "disk.recommended_bytes")).text);
	if (json_number_at(curve, "disk.current_bytes"))
		printf("        at its present %s, the disk tier alone would miss %.1f%%\n",
		       SIZE_AT(curve, "disk.current_bytes"), percent_at(curve, "disk.miss_ratio"));
}

static void explain(const json_t *curve)
{
	print_heading("set");
	printf("the working set is %s: that much data gets 95%% of all possible hits\n",
	       SIZE_AT(curve, "working_set_bytes"));
	print_heading("model");
	printf("a plain LRU cache of today's size would miss %.1f%%, and any size %.1f%%\n",
	       percent_at(curve, "miss_ratio.modelled"), percent_at(curve, "miss_ratio.least"));
	print_heading("actual");
	printf("%.1f%% went to storage, with the policy, guests' RAM, disk tier and peers at "
	       "work\n",
	       percent_at(curve, "miss_ratio.measured"));
	advise(curve);
	advise_on_tier(curve);
}

int run_curve(const struct invocation *invocation)
{
	json_t *request = new_request("curve");
	AUTO_JSON json_t *curve = NULL;
	AUTO_FREE char *name = NULL;

	if (invocation->argc)
		json_put(request, "guest", json_text(invocation->argv[0]));
	curve = call(invocation, request);
	if (!curve)
		return EXIT_FAILURE;
	if (invocation->options[OPTION_JSON]) {
		print_json(curve);
		return EXIT_SUCCESS;
	}
	name = text_printable(json_at(curve, "pid") ? json_string_at(curve, "name") : "the mount");
	print_heading("curve");
	printf("of %s, from %" PRIu64 " block reads\n", name, json_number_at(curve, "reads"));
	if (json_number_at(curve, "reads") < MIN_READS) {
		puts("That is too few for a curve; ask again when the guests have worked for a "
		     "while.");
		return EXIT_SUCCESS;
	}
	putchar('\n');
	draw(curve);
	explain(curve);
	return EXIT_SUCCESS;
}
