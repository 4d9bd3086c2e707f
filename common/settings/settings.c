/* Looks settings up by name, and parses and formats each type of value. */
#include "common/settings/settings.h"

#include <string.h>

#include "common/base/text.h"
#include "common/sys/memory.h"

void settings_defaults(const struct setting *table, void *values)
{
	struct error_text error_text;

	for (; table->name; table++)
		if (table->initial && setting_parse(table, values, table->initial, &error_text))
			abort();
}

const struct setting *settings_find(const struct setting *table, const char *name,
				    struct error_text *error_text)
{
	AUTO_FREE char *word = text_trimmed(name);
	const struct setting *nearest = NULL;
	size_t best = 4;

	for (; table->name; table++) {
		size_t distance = text_distance(word, table->name);

		if (!distance)
			return table;
		/*
		 * Rank a partial name, such as "size", above a name that is close in edit distance
		 * only because both are short.
		 */
		if (strlen(word) >= 4 &&
		    (strcasestr(table->name, word) || strcasestr(word, table->name)))
			distance = MIN(distance, 2);
		if (distance < best) {
			best = distance;
			nearest = table;
		}
	}
	if (nearest)
		error_text_set(error_text, 0, "%s: unknown option; did you mean %s?", word,
			       nearest->name);
	else
		error_text_set(error_text, 0, "%s: unknown option; see --help for the list", word);
	return NULL;
}

/* Returns what a value looks like, for messages and --help. The caller frees it. */
static char *describe_values(const struct setting *setting)
{
	static const char *const forms[] = {
		[SETTING_SIZE] = "SIZE",       [SETTING_MEMORY] = "SIZE|N%",
		[SETTING_PERCENT] = "PERCENT", [SETTING_SWITCH] = "yes|no",
		[SETTING_DURATION] = "TIME",   [SETTING_PATH] = "PATH",
	};
	char *list;

	if (setting->type != SETTING_CHOICE)
		return must_format("%s", setting->form ?: forms[setting->type]);
	list = must_format("%s", setting->choices[0]);
	for (size_t i = 1; setting->choices[i]; i++) {
		AUTO_FREE char *shorter = list;

		list = must_format("%s|%s", shorter, setting->choices[i]);
	}
	return list;
}

static int parse_percent(const char *text, double *percent, struct error_text *error_text)
{
	char *end;
	double number = strtod(text, &end);
	bool decimal = end > text && end == text + strspn(text, "0123456789.");

	end += text_leading_blanks(end);
	if (!decimal || end[*end == '%'] || number <= 0 || number > 100)
		return error_text_set(error_text, -EINVAL,
				      "use a percentage above 0 and up to 100");
	*percent = number;
	return 0;
}

/* Rejects sizes below one block, except 0: someone who writes 4 or 512 has left out a unit. */
static int parse_size(const char *text, uint64_t *result, struct error_text *error_text)
{
	uint64_t size = 0;
	int error = size_parse(text, &size, error_text);

	if (!error && size && size < 4 * KIB)
		return error_text_set(error_text, -EINVAL,
				      "less than one block; add K, M or G, or use 0");
	if (!error)
		*result = size;
	return error;
}

static int parse_memory(const struct setting *setting, const char *text, uint64_t *size,
			struct error_text *error_text)
{
	double percent = 0;

	if (!strcasecmp(text, "auto") && !strcmp(setting->initial, "auto")) {
		*size = SIZE_AUTO;
		return 0;
	}
	if (!strchr(text, '%'))
		return parse_size(text, size, error_text);
	if (parse_percent(text, &percent, error_text))
		return -EINVAL;
	*size = MAX((uint64_t)((double)memory_limit() * percent / 100) / KIB * KIB, 4 * KIB);
	return 0;
}

static int parse_choice(const struct setting *setting, const char *text, int *choice,
			struct error_text *error_text)
{
	AUTO_FREE char *choices = describe_values(setting);
	bool on = false;

	/* A choice that has both "auto" and "off" also accepts yes and no for them. */
	if (strstr(choices, "auto") && strstr(choices, "off") &&
	    !switch_parse(text, &on, error_text))
		text = on ? "auto" : "off";
	for (int i = 0; setting->choices[i]; i++) {
		if (!strcasecmp(text, setting->choices[i])) {
			*choice = i;
			return 0;
		}
	}
	return error_text_set(error_text, -EINVAL, "unknown value; use %s", choices);
}

int switch_parse(const char *text, bool *on, struct error_text *error_text)
{
	static const char *const words[] = { "no", "yes", "off", "on", "false", "true", "0", "1" };

	for (size_t i = 0; i < ARRAY_SIZE(words); i++) {
		if (!strcasecmp(text, words[i])) {
			*on = i % 2;
			return 0;
		}
	}
	return error_text_set(error_text, -EINVAL, "unknown value; use yes or no");
}

static const struct {
	const char *name;
	nanoseconds length;
} time_units[] = { { "s", SECOND }, { "ms", MILLISECOND }, { "us", MICROSECOND } };

