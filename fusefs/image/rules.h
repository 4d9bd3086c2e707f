/* The `image` setting: PATTERN:weight=N:limit=SIZE:bypass, with any of the three. */
#pragma once

#include "common/settings/settings.h"

struct image_policy {
	unsigned int weight;
	uint64_t limit; /* 0 is none */
	bool bypass;
};

int rule_check(const char *rule, struct error_text *error_text);

/* Whether `later` says anew all that `earlier` does. */
bool rule_supersedes(const char *later, const char *earlier);

/* `path` is relative to the image directory. Where rules disagree, the last one counts. */
struct image_policy rules_apply(const struct text_list *rules, const char *path);
