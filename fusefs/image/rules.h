/*
 * Parses and matches the rules of the `image` setting. A rule is
 * PATTERN:weight=N:limit=SIZE:bypass:immutable, with at least one of the four options.
 */
#pragma once

#include "common/settings/settings.h"

struct image_policy {
	unsigned int weight;
	uint64_t limit; /* in bytes of cache; 0 means no limit */
	bool bypass, immutable;
};

/* Returns 0 for a valid rule. Otherwise it returns -EINVAL, and explains in `error_text`. */
int rule_check(const char *rule, struct error_text *error_text);

/* Whether `later` has the same pattern as `earlier`, and sets every option that it sets. */
bool rule_supersedes(const char *later, const char *earlier);

/*
 * Returns the policy for `path`, which is relative to the image directory. A pattern may match the
 * whole path or its last component. Where rules disagree, the last one wins.
 */
struct image_policy rules_apply(const struct text_list *rules, const char *path);
