/* Prometheus's text format. Samples may be added in any order, and come out by family. */
#pragma once

#include "common/sys/message.h"

struct family {
	const char *name, *type, *help;
};

/* Returns `labels`, which may be "", with one more label appended. The caller frees it. */
char *labels_with(const char *labels, const char *name, const char *value);

/*
 * Adds a sample to `page`, which starts as an empty JSON object. Samples with equal labels are
 * summed, because a scrape must not have the same series twice.
 */
void page_add(json_t *page, struct family family, const char *suffix, const char *labels,
	      double value);

/* Returns the page as text, which the caller frees. */
char *page_text(json_t *page);
