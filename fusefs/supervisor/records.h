/*
 * The supervisor's side of the fd store (handover/fd_store.h): the latest record of each kind and
 * key, with its descriptor held open.
 */
#pragma once

#include "common/base/table.h"
#include "handover/link.h"

/* A zeroed structure is an empty store. */
struct records {
	struct table table;
};

void records_close(struct records *records);

/* Applies a LINK_PUT or LINK_DELETE, and takes ownership of the message. */
void records_apply(struct records *records, struct link_message *message);

/* Stores a record with key 0, and takes ownership of `fd`. */
void records_put(struct records *records, enum record_kind kind, const void *bytes, size_t length,
		 int fd);

/* Returns the record of this kind with key 0, or NULL. */
const struct link_message *records_get(const struct records *records, enum record_kind kind);

/* Sends every record to a new worker, in no particular order. */
int records_send(const struct records *records, int link);
