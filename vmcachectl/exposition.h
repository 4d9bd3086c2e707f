/* Prometheus's text format. Samples may be added in any order, and come out by family. */
#pragma once

#include "common/sys/message.h"

struct family {
	const char *name, *type, *help;
};

/* `labels` with one more; "" is none. The caller frees it. */
char *labels_with(const char *labels, const char *name, const char *value);

/* `page` is a JSON object. Samples with equal labels add up, as a scrape must not have two. */
void page_add(json_t *page, struct family family, const char *suffix, const char *labels,
	      double value);

/* The caller frees it. */
char *page_text(json_t *page);
