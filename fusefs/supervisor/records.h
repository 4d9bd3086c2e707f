/* The supervisor's store: what a new worker must be told, and the descriptors that must stay open.
 */
#pragma once

#include "common/base/table.h"
#include "handover/link.h"

/* All zeros is an empty one. */
struct records {
	struct table table;
};

void records_close(struct records *records);

/* Takes over a LINK_PUT or LINK_DELETE. */
void records_apply(struct records *records, struct link_message *message);

/* With key 0. Takes over `fd`. */
void records_put(struct records *records, enum record_kind kind, const void *bytes, size_t length,
		 int fd);
const struct link_message *records_get(const struct records *records, enum record_kind kind);

int records_send(const struct records *records, int link);
