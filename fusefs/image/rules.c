/* The parser and matcher for the rules of the `image` setting. See rules.h. */
#include "image/rules.h"

#include <fnmatch.h>

#include "common/base/text.h"
#include "common/block/digest.h"

#define MAX_WEIGHT 10000

enum {
	SETS_WEIGHT = 1,
	SETS_LIMIT = 2,
	SETS_BYPASS = 4,
	SETS_IMMUTABLE = 8,
};

/* The pattern ends at the first colon that is not escaped by a backslash. */
static size_t pattern_length(const char *rule)
{
	size_t length = 0;

	while (rule[length] && rule[length] != ':')
		length += rule[length] == '\\' && rule[length + 1] ? 2 : 1;
	return length;
}

static int parse_weight(const char *text, unsigned int *weight, struct error_text *error_text)
{
	unsigned long number = strtoul(text, NULL, 10);

	if (!text_is_number(text, MAX_WEIGHT) || number < 1)
		return error_text_set(error_text, -EINVAL, "use a whole weight from 1 to %d",
				      MAX_WEIGHT);
	*weight = number;
	return 0;
}

static int parse_limit(const char *text, uint64_t *limit, struct error_text *error_text)
{
	if (!strcasecmp(text, "none")) {
		*limit = 0;
		return 0;
	}
	if (size_parse(text, limit, error_text))
		return -EINVAL;
	if (*limit && *limit < BLOCK_BYTES)
		return error_text_set(error_text, -EINVAL,
				      "the limit is less than a block; add K, M or G");
	/* 0 stands for no limit, so limit=0 is stored as one byte, which admits no block either. */
	*limit = MAX(*limit, 1);
	return 0;
}

static char *trimmed(char *text)
{
	text[strlen(text) - text_trailing_blanks(text, strlen(text))] = '\0';
	return text + text_leading_blanks(text);
}

/* Applies one option to `policy`. Returns its SETS_ flag, or a negative errno. */
static int parse_option(char *option, struct image_policy *policy, struct error_text *error_text)
{
	const char *name = trimmed(strsep(&option, "=")), *value = option ? trimmed(option) : NULL;

	if (!strcasecmp(name, "weight"))
		return parse_weight(value ?: "", &policy->weight, error_text) ?: SETS_WEIGHT;
	if (!strcasecmp(name, "limit"))
		return parse_limit(value ?: "", &policy->limit, error_text) ?: SETS_LIMIT;
	if (!strcasecmp(name, "bypass"))
		return switch_parse(value ?: "yes", &policy->bypass, error_text) ?: SETS_BYPASS;
	if (!strcasecmp(name, "immutable"))
		return switch_parse(value ?: "yes", &policy->immutable, error_text)
			       ?: SETS_IMMUTABLE;
	return error_text_set(error_text, -EINVAL,
			      "'%s' is not weight=N, limit=SIZE, bypass or immutable; a colon in a "
			      "pattern is \\:",
			      name);
}

/* Applies all options of a rule. Returns their SETS_ flags, or a negative errno. */
static int parse_options(const char *rule, struct image_policy *policy,
			 struct error_text *error_text)
{
	AUTO_FREE char *options = must_format("%s", rule + pattern_length(rule));
	int sets = 0;

	for (char *rest = *options ? options + 1 : NULL; rest;) {
		int one = parse_option(strsep(&rest, ":"), policy, error_text);

		if (one < 0)
			return one;
		if (sets & one)
			return error_text_set(error_text, -EINVAL,
					      "an option is given twice; keep one");
		sets |= one;
	}
	return sets;
}

static char *pattern_of(const char *rule)
{
	char *pattern = must_format("%.*s", (int)pattern_length(rule), rule);
	const char *start = trimmed(pattern);

	return memmove(pattern, start, strlen(start) + 1);
}

int rule_check(const char *rule, struct error_text *error_text)
{
	AUTO_FREE char *pattern = pattern_of(rule);
	int sets = parse_options(rule, &(struct image_policy){ 0 }, error_text);

	if (sets < 0)
		return sets;
	if (!sets || !*pattern)
		return error_text_set(error_text, -EINVAL,
				      "use PATTERN:weight=N, PATTERN:limit=SIZE, PATTERN:bypass or "
				      "PATTERN:immutable");
	if (*pattern == '/' || !strncmp(pattern, "./", 2) || !strncmp(pattern, "../", 3) ||
	    pattern[strlen(pattern) - 1] == '/')
		return error_text_set(
			error_text, -EINVAL,
			"it would match nothing; give files as status does, like vms/*.raw");
	return 0;
}

bool rule_supersedes(const char *later, const char *earlier)
{
	AUTO_FREE char *later_pattern = pattern_of(later), *earlier_pattern = pattern_of(earlier);
	struct image_policy unused;
	struct error_text error_text;

	return !strcmp(later_pattern, earlier_pattern) &&
	       !(parse_options(earlier, &unused, &error_text) &
		 ~parse_options(later, &unused, &error_text));
}

struct image_policy rules_apply(const struct text_list *rules, const char *path)
{
	struct image_policy policy = { .weight = 1 };
	struct error_text error_text;

	FOR_EACH_TEXT(rule, rules) {
		AUTO_FREE char *pattern = pattern_of(rule);

		if (!fnmatch(pattern, path, 0) || !fnmatch(pattern, basename(path), 0))
			parse_options(rule, &policy, &error_text);
	}
	return policy;
}