static int parse_duration(const char *text, nanoseconds *duration, struct error_text *error_text)
{
	char *unit;
	double number = strtod(text, &unit);
	bool decimal = unit > text && unit == text + strspn(text, "0123456789.");

	unit += text_leading_blanks(unit);
	for (size_t i = 0; decimal && i < ARRAY_SIZE(time_units); i++) {
		double length = number * (double)time_units[i].length;

		if (strcasecmp(unit, time_units[i].name) != 0)
			continue;
		if (length < MICROSECOND || length > 60 * SECOND)
			return error_text_set(error_text, -ERANGE, "use a time from 1us to 60s");
		*duration = (nanoseconds)(length / MICROSECOND + 0.5) * MICROSECOND;
		return 0;
	}
	return error_text_set(error_text, -EINVAL, "use a number with s, ms or us, such as 5ms");
}

static char *format_duration(nanoseconds duration)
{
	size_t unit = 0;

	while (duration % time_units[unit].length && unit + 1 < ARRAY_SIZE(time_units))
		unit++;
	return must_format("%lld%s", (long long)(duration / time_units[unit].length),
			   time_units[unit].name);
}

/* Appends `text`, and drops the items that it repeats or supersedes. */
static int add_to_list(const struct setting *setting, struct text_list *list, const char *text,
		       struct error_text *error_text)
{
	AUTO_FREE struct text_list *kept = must_alloc(sizeof(*kept));
	char *end = kept->texts;

	if (strchr(text, '\n'))
		return error_text_set(error_text, -EINVAL,
				      "it has a newline; in a pattern, ? stands for one");
	FOR_EACH_TEXT(old, list)
		if (setting->supersedes ? !setting->supersedes(text, old) : strcmp(old, text) != 0)
			end = stpcpy(end, old) + 1;
	if (end - kept->texts + strlen(text) + 1 >= sizeof(kept->texts))
		return error_text_set(error_text, -E2BIG, "there are too many of these");
	stpcpy(end, text);
	*list = *kept;
	return 0;
}

static char *format_list(const struct text_list *list)
{
	char *joined = must_alloc(sizeof(list->texts)), *end = joined;

	FOR_EACH_TEXT(text, list)
		end = stpcpy(stpcpy(end, end == joined ? "" : "\n"), text);
	return joined;
}

static int parse_value(const struct setting *setting, void *value, const char *text,
		       struct error_text *error_text)
{
	if (!*text)
		return error_text_set(error_text, -EINVAL, "the value is missing");
	if (setting->check && setting->check(text, error_text))
		return -EINVAL;
	switch (setting->type) {
	case SETTING_SIZE:
		return parse_size(text, value, error_text);
	case SETTING_MEMORY:
		return parse_memory(setting, text, value, error_text);
	case SETTING_PERCENT:
		return parse_percent(text, value, error_text);
	case SETTING_CHOICE:
		return parse_choice(setting, text, value, error_text);
	case SETTING_SWITCH:
		return switch_parse(text, value, error_text);
	case SETTING_DURATION:
		return parse_duration(text, value, error_text);
	case SETTING_LIST:
		return add_to_list(setting, value, text, error_text);
	case SETTING_PATH:
	case SETTING_TEXT:
		break;
	}
	if (strlen(text) >= PATH_MAX)
		return error_text_set(error_text, -ENAMETOOLONG, "it is too long");
	memcpy(value, text, strlen(text) + 1);
	return 0;
}

int setting_parse(const struct setting *setting, void *values, const char *text,
		  struct error_text *error_text)
{
	struct error_text cause;
	int error = parse_value(setting, (char *)values + setting->offset, text, &cause);

	return error ? error_text_set(error_text, error, "%s=%s: %s", setting->name, text,
				      cause.text)
		     : 0;
}

char *setting_format(const struct setting *setting, const void *values)
{
	const void *value = (const char *)values + setting->offset;

	switch (setting->type) {
	case SETTING_SIZE:
	case SETTING_MEMORY:
		if (*(const uint64_t *)value == SIZE_AUTO)
			return must_format("auto");
		return must_format("%s", size_exact(*(const uint64_t *)value).text);
	case SETTING_PERCENT:
		return must_format("%g", MAX(*(const double *)value, 0.0001));
	case SETTING_CHOICE:
		return must_format("%s", setting->choices[*(const int *)value]);
	case SETTING_SWITCH:
		return must_format("%s", *(const bool *)value ? "yes" : "no");
	case SETTING_DURATION:
		return format_duration(*(const nanoseconds *)value);
	case SETTING_LIST:
		return format_list(value);
	case SETTING_PATH:
	case SETTING_TEXT:
		break;
	}
	return must_format("%s", (const char *)value);
}

void settings_print_help(const struct setting *table, FILE *out)
{
	for (; table->name; table++) {
		AUTO_FREE char *values = describe_values(table);

		fprintf(out, "  %s=%s\n        %s", table->name, values, table->help);
		if (table->initial)
			fprintf(out, " (default: %s)", table->initial);
		fputc('\n', out);
	}
}
